"""The order of a generation of points, some of which break constraints or have failed."""

from __future__ import annotations

import numpy as np

from dfo_core.arrays import Matrix, Vector
from dfo_core.reduction.oracle import Oracle, Point

_GROWTH = 1.3  # of a constraint's weight in one generation, at most
_LIGHTEST, _HEAVIEST = 0.1, 1e3
_BREAKING = 0.35  # the share of the better half that may break an inequality: the optimum is approached from both sides


class Ranking:
    """By f plus a penalty on each excess, with every output in units of its own scatter in the generation.

    A constraint's weight rises while too many of the better points break it, and falls otherwise.
    """

    def __init__(self, oracle: Oracle) -> None:
        self._lower, self._upper = oracle.c_lower, oracle.c_upper
        self._weights = np.ones(len(self._lower))

    def places(self, points: list[Point], learn: bool = True) -> Vector:
        """From zero, for the best. Equal points share their places, and failed ones come last."""
        working = [k for k, point in enumerate(points) if not point.failed]
        merits = np.full(len(points), np.inf)
        if working:
            merits[working] = self._merits([points[k] for k in working], learn)
        ordered = np.sort(merits)
        return (ordered.searchsorted(merits) + ordered.searchsorted(merits, "right") - 1) / 2

    def _merits(self, points: list[Point], learn: bool) -> Vector:
        f, c = np.array([point.f for point in points]), np.array([point.c for point in points])
        if not c.size:
            return f
        beyond = c - np.clip(c, self._lower, self._upper)
        merits = (f - f.min()) / _scatter(f[:, None]) + np.abs(beyond) / _scatter(c) @ self._weights
        if learn:
            sides = np.sign(beyond[merits.argsort()[: (len(points) + 1) // 2]])
            # Nearly every point breaks an equality. What counts there is whether they all lie on one side of it.
            pressure = np.abs(sides.mean(axis=0)) - np.where(self._lower == self._upper, 0.5, _BREAKING)
            self._weights = np.clip(self._weights * _GROWTH**pressure, _LIGHTEST, _HEAVIEST)
        return merits


def _scatter(values: Matrix) -> Vector:
    """Of each column: the median distance from the median, which a huge value does not inflate."""
    distances = np.abs(values - np.median(values, axis=0))
    typical, largest = np.median(distances, axis=0), distances.max(axis=0)
    return np.where(typical > 0, typical, np.where(largest > 0, largest, 1.0))
