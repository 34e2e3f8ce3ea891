"""Searches for where quadratic fits fail: narrow valleys, kinks, edges of failure, jumps and heavy noise."""
