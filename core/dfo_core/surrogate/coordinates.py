"""Points as a regression sees them: about a centre, in units of their scatter, with no order among categories."""

from __future__ import annotations

import numpy as np

from dfo_core.arrays import Matrix, Vector
from dfo_core.reduction.space import Space


class Coordinates:
    """The first n are the variables, and are zero for those without an order. Then each category has a flag."""

    def __init__(self, space: Space, centre: Vector, basis: Matrix) -> None:
        """A step `d` of the variables has the coordinates `d @ basis`."""
        self.centre, self.basis = centre, np.where(space.unordered[:, None], 0.0, basis)
        choices = [(k, 1) for k in np.flatnonzero(space.unordered & ~space.categorical)]  # binaries are flags already
        for k in np.flatnonzero(space.categorical):
            choices += [(k, category) for category in range(int(space.lower[k]), int(space.upper[k]) + 1)]
        self._variables, self._categories = np.array(choices, int).reshape(-1, 2).T
        self.size = space.n + len(choices)

    def __call__(self, z: Matrix) -> Matrix:
        u = (z - self.centre) @ self.basis
        if not len(self._variables):
            return u
        return np.hstack((u, self._flags(z) - self._flags(self.centre[None])))

    def _flags(self, z: Matrix) -> Matrix:
        return (z[:, self._variables] == self._categories).astype(float)
