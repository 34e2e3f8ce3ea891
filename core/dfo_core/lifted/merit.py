"""What a step must lower to be accepted."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dfo_core.arrays import Vector
from dfo_core.lifted.functions import LiftedState
from dfo_core.lifted.linearisation import Rows

SAFETY = 1.5  # how far a weight stays above the least that works
_HEADROOM, _NEARLY = 3.0, 0.01  # in the lengths of the rows' gradients


class Merit(NamedTuple):
    """f + Σ weight · excess, an exact penalty. While `restoring`, the length of the weighted excesses alone."""

    rows: Rows
    weights: Vector
    restoring: bool = False

    def __call__(self, state: LiftedState) -> float:
        return self.of(state.f, self.rows.excess(self.rows.values(state)))

    def of(self, f: float, excess: Vector) -> float:
        weighted = self.weights * excess
        if not math.isfinite(f + weighted.sum()):
            return math.inf
        return float(np.linalg.norm(weighted) if self.restoring else f + weighted.sum())

    def favouring(self, rise: float, before: Vector, after: Vector) -> Merit:
        """With weights so high that going from the excesses `before` to those `after` is worth that `rise` in f."""
        nearer = self.weights @ (before - after)
        if self.restoring or not 0 < nearer < SAFETY * rise:
            return self
        return self._replace(weights=self.weights * (SAFETY * rise / nearer))


class Ceiling(NamedTuple):
    """A penalty is exact only nearby, and far off the objective may fall faster than it rises. So the excesses of
    the first `rows` must stay within a few times the rows' sizes at the latest point that was nearly feasible."""

    rows: int
    tolerance: float
    heights: Vector | None = None

    def laid(self, excess: Vector, lengths: Vector) -> Ceiling:
        excess, lengths = excess[: self.rows], lengths[: self.rows]
        sizes = np.maximum(excess, lengths)
        if not sizes.any() or (self.heights is not None and (excess > _NEARLY * lengths + self.tolerance).any()):
            return self
        return self._replace(heights=_HEADROOM * np.maximum(sizes, np.median(sizes[sizes > 0])))

    def is_broken(self, before: Vector, after: Vector) -> bool:
        if self.heights is None:
            return False
        return bool((after[: self.rows] > np.maximum(self.heights, before[: self.rows]) + self.tolerance).any())
