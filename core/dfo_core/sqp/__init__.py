"""The ingredients of a step: its quadratic programme, its convex Hessian and its merit function."""
