"""Guesses the size of each variable from its start and its bounds."""

from __future__ import annotations

import numpy as np

from dfo_core.arrays import Vector
from dfo_core.problem import Problem

_TINY = 1e-4


def typical_sizes(problem: Problem) -> Vector:
    start, width = np.abs(np.clip(problem.x0, problem.lower, problem.upper)), problem.upper - problem.lower
    # A start of zero says nothing, so there the bounds speak, unless they are so wide that they are a formality.
    sizes = np.maximum(np.where((start == 0) & (width < 1e6), width / 10, start), 1.0)
    # A tiny start is taken at its word where the search can check that, which linear rows prevent.
    sizes = np.where((start > 1e-30) & (start < _TINY) & ~problem.rows.any(axis=0), start, sizes)
    sizes = np.where(np.isnan(problem.scale), np.minimum(sizes, np.where(width > 0, width, 1.0)), problem.scale)
    return np.where(problem.integer, 1.0, sizes)
