"""`explore=True`: the search for better optima."""
