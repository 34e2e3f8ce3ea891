"""Whole steps for the integer variables, by a short branch and bound on the subproblem."""

from __future__ import annotations

import itertools
import math

import numpy as np

from dfo_core.sqp.scaled import Scaled
from dfo_core.sqp.subproblem import QpStep, Subproblem

_NODES = 30  # once there is a step; the model is too rough for its exact optimum to matter
_NODES_PER_INTEGER, _SPARE_DIVES = 20, 5  # before there is one
_WHOLE = 1e-6  # a smaller fraction is the solver's rounding
_SAME_SHORTFALL = 1e-3  # steps whose shortfalls differ by a smaller share are compared by their values


def whole_step(problem: Subproblem, scaled: Scaled) -> QpStep | None:
    """The subproblem's step. Its integers are whole, and stay as they are in any later correction."""
    region = problem.region
    if not scaled.space.has_integers:
        return problem.solve(region.low, region.high)
    step, integer = _branch_and_bound(problem, scaled), scaled.space.integer
    if step is not None:
        problem.region = region._replace(
            low=np.where(integer, step.d, region.low), high=np.where(integer, step.d, region.high)
        )
    return step


def _branch_and_bound(problem: Subproblem, scaled: Scaled) -> QpStep | None:
    """Depth first, nearer side first: the first dive gives a step, and a few more nodes try to better it."""
    scale, integer = scaled.scale, scaled.space.integer
    best: QpStep | None = None
    nodes = [(problem.region.low, problem.region.high)]
    for count in itertools.count():
        if not nodes or count > (_NODES if best else _NODES_PER_INTEGER * (integer.sum() + _SPARE_DIVES)):
            break
        low, high = nodes.pop()
        step = problem.solve(low, high)
        if step is None or (best and not _is_better(step, best, problem)):
            continue
        moves = step.d * scale
        fractions = np.where(integer, np.abs(moves - np.round(moves)), 0.0)
        k = int(fractions.argmax())
        if fractions[k] < _WHOLE:
            step.d = np.where(integer, np.round(moves) / scale, step.d)
            best = step
            continue
        below, above = (low, high.copy()), (low.copy(), high)
        below[1][k], above[0][k] = math.floor(moves[k]) / scale[k], math.ceil(moves[k]) / scale[k]
        nodes += (above, below) if round(moves[k]) < moves[k] else (below, above)
    return best


def _is_better(step: QpStep, other: QpStep, problem: Subproblem) -> bool:
    if abs(step.shortfall - other.shortfall) > _SAME_SHORTFALL * other.shortfall:
        return step.shortfall < other.shortfall
    return problem.value(step.d) < problem.value(other.d)
