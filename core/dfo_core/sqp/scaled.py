"""Steps in multiples of the scales at one point."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from dfo_core.arrays import Matrix, Vector
from dfo_core.reduction.space import Space


class Region(NamedTuple):
    """The steps low <= d <= high with rows @ d <= room."""

    radius: float
    low: Vector
    high: Vector
    rows: Matrix
    room: Vector


class Scaled:
    """The space near a point. A step `d` leads to z + scale · d."""

    def __init__(self, space: Space, z: Vector) -> None:
        self.space, self._origin, self.scale = space, z, space.scale.at(z)

    @cached_property
    def row_lengths(self) -> Vector:
        rows = self.space.sides * self.scale
        return np.sqrt(np.vecdot(rows, rows))

    @cached_property
    def rows(self) -> Matrix:
        """The linear inequalities, of length one."""
        return self.space.sides * self.scale / self.row_lengths[:, None]

    def distance(self, z: Vector) -> float:
        """How far `z` is from the point whose scales these are."""
        return float((np.abs(z - self._origin) / self.scale).max())

    def region(self, z: Vector, radius: float, move_integers: bool = True) -> Region:
        """Integers that may move at all may move by one, however small the radius."""
        space, scale = self.space, self.scale
        reach = np.where(space.movable, radius, 0.0)
        if space.has_integers:
            whole = np.maximum(np.round(radius * scale), 1.0) / scale
            reach = np.where(space.integer, np.where(space.movable & move_integers, whole, 0.0), reach)
        low, high = np.maximum((space.lower - z) / scale, -reach), np.minimum((space.upper - z) / scale, reach)
        if not len(space.sides):
            return Region(radius, low, high, space.sides, space.side_limits)
        room = np.maximum(space.side_limits - space.sides @ z, 0.0) / self.row_lengths
        return Region(radius, low, high, self.rows, room)

    def moved(self, z: Vector, d: Vector) -> Vector:
        """The end of the step, in the space."""
        return self.placed(z, z + self.scale * d)

    def placed(self, z: Vector, end: Vector) -> Vector:
        """Integers whose change from `z` would break their rows stay as they are."""
        space = self.space
        end = np.where(space.movable, end, z)
        if space.integer_rows and not space.integer_rows.hold_at(space.clip(np.round(end))):
            end = np.where(space.integer_rows.involved, z, end)
        return space.project(end)
