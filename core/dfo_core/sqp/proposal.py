"""A step, with what the models expect of it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dfo_core.arrays import Vector
from dfo_core.reduction.oracle import Point
from dfo_core.sqp.scaled import Scaled
from dfo_core.sqp.subproblem import QpStep

_ON_BOUND = 1e-5  # in scales; the optimality test treats a bound this near as active


@dataclass(slots=True)
class Proposal:
    centre: Point
    scaled: Scaled
    step: QpStep
    multipliers: Vector  # one per output
    outputs: Vector  # as predicted at the end of the step
    predicted_reduction: float  # of the merit

    def in_space(self) -> tuple[Vector, Vector, Vector]:
        """The multipliers of the constraints, the bounds and the rows."""
        scaled, space = self.scaled, self.scaled.space
        end = self.centre.z + scaled.scale * self.step.d
        on_bound = np.minimum(end - space.lower, space.upper - end) <= _ON_BOUND * scaled.scale  # not just on the box
        of_bounds, of_rows = self.step.duals[: space.n], self.step.duals[space.n :][: len(space.limits)]
        of_bounds, of_rows = (
            np.where(on_bound, of_bounds / scaled.scale, 0.0),
            of_rows / scaled.row_lengths[: len(of_rows)],
        )
        return self.multipliers[self.centre.count :], of_bounds, of_rows
