"""Which tests a point has to pass, and in which order."""

from __future__ import annotations

from typing import Any

import numpy as np

from dfo_core.model import Model, S
from dfo_core.one_box import OneBox
from dfo_core.optimality.finding import Cause, Finding
from dfo_core.optimality.kkt import kkt_test
from dfo_core.optimality.plateau import beyond_plateaus
from dfo_core.optimality.subgradient import subgradient_test

_OUTGROWN = 0.1  # of its scale; a value below that has lost a digit to the scale
_NOT_ZERO = 100.0  # step tolerances; a smaller value may be the search's error
_LOST_DIGITS = 1e-5  # of |f|, by which a step of one step tolerance changes it
_STEEP = 1e4  # times the objective's variation, per scale


def certify(model: Model[S], point: S, trusts_fits: bool, is_stuck: bool) -> Finding[S]:
    """The tests read values only, whichever search has found the point."""
    if not model.is_feasible(point):
        return Finding(point, Cause.INFEASIBLE)
    if model.is_opaque and not model.movable.any():
        return Finding(point, Cause.INTEGERS)
    finding: Finding[Any] = kkt_test(model, point, trusts_fits, is_stuck)
    model.has_kinks |= finding.cause is Cause.KINK
    if _narrows_scales(model, point, at_kink=finding.cause is Cause.KINK):
        return Finding(point, Cause.SCALE)
    if finding.cause is Cause.KINK and isinstance(model, OneBox) and not model.noise.is_noisy(point.v):
        finding = subgradient_test(model, finding.point)
    return beyond_plateaus(model, finding) if finding.proof else finding


def _narrows_scales(model: Model[S], point: S, at_kink: bool) -> bool:
    """A far start or wide bounds must not cost the answer its digits, so a scale follows a value that has fallen.

    A value that falls to zero would be followed for ever. So a scale of ordinary size is narrowed only at a kink,
    where no curvature places the point, and only to a value that is clearly not zero, or where f is very steep.
    """
    x, scales, step = point.v[: len(model.lower)], model.scales(point), model.noise.central_step(point.v)
    rates, curvatures = model.taylor_terms(point)
    if at_kink:  # a central difference across it shows it as curvature
        rates = rates + curvatures * step
    loses_digits = rates * model.step_tol > _LOST_DIGITS * abs(point.f)
    is_large = _OUTGROWN * scales > model.scale.at_zero
    chosen = is_large & (loses_digits | (abs(point.f) < model.objective.at(point.f)))
    if model.noise.is_noisy(point.v) and model.fits.measured_at is not None:
        own = np.abs(x) / scales
        chosen |= (curvatures * own**2 > 10 * model.error_of_merit(point)) & (
            10 * model.noise.central_step(point.v) > own
        )
    if at_kink:
        chosen |= loses_digits & (np.abs(x) > _NOT_ZERO * model.step_tol * scales)
        chosen |= rates > _STEEP * model.objective.variation
    narrowed = model.scale.narrowed(x, chosen & model.movable & (x != 0) & (np.abs(x) < _OUTGROWN * scales))
    if (narrowed.at(x) > _OUTGROWN * scales).all():
        return False
    model.scale = narrowed
    return True
