"""The surrogate step of the default mode."""
