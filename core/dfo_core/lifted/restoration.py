"""Rows that hold only as far as the noise of their black boxes allows, and how to meet them exactly all the same."""

from __future__ import annotations

import math

import numpy as np

from dfo_core.arrays import Vector
from dfo_core.lifted.functions import LiftedState
from dfo_core.lifted.linearisation import Linearisation
from dfo_core.lifted.model import LiftedModel
from dfo_core.lifted.subproblem import StepProblem
from dfo_core.surrogate.fit import Fits

_REACH = 100.0  # times the noise, in scales
_BACK, _KICK = 1e-3, 3.0  # a return to within this share of that reach is a cycle, which a kick of so many noises ends
_MARGIN = 1.5  # times the noise in a row
_SPARE_ROUNDS, _MOST_ROUNDS = 15, 60  # a chain of sites settles by one link or more in each round


def restored(model: LiftedModel, state: LiftedState) -> LiftedState | None:
    """A feasible point close by. Each round takes the boxes' outputs as constants, and moves the variables to fit.

    Gradients would not help: a rounded output stands still over such short steps, and a noisy one only scatters.
    Only an inequality or a bound in the way needs them, for a step that is long enough to clear it despite the noise.
    """
    problem, functions, noise = model.problem, model.functions, model.noise.level(state.v)
    rows, flat, radius = problem.rows, Fits(functions.boxes), _REACH * noise
    earlier: Vector | None = None
    for _ in range(min(_SPARE_ROUNDS + len(functions.layout.lifted.sites), _MOST_ROUNDS)):
        if problem.is_feasible(state):
            return state
        scales = model.scales(state)
        v = _restored(Linearisation(functions, flat, rows, state, scales), radius, problem.tolerance)
        if v is None:
            linearisation = Linearisation(functions, model.fits, rows, state, scales)
            v = _restored(linearisation, radius, math.inf, _inwards(linearisation, model.noise.errors(state.v)))
        if v is not None and earlier is not None and np.abs((v - earlier) / scales)[rows.chosen].max() < _BACK * radius:
            v = v + problem.kick(v, model.scale, _KICK * noise)  # it swings between two stairs
        inside, earlier = None if v is None else problem.linear_rows.nearest(v, scales), state.v
        following = None if inside is None else model.evaluate([inside])[0]
        if following is None:
            return None
        state = following
    return None


def _inwards(linearisation: Linearisation, errors: Vector) -> Vector:
    """A shift of the rows' values, so that a step keeps inside an inequality and overshoots a broken equality."""
    rows, values = linearisation.rows, linearisation.values
    towards = np.where(rows.upper - values < values - rows.lower, 1.0, -1.0)
    widths = np.where(rows.lower < rows.upper, 0.5 * (rows.upper - rows.lower), np.inf)
    return towards * np.minimum(_MARGIN * linearisation.row_errors(errors), widths)


def _restored(
    linearisation: Linearisation, radius: float, tolerance: float, shift: Vector | float = 0.0
) -> Vector | None:
    """After the shortest step that meets the linearised rows."""
    if not linearisation.is_finite:
        return None
    rows, none = linearisation.rows, np.zeros(len(linearisation.values))
    problem = StepProblem(linearisation, none, none != 0, np.zeros(len(rows.chosen)), radius, wary=False)
    step = problem.restore(1 / np.where(problem.row_lengths > 0, problem.row_lengths, 1.0), False, shift)
    if step is None or step.excess.max(initial=0.0) > tolerance:
        return None
    v = linearisation.state.v.copy()
    v[rows.chosen] += step.d
    return v
