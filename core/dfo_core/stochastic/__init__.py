"""`stochastic=True`: outputs that differ from call to call."""
