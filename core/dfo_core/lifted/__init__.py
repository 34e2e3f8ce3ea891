"""A model with formulas, in which each output of a black box is a variable of its own."""
