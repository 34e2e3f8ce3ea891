"""Test problems. A solver sees only what `Case.evaluate` returns."""
