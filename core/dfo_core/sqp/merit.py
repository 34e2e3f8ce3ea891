"""What a step must lower to be accepted: an exact penalty with one weight per constraint (Powell, 1978)."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dfo_core.arrays import Vector

_SAFETY = 1.5  # how far a weight stays above the least that works
LEAST_WEIGHT = 0.01  # of a constraint's price, so that one without a multiplier is not free to break


class Merit(NamedTuple):
    """f + Σ weight · excess. While `restoring`, the length of the weighted excesses alone."""

    weights: Vector
    restoring: bool = False

    def of(self, f: float, excess: Vector) -> float:
        weighted = self.weights * excess
        if not math.isfinite(f + weighted.sum()):
            return math.inf
        return float(np.linalg.norm(weighted) if self.restoring else f + weighted.sum())

    def above(self, multipliers: Vector, prices: Vector) -> Merit:
        """The weights rise with the multipliers at once, and fall gradually, or the iterates could cycle.

        A price is the multiplier that a constraint of ordinary importance would have.
        """
        needed = _SAFETY * np.abs(multipliers) + LEAST_WEIGHT * prices
        return Merit(needed if self.restoring else np.maximum(needed, np.sqrt(needed * self.weights)))

    def favouring(self, rise: float, before: Vector, after: Vector) -> Merit:
        """With weights so high that going from the excesses `before` to those `after` is worth that `rise` in f."""
        nearer = self.weights @ (before - after)
        if self.restoring or not 0 < nearer < _SAFETY * rise:
            return self
        return Merit(self.weights * (_SAFETY * rise / nearer))
