"""The last part of the verdict. A variable without effect may lie on a plateau, and gradients say nothing of its far end.

A clamp, a rate so high that its exponential has died away, and a factor of zero all make such plateaus.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from dfo_core.arrays import Indices, Vector
from dfo_core.lifted.functions import State
from dfo_core.lifted.sqp import Sqp
from dfo_core.lifted.surrogate_problem import SurrogateProblem

_IDLE = 1e-4  # of the largest effect: a step of one unit that changes less has none
_LEVEL = 1e-7  # of the same; a smaller change of the Lagrangian is neither a gain nor a loss
_SIGNIFICANT = 10.0  # times what noise could explain
_LADDER = 0.03 * 3.0 ** np.arange(11)  # lengths of step, in units
_LONGEST_UNBOUNDED = 30.0  # in units; where bounds allow it, the whole ladder is climbed
_HALVINGS = 8  # between the last level step and the first loss, where a valley may lie
_MOST_ALONE = 20  # variables that are tried one at a time; all are also tried together


class Plateaus:
    """Around the end of a descent, with its last `sqp`. `evaluate` gives a state with the true black boxes."""

    def __init__(
        self,
        problem: SurrogateProblem,
        sqp: Sqp,
        centre: State,
        units: Vector,
        evaluate: Callable[[Vector], State | None],
    ) -> None:
        self._problem, self._newton, self._centre, self._units, self._evaluate = problem, sqp, centre, units, evaluate
        self._level = 0.0

    def way_down(self, size: float, noise: float) -> State | None:
        """A point beyond a plateau that promises a gain. `size` is the objective's, and `noise` the samples'."""
        idle = self._idle_variables(size, noise)
        for direction in self._directions(idle):
            found = self._along(direction)
            if found is not None:
                return found
        return None

    def _idle_variables(self, size: float, noise: float) -> Indices:
        """Those that enter a nonlinear term or a kink, but move neither the Lagrangian nor an equality."""
        linearisation, rows = self._newton.linearisation, self._newton.rows
        units, multipliers = self._units[rows.chosen], self._newton.multipliers
        if not len(units):
            return rows.chosen
        gradients = abs(linearisation.jacobian)
        # A fit's curvature is left out, because samples from beyond the plateau may have shaped it.
        curvatures = np.abs(linearisation.hessian(multipliers, of_fits=False).diagonal())
        effects = (
            np.abs(linearisation.gradient) + gradients.T @ np.abs(multipliers) + 0.5 * curvatures * units
        ) * units
        own = ~self._problem.functions.layout.is_computed[rows.chosen]
        largest = max(effects[own].max(initial=0.0), size)
        self._level = max(_LEVEL, _SIGNIFICANT * noise) * largest
        faint = max(_IDLE, _SIGNIFICANT * math.sqrt(noise))  # a gradient has the root of the values' error
        lengths = gradients @ units
        of_equalities = np.divide(rows.lower == rows.upper, lengths, out=np.zeros(len(lengths)), where=lengths > 0)
        is_held = (gradients.T @ of_equalities) * units > faint
        may_wake = linearisation.is_curved | (gradients[rows.of_pieces].sum(axis=0) > 0)
        return rows.chosen[own & may_wake & ~is_held & (effects <= faint * largest)]

    def _directions(self, idle: Indices) -> Iterator[Vector]:
        """A product of zeros responds only when its factors move together."""
        limits, v = self._problem.limits, self._centre.v
        if len(idle) > 1:
            inwards = np.where(limits.upper - v >= v - limits.lower, 1.0, -1.0)[idle]
            mixed = self._problem.random.permutation(np.resize((1.0, -1.0), len(idle)))
            for signs in (inwards, mixed * inwards, -mixed * inwards, -inwards):
                yield self._direction(idle, signs)
        for variable in idle[:_MOST_ALONE].tolist():
            towards_zero = -1.0 if v[variable] > 0 else 1.0
            yield from (self._direction(variable, sign) for sign in (towards_zero, -towards_zero))

    def _direction(self, variables: Any, signs: Any) -> Vector:
        direction = np.zeros(len(self._units))
        direction[variables] = signs * self._units[variables]
        return direction

    def _along(self, direction: Vector) -> State | None:
        limits, v, moving = self._problem.limits, self._centre.v, direction != 0
        rooms = (np.where(direction > 0, limits.upper, limits.lower) - v)[moving] / direction[moving]
        reach = np.where(np.isfinite(rooms), rooms, _LONGEST_UNBOUNDED).max()
        level = 0.0
        for length in np.unique(np.minimum(_LADDER, reach)).tolist() if reach > 0 else ():
            state, rise = self._look(length * direction)
            if rise < -self._level:
                return state
            if rise > self._level:
                return self._between(direction, level, length) if level and rise < math.inf else None
            level = length
        return None

    def _between(self, direction: Vector, level: float, worse: float) -> State | None:
        for _ in range(_HALVINGS):
            middle = 0.5 * (level + worse)
            state, rise = self._look(middle * direction)
            if rise < -self._level:
                return state
            level, worse = (level, middle) if rise > self._level else (middle, worse)
        return None

    def _look(self, step: Vector) -> tuple[State | None, float]:
        """With the rise of the Lagrangian, which is that of f once other variables have restored the active rows.

        It is infinite where the model fails, or where a row breaks and nothing is gained.
        """
        problem, centre = self._problem, self._centre
        v = problem.linear_rows.nearest(centre.v + step, self._units)
        state = None if v is None else self._evaluate(v)
        if state is None:
            return None, math.inf
        rise = state.f - centre.f + self._newton.price_of_restoring(centre, state)
        is_wall = abs(rise) <= self._level and problem.breaks_an_inequality(state)
        return state, math.inf if is_wall else rise
