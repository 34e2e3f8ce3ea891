"""Giovannelli, Liuzzi, Lucidi and Rinaldi, Derivative-free methods for mixed-integer nonsmooth constrained
optimization (2021).

Where the paper is silent or we depart from it:
- The Discrete Search returns once its step reaches the bound; as listed it would never end.
- ε follows the rule of DFN_con. Without continuous variables, ξ stands in for the step in that rule.
- Phase 1 rests while its steps are at most `step_tol` and the point has not moved.
- D grows by one direction at a time. At a point that has not moved, directions known to lead uphill are skipped.
- The run ends when Phase 1 rests and D holds every feasible primitive direction. The default mode ends sooner.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from dfo_core.reduction.oracle import Point
from dfo_core.search.line import LineSearch
from dfo_core.search.merit import Penalty
from dfo_core.search.primitive import Direction, PrimitiveDirections
from dfo_core.search.run import Run
from dfo_core.search.sweep import DenseSweep, NonsmoothSweep, first_steps
from dfo_core.state import Iterate


def dfndfl(run: Run) -> Iterator[Iterate]:
    """Algorithm 3 on the exact penalty, which is f itself where there are no constraints."""
    penalty = Penalty(run)
    search = LineSearch(run, penalty)
    continuous, discrete = _continuous_phase(run, search), _DiscretePhase(run, search)
    x, rested_at = run.start, None
    while True:
        if x is not rested_at:
            x = continuous(x)  # Phase 1
            rested_at = x if continuous.step <= run.step_tol else None
        x = discrete(x)  # Phase 2
        if penalty.adapt(x, continuous.step or discrete.decrease):
            rested_at = None
            discrete.forget()
        yield Iterate(x, continuous.step)
        if x is rested_at and discrete.exhausted:
            return


def _continuous_phase(run: Run, search: LineSearch) -> NonsmoothSweep | DenseSweep:
    """Section 5's variant, or Algorithm 3's single dense direction."""
    if not run.options.coordinate_search:
        return DenseSweep(run, search, run.first_step or run.options.initial_step or 1.0, completed=False)
    space = run.oracle.space
    half_widths = (space.upper - space.lower)[~space.integer] / 2
    return NonsmoothSweep(run, search, first_steps(run, np.where(np.isfinite(half_widths), half_widths, 1.0)))


class _DiscretePhase:
    """Phases 2.A and 2.B."""

    def __init__(self, run: Run, search: LineSearch) -> None:
        self._search, self._contraction = search, run.options.contraction
        self._directions = PrimitiveDirections(run)
        self.decrease = run.options.discrete_decrease * run.f_scale  # ξ
        self.exhausted = False
        self._point: Point | None = None
        self._open: list[Direction] = []  # those that may still succeed from `_point`

    def __call__(self, y: Point) -> Point:
        steps = self._directions.steps
        if y is not self._point:
            self._point, self._open, self.exhausted = y, list(steps), False
        all_unit = all(steps[direction] == 1 for direction in self._open)
        for direction in list(self._open):
            if (reached := self._search_along(direction, y)) is not y:
                return reached
        if all_unit:  # Step 23
            self.decrease *= self._contraction
            added = [self._directions.grow(y.z) for _ in range(self._search.oracle.width)]
            self._open += filter(None, added)
            self.exhausted = not self._open
        return y

    def forget(self) -> None:
        """The merit function has changed, so every direction is open again."""
        self._point, self.exhausted = None, False

    def _search_along(self, direction: Direction, y: Point) -> Point:
        search, steps, vector = self._search, self._directions.steps, self._directions.vector
        step, search.rejected = steps[direction], y
        likely = (y.z + steps[other] * vector(other) for other in self._open)
        move = search.discrete(y, vector(direction), step, self.decrease, likely)
        steps[direction] = move.step or max(1, math.floor(step / 2))
        if not move.step and step == 1 and search.value(search.rejected, y) >= search.merit(y):
            self._open.remove(direction)
        return move.point
