"""A trust region on the black boxes' inputs. Each step solves the formulas around the fits (Eason and Biegler, 2016).

The true boxes run only to test such a step, and to settle gradients that the samples leave in doubt.
"""

from __future__ import annotations

import math
from collections.abc import Generator, Iterable
from typing import NamedTuple

import numpy as np

from dfo_core.arrays import Vector
from dfo_core.composite.narrow import NarrowStencil
from dfo_core.composite.samples import ROUNDING, Samples
from dfo_core.lifted.functions import State
from dfo_core.lifted.linearisation import Limits
from dfo_core.lifted.merit import Merit
from dfo_core.lifted.sqp import Sqp
from dfo_core.lifted.surrogate_problem import SurrogateProblem

_FIRST_RADIUS, _FIRST_ARM = 0.3, 0.01  # in units
_POOR, _GOOD = 0.1, 0.7  # ratios of the gain to the promise
_OVERSTATED = 1.5  # a larger ratio shows that the fits' curvature is too high, and has kept the step short
_WILD_RATIO, _WILD_LOSS = 1e3, 10.0  # a trial that loses so many promises and merits would spoil the fits
_BLIND = 2.0  # a doubt of a gradient, in step lengths, that is worth an evaluation after a poor step
_NEGLIGIBLE, _SMALL = 1e-8, 1e-6  # promises, as shares of |f|
_REAL = 1e-3  # a gain between two verdicts, as a share of |f|; with less, the search is crawling along a kink
_VANISHED = 1e-12  # of the first objective, or of one: for an optimum of zero
_LEAST_RANGE = 1e-6  # of |f|, so that a negligible gain stays above its rounding
_VERDICT_RADIUS = 1e-3  # the least; in a region that has collapsed, every promise is small
_ESCAPE_RADIUS = 0.05
_MOST_SETBACKS, _MOST_VERDICTS = 5, 4  # poor steps of late, and verdicts without a real gain in between
_CORRECTION, _CORRECTION_ITERATIONS = 0.3, 4  # its length is at most that share of the step's
_KEPT_PROMISE = 0.5
_INSIDE, _HOPE = 0.8, 3.0  # a step within this share of the radius promises at least a third of what is left
_CLEAR = 10.0  # times the noise: a promise that is worth a sample
_DEVIATIONS = 3.0  # of the noise, by which a step may miss a row
_INNER_ITERATIONS = 20
_INNER_SHARE = 1e-2  # the problem problem is solved until it has only this share of its gain left to give


class Step(NamedTuple):
    state: State  # on the fits
    merit: Merit
    predicted_reduction: float
    length: float  # over the boxes' inputs, in units


class ObjectiveSize:
    """What a gain is a share of: |f|, but at most the range of f so far, so that a constant in f changes nothing."""

    def __init__(self) -> None:
        self._lowest, self._highest = math.inf, -math.inf

    def learn(self, states: Iterable[State]) -> None:
        for state in states:
            self._lowest, self._highest = min(self._lowest, state.f), max(self._highest, state.f)

    def at(self, state: State) -> float:
        return min(abs(state.f), max(self._highest - self._lowest, _LEAST_RANGE * abs(state.f)))


class Descent:
    """`centre` is a true point. `sqp` is the latest solve of the problem problem, and has the multipliers."""

    def __init__(
        self,
        problem: SurrogateProblem,
        samples: Samples,
        centre: State,
        size: ObjectiveSize,
        step_tol: float,
        width: int,
    ) -> None:
        """`width` points are evaluated at a time."""
        self._problem, self._samples, self._step_tol, self._width = problem, samples, step_tol, width
        self._size = size
        self._limits, self._inputs = problem.limits, problem.functions.layout.inputs
        self._stencil = NarrowStencil(samples, problem.linear_rows)
        self.centre, self.radius = centre, _FIRST_RADIUS
        self._scale = _FIRST_ARM  # the finest at which the samples are meant to be trusted
        self._largest = abs(centre.f)
        self._setbacks = 0.0
        self.sqp = problem.sqp(centre, samples.units)

    def run(self, to_beat: float | None) -> Generator[float, None, bool]:
        """Returns whether the centre has passed the verdict; or, given an f `to_beat`, whether it has settled."""
        self._survey()
        verdicts, judged = 0, self.centre
        while self.radius > 0.01 * self._step_tol and verdicts < _MOST_VERDICTS:
            step = self._propose()
            if to_beat is not None and self._cannot_reach(to_beat, step):
                return False
            if not self._is_last(step, _NEGLIGIBLE) and self._advances(step):
                yield self.radius
                continue
            if to_beat is not None and self.is_feasible:
                return True
            verdicts = 1 if self._has_gained_since(judged) else verdicts + 1
            judged, self._setbacks = self.centre, 0.0
            verdict = self._verdict(in_doubt=verdicts > 1)
            yield self.radius
            if verdict is not None:
                return verdict
        return False

    @property
    def is_feasible(self) -> bool:
        """As far as the noise lets a step aim."""
        problem, centre = self._problem, self.centre
        if problem.is_feasible(centre):
            return True
        if self._samples.noise <= ROUNDING:
            return False
        allowed = problem.tolerance + self._noise_in_rows(self._samples.errors(centre))
        return bool((self.sqp.excess(centre) <= allowed).all())

    def _cannot_reach(self, f: float, step: Step) -> bool:
        is_free = step.length < _INSIDE * self.radius and not step.merit.restoring
        return is_free and step.merit(self.centre) - _HOPE * step.predicted_reduction > f

    def _has_gained_since(self, earlier: State) -> bool:
        if not self._problem.is_feasible(earlier):
            return self._problem.violation(self.centre) < 0.5 * self._problem.violation(earlier)
        return self.centre.f < earlier.f - self._least_gain(_REAL)

    def _least_gain(self, share: float) -> float:
        return share * self._size.at(self.centre) + _VANISHED * min(self._largest, 1.0)

    def _is_last(self, step: Step, share: float) -> bool:
        if not self.is_feasible:
            return step.predicted_reduction <= 0 or (
                step.merit.restoring and step.predicted_reduction < _SMALL * step.merit(self.centre)
            )
        return step.predicted_reduction <= max(self._least_gain(share), self._noise_in_merit())

    def _noise_in_merit(self) -> float:
        """In f and in the rows, with what a step promises for removing an excess that is only noise."""
        if self._samples.noise <= ROUNDING:
            return 0.0
        sqp, errors = self.sqp, self._samples.errors(self.centre)
        in_rows = sqp.merit.weights @ np.minimum(sqp.excess(self.centre), self._noise_in_rows(errors))
        return float(np.linalg.norm(sqp.linearisation.adjoints(sqp.multipliers) * errors) + in_rows)

    def _noise_in_rows(self, errors: Vector) -> Vector:
        return _DEVIATIONS * self.sqp.linearisation.row_errors(errors)

    def _survey(self) -> None:
        self._refit()
        for _ in range(3):  # one box may receive another's outputs, whose gradients come first
            if not self._sample(_FIRST_ARM, 1.0) and not self._samples.enlarge_faint_units(self.centre):
                return
            self._samples.enlarge_faint_units(self.centre)

    def _advances(self, step: Step) -> bool:
        """Try the step, and adapt the radius. False where steps fail that call for the verdict's gradients instead."""
        was_small = self._is_last(step, _SMALL) or (step.length < self._step_tol and self.is_feasible)
        ratio = self._try(step)
        self._setbacks = self._setbacks + 1 if ratio < _POOR else 0.7 * self._setbacks
        if ratio < _POOR and was_small:
            return False
        length = min(step.length, self.radius)
        arm = max(length, self._stencil.arm)
        if ratio > _POOR:
            self.radius = max(0.5 * self.radius, 2 * length if ratio > _GOOD else length)
        elif ratio == -math.inf:
            self.radius = 0.3 * length
        elif self._sample(arm, _BLIND * arm, self._width):
            self.radius = max(0.8 * length, 0.5 * self.radius)
        else:
            self.radius = max(0.5 * length, 0.2 * self.radius)
        self._refit()
        return self._setbacks < _MOST_SETBACKS

    def _verdict(self, in_doubt: bool) -> bool | None:
        """On gradients from a narrow stencil, the formulas must promise no more. None means that the search goes on."""
        if not self._stencil.settles_slopes(self.centre, in_doubt):
            return False
        if self._samples.enlarge_weak_units(self.centre):
            self._survey()
            return None
        self._scale, self.radius = self._stencil.arm, max(self.radius, _VERDICT_RADIUS, 10 * self._stencil.arm)
        if self._samples.noise > ROUNDING:
            self._sample_along_the_slopes()
        step = self._propose(to_the_end=True)
        solved, feasible = self.sqp, self.is_feasible
        if not self._is_last(step, _SMALL) and (step.length > self._step_tol or not feasible):
            return None
        held = np.zeros(len(step.state.v), bool)
        held[self._inputs] = self._moves(step.state)[self._inputs] > 0.9 * self.radius
        if self._samples.enlarge_units(self.centre, held):
            return None
        if feasible and not self._is_last(step, 1e-4 * _SMALL):  # the last digits, and a test of the curvature
            was_small, ratio = self._is_last(step, _SMALL), self._try(step)
            self._refit()
            is_clear = step.predicted_reduction > self._noise_in_merit()
            held_back = ratio > _OVERSTATED or (ratio > _POOR and (step.length > 0.9 * self.radius or not was_small))
            if (is_clear and held_back) or not self.is_feasible:
                self.radius = max(self.radius, 2 * step.length)
                return None
        if self._gains_across():
            return None
        other = self._problem.within(self._region(_ESCAPE_RADIUS)).escape(solved, self._samples.units)
        escape = None if other is None else self._step_to(other)
        if escape is not None and self._try(escape) > _POOR:
            self.radius = max(self.radius, escape.length)
            self._refit()
            return None
        return feasible and solved.converged and solved.linearisation.is_smooth

    def _sample_along_the_slopes(self) -> None:
        """Under noise, a false curvature may cancel a promise. So measure it where the gradients alone would lead."""
        samples, radius = self._samples, self.radius
        for fit in samples.fits.each:
            fit.hessians[:] = 0.0
        self.radius = max(radius, _ESCAPE_RADIUS)
        step = self._propose(to_the_end=True)
        if step.predicted_reduction > _CLEAR * self._noise_in_merit():
            for state in filter(None, samples.evaluate([step.state.v])):
                samples.add(state)
        else:
            self.radius = radius
        samples.refit(self.centre, self._scale, afresh=True)

    def _gains_across(self) -> bool:
        """Where inputs have no gradient, as in a product of zeros, only a step in several at once shows a saddle."""
        samples, rows = self._samples, self._problem.linear_rows
        states = samples.taken_at(samples.diagonals(self.centre, rows, _ESCAPE_RADIUS), self.centre, rows)
        if not states:
            return False
        for state in states:
            samples.add(state)
        best = min(filter(self._problem.is_feasible, states), key=lambda state: state.f, default=self.centre)
        gains = best.f < self.centre.f - self._least_gain(_SMALL)
        if gains:
            self.centre, self.radius, self._scale = best, max(self.radius, _ESCAPE_RADIUS), _FIRST_ARM
            self._survey()
        self._refit()
        return gains

    def _refit(self) -> None:
        self._samples.refit(self.centre, min(self.radius, self._scale))

    def _sample(self, arm: float, doubt: float, most: float = math.inf) -> bool:
        samples, self._scale = self._samples, min(self._scale, arm)
        self._refit()
        rows = self._problem.linear_rows
        states = samples.taken_at(samples.probes(self.centre, rows, arm, doubt, most), self.centre, rows)
        for state in states:
            samples.add(state)
        if states:
            self._refit()
        return bool(states)

    def _region(self, radius: float, centre: State | None = None) -> Limits:
        v, inputs = (centre or self.centre).v, self._inputs
        lower, upper = (side.copy() for side in self._limits)
        reach = radius * self._samples.units.at(self.centre.v)
        lower[inputs], upper[inputs] = np.maximum(lower, v - reach)[inputs], np.minimum(upper, v + reach)[inputs]
        return Limits(np.minimum(lower, upper), upper)

    def _propose(self, to_the_end: bool = False) -> Step:
        centre = self.centre
        self._samples.balance_units(centre)
        self._samples.read_digits(centre)
        sqp = self._problem.within(self._region(self.radius)).sqp(centre, self._samples.units)
        sqp.inherit(self.sqp)
        sqp.vanished = 1e-2 * self._least_gain(0.0)
        self.sqp = sqp
        for _ in sqp.run(5 * _INNER_ITERATIONS if to_the_end else _INNER_ITERATIONS):
            merit, state = sqp.merit, sqp.state
            gained = merit(centre) - merit(state)
            left = sqp.predicted_reduction if merit.restoring else max(sqp.predicted_reduction, merit(state) - state.f)
            if left < _INNER_SHARE * gained and gained > 10 * max(self._least_gain(_SMALL), self._noise_in_merit()):
                break
        return self._step_to(sqp)

    def _moves(self, state: State) -> Vector:
        return np.abs(state.v - self.centre.v) / self._samples.units.at(self.centre.v)

    def _step_to(self, sqp: Sqp) -> Step:
        centre, state = self.centre, sqp.state
        merit = sqp.merit.favouring(state.f - centre.f, sqp.excess(centre), sqp.excess(state))
        moves = self._moves(state)
        # What is left of a solver's tolerance must not make a new call of a box whose inputs stay.
        v = np.where(moves < 1e-12, centre.v, state.v)
        return Step(
            state._replace(v=v), merit, merit(centre) - merit(state), float(moves[self._inputs].max(initial=0.0))
        )

    def _try(self, step: Step) -> float:
        """Move if the step gains. Returns the ratio of the gain to the promise; minus infinity for a wild trial."""
        (trial,) = self._samples.evaluate([step.state.v])
        before = step.merit(self.centre)
        gain = before - step.merit(trial) if trial else -math.inf
        if trial is None or -gain > max(_WILD_RATIO * step.predicted_reduction, _WILD_LOSS * abs(before)):
            return -math.inf
        self._samples.add(trial)
        if gain < _POOR * step.predicted_reduction:
            trial = self._corrected(step, trial) or trial
            gain = before - step.merit(trial)
        sqp = self.sqp
        if not step.merit.restoring and sqp.first_ceiling.is_broken(sqp.excess(self.centre), sqp.excess(trial)):
            gain = min(gain, 0.0)
        if gain > 0:
            self.centre, self._scale = trial, max(self._scale, step.length)
            self._largest = max(self._largest, abs(trial.f))
        return gain / max(step.predicted_reduction, 1e-300)

    def _corrected(self, step: Step, trial: State) -> State | None:
        """A second-order correction: where the fits' error has broken rows, a short step from the trial mends them.

        It is paid for only if the fits at the trial expect it to keep most of the promise.
        """
        merit, samples = step.merit, self._samples
        if self._problem.is_feasible(trial):
            return None
        samples.refit(trial, min(self.radius, self._scale))
        sqp = self._problem.within(self._region(_CORRECTION * step.length, trial)).sqp(trial, samples.units)
        sqp.inherit(self.sqp)
        for _ in sqp.run(_CORRECTION_ITERATIONS):
            pass
        if merit(self.centre) - merit(sqp.state) < _KEPT_PROMISE * step.predicted_reduction:
            return None
        (second,) = samples.evaluate([sqp.state.v])
        if second is None:
            return None
        samples.add(second)
        return second if merit(second) < merit(trial) else None
