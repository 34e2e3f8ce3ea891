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
from dfo_core.optimality.tolerance import tolerance_at, wanted_at

_OUTGROWN = 0.1  # of its scale; a value below that has lost a digit to the scale
_NOT_ZERO = 100.0  # step tolerances; a smaller value may be the search's error
_LOST_DIGITS = 1e-5  # of |f|, by which a step of one step tolerance changes it
_STEEP = 1e4  # times the objective's variation, per scale
_DWARFING, _SHORTENED = 1e4, 10.0  # times all that f has done: a change per scale that shortens it, and its aim
_MOST_SHORTENING = 1e-3  # at a time, since a difference across such a scale overstates an exponential
_VACUOUS = 0.1  # of the objective's size and variation; with a larger error, a test proves nothing
_SWAMPED = "The errors of the objective here are as large as the objective itself, so no test can tell anything."


def certify(model: Model[S], point: S, trusts_fits: bool, is_stuck: bool) -> Finding[S]:
    """The tests read values only, whichever search has found the point."""
    if not model.is_feasible(point):
        return Finding(point, Cause.INFEASIBLE)
    if model.is_opaque and not model.movable.any():
        return Finding(point, Cause.INTEGERS)
    finding: Finding[Any] = kkt_test(model, point, trusts_fits, is_stuck)
    model.has_kinks |= finding.cause is Cause.KINK
    is_sharp = finding.proof is not None and tolerance_at(model, point) <= wanted_at(model, point)
    is_clear = is_sharp or (finding.cause in Cause.VALLEY | Cause.POOR_FIT and bool(finding.cause) and not is_stuck)
    if _narrows_scales(model, point, finding.cause is Cause.KINK) or (not is_clear and _shortens_scales(model, point)):
        return Finding(point, Cause.SCALE)
    size = max(model.objective.at(point.f), abs(point.f), model.objective.variation)
    if finding.proof and model.error_of_merit(point) > _VACUOUS * size > 0:
        return Finding(point, Cause.NOISE, objection=_SWAMPED)
    if finding.cause is Cause.KINK and isinstance(model, OneBox) and not model.noise.is_noisy(point.v):
        finding = subgradient_test(model, finding.point)
    return beyond_plateaus(model, finding) if finding.proof else finding


def _shortens_scales(model: Model[S], point: S) -> bool:
    """Where a step of one scale dwarfs all that f has ever done. The start may have hidden that variable's effect."""
    x, extent = point.v[: len(model.lower)], max(model.objective.span, abs(point.f))
    linear, quadratic = model.taylor_terms(point)
    terms = np.nan_to_num(linear + (0.0 if model.fits.measured_at is None else quadratic), nan=np.inf)
    is_long = model.movable & (terms > _DWARFING * extent) & (extent > _SHORTENED * model.error_of_merit(point))
    for k in np.flatnonzero(is_long).tolist():  # fine ripples are as steep, but add up to little
        step = np.eye(1, len(x), k)[0] * model.scales(point)
        ends = model.evaluate([v for side in (1, -1) if (v := model.towards(point, side * step)) is not None])
        is_long[k] = any(end is None or abs(end.f - point.f) > _SHORTENED * extent for end in ends)
    factors = np.sqrt(_SHORTENED * extent / np.where(is_long, terms, np.inf)).clip(_MOST_SHORTENING)
    shortened = model.scale.shortened(x, np.where(is_long, factors, 1.0))
    if not (is_long & (shortened.at(x) < 0.5 * model.scales(point))).any():
        return False
    model.scale = shortened
    model.noise.forget()  # on a line that was far too long, it was curvature
    return True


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
