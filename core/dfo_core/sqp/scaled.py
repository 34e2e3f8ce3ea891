"""Steps in units that suit the neighbourhood of one point."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dfo_core.arrays import Matrix, Vector
from dfo_core.reduction.sizes import units_at
from dfo_core.reduction.space import Space


class Region(NamedTuple):
    """The steps low <= d <= high with rows @ d <= room."""

    radius: float
    low: Vector
    high: Vector
    rows: Matrix
    room: Vector


class Scaled:
    """A step `d` leads to z + unit · d."""

    def __init__(self, space: Space, z: Vector) -> None:
        self.space, self._origin = space, z
        self.has_integers = bool(space.integer.any())
        self.scale = units_at(space, z)
        self._sides = np.concatenate((space.rows, space.integer_rows.sides))
        self._limits = np.concatenate((space.limits, space.integer_rows.limits))
        rows = self._sides * self.scale
        self.row_lengths = np.sqrt(np.vecdot(rows, rows))
        self._rows = rows / self.row_lengths[:, None]

    def distance(self, z: Vector) -> float:
        """How far `z` is from the point that the units were chosen for."""
        return float((np.abs(z - self._origin) / self.scale).max())

    def region(self, z: Vector, radius: float, move_integers: bool = True) -> Region:
        """Integers that may move at all may move by one, however small the radius."""
        space = self.space
        reach = np.where(space.movable, radius, 0.0)
        if self.has_integers:
            whole = np.maximum(np.round(radius * self.scale), 1.0) / self.scale
            reach = np.where(space.integer, np.where(space.movable & move_integers, whole, 0.0), reach)
        low, high = (
            np.maximum((space.lower - z) / self.scale, -reach),
            np.minimum((space.upper - z) / self.scale, reach),
        )
        room = np.maximum(self._limits - self._sides @ z, 0.0) / self.row_lengths if len(self._rows) else self._limits
        return Region(radius, low, high, self._rows, room)

    def widths(self, radius: float) -> Vector:
        """The arms of a stencil."""
        widths = radius * self.scale
        return np.where(self.space.integer, np.maximum(np.round(widths), 1.0), widths)

    def moved(self, z: Vector, d: Vector) -> Vector:
        """The end of the step, in the space. Integers whose change would break their rows stay as they are."""
        space = self.space
        end: Vector = np.where(space.movable, z + self.scale * d, z)
        if space.integer_rows and not space.integer_rows.hold_at(space.clip(np.round(end))):
            end = np.where(space.integer_rows.involved, z, end)
        return space.project(end)
