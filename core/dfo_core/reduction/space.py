"""The variables that are searched: scaled, with the fixed ones left out."""

from __future__ import annotations

import numpy as np

from dfo_core.arrays import Matrix, Vector
from dfo_core.problem import Problem
from dfo_core.reduction.scaling import typical_sizes


class Space:
    """The set lower <= z <= upper, rows @ z <= limits, z[integer] whole; and its map to the user's x."""

    def __init__(self, problem: Problem, scaled: bool) -> None:
        self._problem = problem
        self._free = free = problem.lower < problem.upper
        self._base = np.clip(np.where(problem.integer, np.round(problem.x0), problem.x0), problem.lower, problem.upper)
        self._scale = (typical_sizes(problem, self._base) if scaled else np.ones(problem.n))[free]
        self.n = int(free.sum())
        self.start = self._base[free] / self._scale
        self.lower, self.upper = problem.lower[free] / self._scale, problem.upper[free] / self._scale
        self.integer = problem.integer[free]
        self.rows: Matrix = np.zeros((0, self.n))  # each of length one, and zero on the integers
        self.limits: Vector = np.zeros(0)
        self.interior: Vector = self.start  # where there are rows: strictly inside them and the continuous bounds

    def to_user(self, z: Vector) -> Vector:
        x = self._base.copy()
        x[self._free] = z * self._scale
        return x

    def from_user(self, x: Vector) -> Vector:
        return x[self._free] / self._scale

    def clip(self, z: Vector) -> Vector:
        return np.minimum(np.maximum(z, self.lower), self.upper)

    def inside_rows(self, z: Vector) -> bool:
        return not len(self.limits) or bool((self.rows @ z <= self.limits).all())

    def project(self, z: Vector) -> Vector:
        """The nearest point of the space; the integers of `z` are already whole."""
        return self.clip(z)

    def user_multipliers(self, bounds: Vector, rows: Vector) -> tuple[Vector, Vector]:
        """Multipliers of this space's bounds and rows as those of the user's bounds and linear rows."""
        of_bounds = np.full(self._problem.n, np.nan)
        of_bounds[self._free] = bounds / self._scale
        return of_bounds, np.full(len(self._problem.rows), np.nan)
