"""The box that an exploration covers, and where in it a new descent is most worth starting."""

from __future__ import annotations

import numpy as np

from dfo_core.arrays import Mask, Matrix, Vector
from dfo_core.explore.visited import Visited
from dfo_core.reduction.space import Space
from dfo_core.search.dense import cube_points

_REACH = 5.0  # how far the box goes from the start where there is no bound, in multiples of the start's scale
_FARTHEST_BOUND = 1e3  # a bound that is this many times as far away says nothing about where to look
_BASIN = 0.15  # points nearer than this share of the box's diagonal are taken to lie in one basin
_MOST_SEEDS, _MOST_MARKS = 300, 100  # points that are looked at, and descents that are remembered


class Territory:
    def __init__(self, space: Space, sequence: str, random: np.random.Generator) -> None:
        self._space, self._cube = space, cube_points(space.n, sequence, random)
        self.lower, self.upper = space.start, space.start
        self._searched: list[Vector] = []
        self.extend(space.start)

    @property
    def widths(self) -> Vector:
        return self.upper - self.lower

    def extend(self, z: Vector) -> None:
        """Take in the surroundings of a good point. An integer's ends get as much room as its other values."""
        space, reach = self._space, _REACH * np.maximum(np.abs(z), 1.0)
        near = np.where(space.categorical, np.inf, _FARTHEST_BOUND * reach)
        lower = np.where(space.lower > z - near, space.lower - 0.499 * space.integer, z - reach)
        upper = np.where(space.upper < z + near, space.upper + 0.499 * space.integer, z + reach)
        self.lower, self.upper = np.minimum(self.lower, lower), np.maximum(self.upper, upper)

    def next_point(self, share: float = 1.0) -> Vector:
        """Of a low-discrepancy sequence over the middle `share` of each variable's range."""
        shares = np.where(self._space.unordered, 1.0, share)
        return self._space.project(self.lower + self.widths * (0.5 + shares * (next(self._cube) - 0.5)))

    def offsets(self, points: Matrix, z: Vector) -> Matrix:
        """As shares of the box. All other categories are equally far away."""
        return np.where(self._space.categorical, points != z, np.abs(points - z) / self.widths)

    def mark(self, z: Vector) -> None:
        """Note that a descent has begun or ended here."""
        self._searched = [*self._searched[-_MOST_MARKS:], z]

    def seed(self, visited: Visited) -> Vector:
        """The best point with no better one and no earlier descent in its basin (Rinnooy Kan and Timmer, 1987)."""
        points = visited.z[visited.order()]
        crowded = np.zeros(len(points), bool)
        for z in self._searched:
            crowded |= self._in_basin(points, z)
        for k in np.flatnonzero(~crowded)[:_MOST_SEEDS]:
            if k and not self._in_basin(points[:k], points[k]).any():
                return points[k]
        return self.next_point()

    def _in_basin(self, points: Matrix, z: Vector) -> Mask:
        offsets = self.offsets(points, z)
        return np.vecdot(offsets, offsets) < _BASIN**2 * len(z)
