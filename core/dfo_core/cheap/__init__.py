"""The problem problem: the formulas around fits of the black boxes, solved on differences of their values."""
