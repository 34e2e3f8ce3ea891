"""Which tests a point has to pass, and in which order."""

from __future__ import annotations

from typing import Any

from dfo_core.model import Model, S
from dfo_core.one_box import OneBox
from dfo_core.optimality.finding import Cause, Finding
from dfo_core.optimality.kkt import kkt_test
from dfo_core.optimality.plateau import beyond_plateaus
from dfo_core.optimality.rescaling import follow_fallen_values, shorten_wild_scales
from dfo_core.optimality.subgradient import subgradient_test
from dfo_core.optimality.tolerance import is_swamped, target_accuracy

_SWAMPED = "The errors of the objective here are as large as the objective itself, so no test can tell anything."


def certify(model: Model[S], point: S, trusts_fits: bool, is_stuck: bool) -> Finding[S]:
    """The tests read values only, whichever search has found the point. The flags are those of `kkt_test`."""
    if not model.is_feasible(point):
        return Finding(point, Cause.INFEASIBLE)
    if model.is_opaque and not model.movable.any():
        return Finding(point, Cause.INTEGERS)

    finding: Finding[Any] = kkt_test(model, point, trusts_fits, is_stuck)
    at_kink = finding.cause is Cause.KINK
    model.has_kinks |= at_kink
    if follow_fallen_values(model, point, at_kink):
        return Finding(point, Cause.SCALE)
    if _may_blame_scales(model, finding, is_stuck) and shorten_wild_scales(model, point):
        return Finding(point, Cause.SCALE)

    if at_kink and isinstance(model, OneBox) and not model.noise.is_noisy(point.v):
        finding = subgradient_test(model, finding.point)
    if finding.proof is None:
        return finding
    if is_swamped(model, point):
        return Finding(point, Cause.NOISE, objection=_SWAMPED)
    return beyond_plateaus(model, finding)


def _may_blame_scales(model: Model[S], finding: Finding[S], is_stuck: bool) -> bool:
    """Unless the point has passed at the accuracy that is wanted, or a smooth search has yet to follow it up."""
    if finding.proof:
        return finding.proof.certificate.tolerance > target_accuracy(model, finding.point)
    return is_stuck or finding.cause not in (Cause.VALLEY, Cause.POOR_FIT)
