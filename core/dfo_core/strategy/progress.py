"""What counts as progress."""

from __future__ import annotations

import numpy as np

from dfo_core.models.noise import Noise, Precision
from dfo_core.reduction.oracle import Oracle, Point
from dfo_core.sqp.merit import Merit

_SHARE = 1e-6  # of |f|: the digits that a success stands for
_NOISE_MARGIN = 2.0  # the best of many noisy values is about this many deviations below their mean
_ZERO = 1e-8  # of the objective's variation, or of one if that is less; a smaller |f| has no digits left to gain


class Progress:
    """What is gained by noise, by rounding or by using up the feasibility tolerance is none."""

    def __init__(self, oracle: Oracle, merit: Merit, precision: Precision, noise: Noise) -> None:
        self._oracle, self.merit, self._near = oracle, merit, precision.near
        self._share, self._scatter = max(_SHARE, _NOISE_MARGIN * noise.level), _NOISE_MARGIN * noise.scatter

    def __call__(self, new: Point, old: Point) -> bool:
        if not self._oracle.improves(new, old, self._share):
            return False
        return old.violation > self._oracle.tolerance or self.in_merit(new, old)

    def in_merit(self, new: Point, old: Point) -> bool:
        """The new point need not be feasible."""
        apart = bool(np.abs(new.z - old.z).max() > self._near)
        return apart and self.merit.reduction(new, old) > self.least_gain(old)

    def least_gain(self, point: Point) -> float:
        size = max(abs(point.f), _ZERO * self._oracle.archive.size_of(0.0))
        return max(self._share * size, self._scatter)
