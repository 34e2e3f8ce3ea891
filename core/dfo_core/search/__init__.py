"""The parts that methods are built from: line searches, direction sources and merit functions."""
