"""The points that an exploration has seen, as arrays."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from dfo_core.arrays import Indices, Matrix, Vector
from dfo_core.evaluation.ledger import largest_excess
from dfo_core.problem import INFINITY
from dfo_core.reduction.oracle import Oracle, Point

_CAPACITY = 8000  # points; beyond it only the best and the latest quarter stay, so a step's time stays bounded


def point_with(oracle: Oracle, z: Vector, outputs: Vector, count: int) -> Point:
    """The first `count` outputs are the pieces."""
    violation = largest_excess(outputs[count:], oracle.c_lower, oracle.c_upper)
    return Point(z, outputs, count, float(outputs[:count].max()), violation)


class Visited:
    """It keeps the points that gave values, and no marker such as 1e20. `best` is the best of all."""

    def __init__(self, oracle: Oracle, start: Point) -> None:
        self._oracle, self.best = oracle, start
        self.points: list[Point] = []
        self.z: Matrix = np.zeros((0, oracle.space.n))
        self._ranks: Matrix = np.zeros((0, 2))
        self._keys: set[bytes] = set()
        self.add([start])

    def __contains__(self, z: Vector) -> bool:
        return (z + 0.0).tobytes() in self._keys

    def evaluate(self, targets: Sequence[Vector]) -> list[Point]:
        points = self._oracle.many(targets)
        self.add(points)
        return points

    def add(self, points: Iterable[Point]) -> None:
        new = []
        for point in points:
            self.best = min(self.best, point, key=self._oracle.rank)
            if point.z not in self and not point.failed and np.abs(point.outputs).max() < INFINITY:
                new.append(point)
            self._keys.add((point.z + 0.0).tobytes())
        if new:
            self.points += new
            self.z = np.vstack((self.z, [point.z for point in new]))
            self._ranks = np.vstack((self._ranks, [self._oracle.rank(point) for point in new]))
        if len(self.points) > _CAPACITY:
            quarter = _CAPACITY // 4
            kept = [self.points[k] for k in self.order()[:quarter]] + self.points[-quarter:]
            self.points, self.z, self._ranks, self._keys = [], self.z[:0], self._ranks[:0], set()
            self.add(kept)

    def order(self) -> Indices:
        """The best first."""
        return np.lexsort(self._ranks.T[::-1])
