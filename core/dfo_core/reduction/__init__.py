"""From the user's problem to the one that is searched, and back."""
