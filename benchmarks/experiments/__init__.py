"""The experiments of the five papers, with as_published=True."""
