"""One file per paper, and the table of methods."""
