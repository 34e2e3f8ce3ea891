"""What the user sees of a run: log, progress bar and plot."""
