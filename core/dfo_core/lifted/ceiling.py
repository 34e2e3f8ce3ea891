"""How far a step may break the rows, whatever it gains."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dfo_core.arrays import Vector

_HEADROOM, _NEARLY = 3.0, 0.01  # in the lengths of the rows' gradients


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
