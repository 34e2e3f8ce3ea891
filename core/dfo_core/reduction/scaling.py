"""Guesses the size of each variable from its start and its bounds."""

from __future__ import annotations

import numpy as np

from dfo_core.arrays import Vector
from dfo_core.problem import Problem


def typical_sizes(problem: Problem, start: Vector) -> Vector:
    """One size per variable: a power of two, so that scaling loses no digit, and 1 for an integer."""
    width = problem.upper - problem.lower
    # A start of zero says nothing, so there the bounds speak, unless they are so wide that they are a formality.
    from_bounds = np.where((start == 0) & (width < 1e5), width / 10, 0.0)
    sizes = np.minimum(np.maximum(np.maximum(np.abs(start), from_bounds), 1.0), np.where(width > 0, width, 1.0))
    sizes = np.where(np.isnan(problem.scale), sizes, problem.scale)
    return np.where(problem.integer, 1.0, np.exp2(np.round(np.log2(sizes))))
