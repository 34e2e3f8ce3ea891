"""Newton's method on measured curvature. It is dear, but it follows a valley that is too narrow for fits.

A straight step leaves a curved valley and rises, and the next one comes back far lower. So a few steps may go uphill,
as in the watchdog technique (Chamberlain, Powell, Lemaréchal and Pedersen, 1982).
"""

from __future__ import annotations

import math

from dfo_core.descent import GOOD, next_radius
from dfo_core.model import Model, S, Step
from dfo_core.optimality.kkt import TEST_RADIUS, has_curvature, is_curved, measure_curvature, passes
from dfo_core.state import Iterate, Iterations

_LEAST_RADIUS, _MOST_RADIUS = 1e-4, 1.0  # in scales; a quadratic that fails within the least is no model of f
_RISES = 3  # steps that may go uphill before one has to pay for them
_EXACT = 0.1  # a ratio so near to one shows that the curvature has not changed
_BEYOND = 1.4  # times the prediction; on a parabola, a step of twice the length gains more from 4/3 on
_ENOUGH = 0.01  # of the first step's predicted reduction


def newton(model: Model[S], centre: S) -> Iterations[tuple[S, bool]]:
    """From a point whose curvature the fits hold. Returns where it has ended, and whether that is worth a test."""
    radius, rises = TEST_RADIUS, _RISES
    while radius > _LEAST_RADIUS and is_curved(model, centre):
        step = model.step(centre, radius, exact=True)
        if step is None:
            break
        if model.is_feasible(centre) and passes(model, centre, step):
            return centre, not step.is_on_boundary or radius >= TEST_RADIUS
        with model.fits.unchanged():
            reached = _watchdog_steps(model, centre, step, radius, rises)
        rises = 0 if reached is None else _RISES  # after a path in vain, shorter steps are the cheaper remedy
        ratio = -math.inf if reached is None else 1.0  # a path that succeeds at all deserves a longer radius
        radius = min(next_radius(radius, step.length, ratio, has_new_geometry=False), _MOST_RADIUS)
        if reached is not None:
            centre, error = reached, abs(step.actual_reduction(reached) - step.predicted_reduction)
            if error < _EXACT * step.predicted_reduction and model.is_feasible(centre) and has_curvature(model, centre):
                return centre, True
            if measure_curvature(model, centre, radius)[0]:
                break
        yield Iterate(centre, step.length)
    return centre, False


def _extrapolated(model: Model[S], centre: S, step: Step[S], trial: S) -> S:
    """Doubles a step that the radius or a false curvature has cut short. Trials cost far less than Hessians."""
    gain, expected = (
        step.actual_reduction(trial),
        step.predicted_reduction * (GOOD / _BEYOND if step.is_on_boundary else 1.0),
    )
    while gain > _BEYOND * expected > 0 and (v := model.nearest(2 * trial.v - centre.v, centre)) is not None:
        further = model.evaluate([v])[0]
        if further is None or step.actual_reduction(further) <= gain:
            break
        trial, gain, expected = further, step.actual_reduction(further), gain
    return trial


def _watchdog_steps(model: Model[S], centre: S, first: Step[S], radius: float, rises: int) -> S | None:
    """The first point on a path of Newton steps that is clearly better than its start."""
    step: Step[S] | None = first
    best = -math.inf
    for rises_left in reversed(range(rises + 1)):
        trial = None if step is None else model.evaluate([step.v])[0]
        reduction = -math.inf if trial is None else first.actual_reduction(trial)
        if trial is not None and reduction > _ENOUGH * max(first.predicted_reduction, 0.0):
            return _extrapolated(model, centre, first, trial) if step is first else trial
        if trial is None or reduction <= best or not rises_left or not first.length:
            break
        best, (cause, step) = reduction, measure_curvature(model, trial, radius)
        if cause:
            break
    return None
