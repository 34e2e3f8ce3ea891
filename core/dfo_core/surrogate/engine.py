"""What the surrogate's two engines share: a centre, a radius, and a proposal that is tried."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dfo_core.arrays import Vector
from dfo_core.reduction.oracle import Oracle, Point
from dfo_core.surrogate.frame import Frame
from dfo_core.surrogate.judge import Judge
from dfo_core.surrogate.subproblem import Step

_REAL_FALL = 1e-6
_SHORTER_RETRIES = (0.95, 0.8)  # a failure may be bad luck, and then a slightly shorter step does as well


@dataclass(slots=True)
class Proposal:
    centre: Point
    frame: Frame
    step: Step
    multipliers: Vector  # one per output
    predicted: Vector  # the outputs at the end of the step
    promise: float  # the gain in merit that is expected

    def in_space(self) -> tuple[Vector, Vector, Vector]:
        """The multipliers of the constraints, the bounds and the rows."""
        frame, space = self.frame, self.frame.space
        end = self.centre.z + frame.unit * self.step.d
        on_bound = np.minimum(end - space.lower, space.upper - end) <= 1e-9 * frame.unit  # not just on the box
        of_bounds, of_rows = self.step.duals[: space.n], self.step.duals[space.n :][: len(space.limits)]
        return self.multipliers[self.centre.count :], of_bounds * on_bound / frame.unit, of_rows / frame.row_lengths


class Engine:
    """Its `run` yields after each iteration, and returns when it has converged or stalled."""

    def __init__(self, oracle: Oracle, judge: Judge, centre: Point, radius: float) -> None:
        self.oracle, self.judge, self.centre, self.radius = oracle, judge, centre, radius
        self.frame = Frame(oracle.space, centre.z)
        self.proposal: Proposal | None = None
        self.converged = False
        self._mark, self._marked_at = centre, oracle.nfev

    def is_crawling(self, stencils: float) -> bool:
        """Whether that many times n + 1 evaluations have gone by without a real fall in value or violation."""
        oracle, centre, mark = self.oracle, self.centre, self._mark
        share = _REAL_FALL if centre.violation <= oracle.tolerance else 100 * _REAL_FALL
        nearer = mark.violation > oracle.tolerance and centre.violation < 0.7 * mark.violation
        if nearer or centre.f < mark.f - share * abs(mark.f):
            self._mark, self._marked_at = centre, oracle.nfev
        return oracle.nfev - self._marked_at > stencils * (oracle.space.n + 1) + 10 * oracle.width

    def at(self, d: Vector) -> Point:
        return self.oracle(self.frame.moved(self.centre.z, d))

    def retried(self, trial: Point, d: Vector) -> Point:
        for share in _SHORTER_RETRIES:
            if trial.failed:
                trial = self.at(share * d)
        return trial
