"""What a test has found at a point: a proof, or the cause why there is none."""

from __future__ import annotations

from dataclasses import dataclass
from enum import Flag, auto
from typing import Generic

from dfo_core.model import S
from dfo_core.optimality.certificate import Proof

NOT_FOLLOWED = "Short steps from this point still lead down, but no search could follow them."


class Cause(Flag):
    NONE = 0
    INFEASIBLE = auto()
    POOR_FIT = auto()  # the fits were wrong: their steps keep failing, or fresh gradients predict a reduction
    VALLEY = auto()  # the point is smooth, and its measured curvature predicts a reduction
    SCALE = auto()  # some variable's scale was too long to resolve the point, and is shorter now
    KINK = auto()  # no quadratic describes the point
    EDGE = auto()  # the black boxes fail close by
    STAIRCASE = auto()  # a variable has no effect at all close by, and f jumps further off
    INTEGERS = auto()  # no variable is continuous
    NOISE = auto()  # so heavy that differences say nothing


@dataclass(frozen=True)
class Finding(Generic[S]):
    """It has a proof or a cause. A `candidate` may come with either: a proof stands if no descent from there gains."""

    point: S
    cause: Cause = Cause.NONE
    proof: Proof | None = None
    candidate: S | None = None  # a point that seems better, and may be infeasible
    objection: str = ""  # why not even a failure of the direct search would make the point a success
