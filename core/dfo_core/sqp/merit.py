"""What a step must lower to be accepted: an exact penalty with one weight per constraint (Powell, 1978)."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dfo_core.arrays import Vector

_SAFETY = 1.5  # how far a weight stays above the least that works
LEAST_WEIGHT = 0.01  # of a constraint's price, so that one without a multiplier is not free to break


class Merit(NamedTuple):
    """f + Σ weight · excess. While `restoring` it takes the Euclidean norm, which Gauss-Newton steps shorten."""

    weights: Vector
    restoring: bool = False
    counts_f: bool = True

    def of(self, f: float, excess: Vector) -> float:
        weighted = self.weights * excess
        penalty = math.sqrt(weighted @ weighted) if self.restoring else float(weighted.sum())
        return self.counts_f * f + penalty if math.isfinite(f + penalty) else math.inf

    def above(self, multipliers: Vector, prices: Vector) -> Merit:
        """The weights rise with the multipliers at once, and fall gradually, or the iterates could cycle.

        A price is the multiplier that a constraint of ordinary importance would have.
        """
        needed = _SAFETY * np.abs(multipliers) + LEAST_WEIGHT * prices
        return Merit(np.maximum(needed, np.sqrt(needed * self.weights)) if self.counts_f else needed)

    def favouring(self, rise: float, before: Vector, after: Vector) -> Merit:
        """With weights so high that going from the excesses `before` to those `after` is worth that `rise` in f."""
        nearer = self.of(0.0, before) - self.of(0.0, after)
        if not self.counts_f or not 0 < nearer < _SAFETY * rise:
            return self
        return self._replace(weights=self.weights * (_SAFETY * rise / nearer))
