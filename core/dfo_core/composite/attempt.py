"""One search from one start: the problem problem alone where there is no black box, and the descent on fits otherwise."""

from __future__ import annotations

import math
from collections.abc import Generator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from dfo_core.arrays import Mask, Vector
from dfo_core.cheap.units import Units, sized_by_their_rows
from dfo_core.composite.descent import Descent, ObjectiveSize
from dfo_core.composite.plateau import Plateaus
from dfo_core.composite.samples import Samples
from dfo_core.discrete.outer_approximation import Choices
from dfo_core.evaluation.evaluator import Evaluator
from dfo_core.lifted.functions import State
from dfo_core.lifted.linearisation import Limits
from dfo_core.lifted.restoration import restored
from dfo_core.lifted.sqp import Sqp
from dfo_core.lifted.surrogate_problem import SurrogateProblem
from dfo_core.lifted.view import LiftedView
from dfo_core.options import Options
from dfo_core.status import Status, Stop
from dfo_core.surrogate.fit import Fits

_STEP_TOL = 1e-6
_NUDGES = (0.0, 0.01, 0.03, 0.1, 0.3, 1.0)  # in units, of a start at which the model fails
_MOST_ITERATIONS = 1000  # of Sqp's method; it needs tens, unless it crawls along a kink
_NEAR = 1e-3  # in units
_MOST_PLATEAUS = 3  # more of them in a row are a staircase, which the opaque stage descends better
_MOST_TRUE_CHOICES = 30  # sets of values of the integers that are solved with the true boxes
_TOO_NOISY = (
    "The constraints cannot be met more closely than the black boxes' noise or printed digits allow. "
    "Have them return more digits, or set feasibility_tol to {:.0e}."
)


class Local(NamedTuple):
    """The end of a search with the integers fixed."""

    state: State
    sqp: Sqp
    fits: Fits
    confirmed: bool


Search: TypeAlias = Generator[float, None, Local]


@dataclass
class Common:
    """What all attempts of one stage share."""

    view: LiftedView
    options: Options
    evaluator: Evaluator
    random: np.random.Generator
    units: Units
    are_units_checked: bool = False
    noise: float = 0.0  # as the latest descent has found it
    is_too_noisy: bool = False  # for the rows to be met
    size: ObjectiveSize = field(default_factory=ObjectiveSize)
    found: list[Local] = field(default_factory=list)

    def evaluate(self, points: Sequence[Vector]) -> list[State | None]:
        xs = [v[self.view.searched] for v in points]
        self.evaluator.prefetch(xs, ())
        states = [self.view.state(self.evaluator(x)) for x in xs]
        self.size.learn(state for state in states if state)
        return states


class Attempt:
    """Within `limits`, and with samples of its own. It raises `Stop` with `stalled` where it cannot even begin."""

    def __init__(self, common: Common, limits: Limits) -> None:
        self._common, self._functions = common, common.view.functions
        self._problem = SurrogateProblem(
            self._functions, Fits([]), limits, common.options.feasibility_tol, common.random
        )
        self._integer = common.view.integer & (limits.lower < limits.upper)
        self._samples: Samples | None = None

    def run(self, v: Vector, to_beat: float | None = None) -> Search:
        """Given a value of f `to_beat`, it asks for no verdict, and gives up once it cannot reach that."""
        if not self._integer.any():
            return self._local(self._problem.limits, v, to_beat)
        choices = Choices(self._problem, self._integer, self._common.units)
        if self._functions.boxes:
            return self._among_integers(choices, v, to_beat)
        return self._among_integers_by_formulas(choices, v)

    def _among_integers_by_formulas(self, choices: Choices, v: Vector) -> Search:
        best = None
        for choice in choices.better_and_better(v):
            best = Local(choice.state, choice, Fits([]), choice.converged)
            self._common.found.append(best)
            self._common.evaluate([choice.state.v])
            yield 1.0
        if best is None:
            raise Stop(Status.STALLED)
        return best._replace(confirmed=choices.is_settled)

    def _among_integers(self, choices: Choices, v: Vector, to_beat: float | None) -> Search:
        """The problem problem chooses their values. The true boxes only solve for the other variables."""
        next_values = choices.nearest(v)
        tried: list[Local] = []
        dormant = self._functions.layout.reaches_a_box & self._problem.linear_rows.can_move & ~self._integer
        while next_values is not None and len(tried) < _MOST_TRUE_CHOICES:
            tried.append((yield from self._local(choices.fixed_at(next_values), next_values, math.inf)))
            best = min(tried, key=lambda local: choices.rank(local.state))
            # A fit knows nothing of an input that the integers have always switched off, or held at one value.
            assert self._samples is not None
            dormant &= self._is_stuck(tried[-1].state.v, choices) & ~self._samples.is_explored()
            next_values = choices.waking(best.state.v, dormant) if dormant.any() else None
            if next_values is not None:
                woken = dormant & self._has_moved(best.state.v, next_values)
                if woken.any():
                    dormant &= ~woken
                    continue
            dormant[:] = False
            states = [local.state for local in tried]
            self._samples.refit(best.state, 1.0)
            refit = partial(self._samples.refit_near, states)
            choices = Choices(self._problem, self._integer, self._samples.units, refit)
            next_values = choices.rival(states, best.state, self._samples.changes(best.state))
        if not tried:
            raise Stop(Status.STALLED)
        if to_beat is not None:
            return best
        best = yield from self._local(choices.fixed_at(best.state.v), best.state.v, None)
        return best._replace(confirmed=best.confirmed and next_values is None and choices.is_settled)

    def _is_stuck(self, v: Vector, choices: Choices) -> Mask:
        """On a bound, or held by the integers' values in `v`."""
        (lower, upper), held = self._problem.limits, choices.fixed_at(v)
        room = np.minimum(np.minimum(v - lower, upper - v), held.upper - held.lower)
        return room < _NEAR * self._common.units.at(v)

    def _has_moved(self, before: Vector, after: Vector) -> Mask:
        return np.abs(after - before) > _NEAR * self._common.units.at(before)

    def _local(self, limits: Limits, v: Vector, to_beat: float | None) -> Search:
        common, problem = self._common, self._problem.within(limits)
        start = self._working_point(problem, v)
        if not common.are_units_checked:
            linearisation = problem.sqp(start, common.units).linearisation
            common.units, common.are_units_checked = (
                sized_by_their_rows(common.units, self._functions, linearisation),
                True,
            )
        found = yield from self._descend(limits, start, to_beat)
        if to_beat is None:
            found = yield from self._off_plateaus(limits, found)
        common.found.append(found)
        return found

    def _descend(self, limits: Limits, start: State, to_beat: float | None) -> Search:
        if self._functions.boxes:
            return self._by_fits(limits, start, to_beat)
        return self._by_formulas(self._problem.within(limits), start)

    def _off_plateaus(self, limits: Limits, found: Local) -> Search:
        problem, samples = self._problem.within(limits), self._samples
        for _ in range(_MOST_PLATEAUS):
            if not problem.is_feasible(found.state):
                break
            units, noise = (samples.units, samples.noise) if samples else (self._common.units, 0.0)
            plateaus = Plateaus(problem, found.sqp, found.state, units.at(found.state.v), self._look)
            start = plateaus.way_down(self._common.size.at(found.state), noise)
            if start is None:
                return found
            other = yield from self._descend(limits, start, None)
            if not (problem.is_feasible(other.state) and other.state.f < found.state.f):
                return found
            found = other
        return found._replace(confirmed=False)

    def _look(self, v: Vector) -> State | None:
        """Without black boxes, a look at the formulas is no evaluation."""
        return self._common.evaluate([v])[0] if self._functions.boxes else self._problem.state_at(v)

    def _by_formulas(self, problem: SurrogateProblem, start: State) -> Search:
        """Each iterate counts as an evaluation, so that the history, the callback and the target see it."""
        common = self._common
        sqp: Sqp | None = problem.sqp(start, common.units)
        while sqp is not None:
            last = sqp
            for _ in last.run(_MOST_ITERATIONS):
                common.evaluate([last.state.v])
                yield last.radius
            common.evaluate([last.state.v])
            sqp = problem.escape(last, common.units)
        return Local(last.state, last, Fits([]), last.converged and last.linearisation.is_smooth)

    def _by_fits(self, limits: Limits, start: State, to_beat: float | None) -> Search:
        common, options = self._common, self._common.options
        if self._samples is None:
            noise = options.noise or 0.0
            self._samples = Samples(self._functions, common.evaluate, common.units, start, noise, common.random)
            self._samples.measured_noise = common.noise
            self._problem = replace(self._problem, fitted=self._samples.fits)
        samples, problem = self._samples, self._problem.within(limits)
        samples.add(start)
        descent = Descent(problem, samples, start, common.size, options.step_tol or _STEP_TOL, common.evaluator.width)
        has_ended_well = yield from descent.run(to_beat)
        state = descent.centre
        common.noise = samples.noise
        if descent.is_feasible and not problem.is_feasible(state):
            state = restored(problem, samples, state) or state
            common.is_too_noisy = has_ended_well and to_beat is None and not problem.is_feasible(state)
        if common.is_too_noisy:
            common.evaluator.ledger.remarks.append(_TOO_NOISY.format(2 * problem.violation(state)))
            raise Stop(Status.STALLED)
        return Local(state, descent.sqp, samples.fits, has_ended_well and to_beat is None)

    def _working_point(self, problem: SurrogateProblem, v: Vector) -> State:
        units, (lower, upper) = self._common.units, problem.limits
        for nudge in _NUDGES:
            aim = v + problem.kick(v, units, nudge)
            inside = np.where((aim < lower) | (aim > upper), 2 * v - aim, aim)
            point = problem.linear_rows.nearest(inside, units.at(v))
            if point is None:
                break
            (state,) = self._common.evaluate([point])
            if state is not None:
                return state
        raise Stop(Status.STALLED)
