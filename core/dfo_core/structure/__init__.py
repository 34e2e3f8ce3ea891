"""Reads the formulas of a model, without differentiating them, so that the search sees only its real decisions."""
