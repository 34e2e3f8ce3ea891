"""Solves the surrogate problem: sequential quadratic programming in a trust region, on the Hessian of the Lagrangian.

Steps are accepted by an exact penalty with one weight per row (Powell, 1978), after a second-order correction
where that helps. Where the region holds no step that meets the linearised rows, Gauss-Newton steps restore them.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from dfo_core import clock
from dfo_core.arrays import Vector
from dfo_core.blas import one_thread
from dfo_core.lifted.ceiling import Ceiling
from dfo_core.lifted.functions import Functions, LiftedState
from dfo_core.lifted.linearisation import Linearisation, Rows
from dfo_core.lifted.subproblem import SqpStep, StepProblem
from dfo_core.model import Sensitivities
from dfo_core.scaling import EPSILON, ObjectiveScale, Scale
from dfo_core.sqp.merit import LEAST_WEIGHT, Merit
from dfo_core.surrogate.fit import Fits

_ENOUGH, _POOR, _GOOD = 1e-4, 0.25, 0.75  # ratios of the actual to the predicted reduction
_WITHIN_REACH = 1e-3  # a restoring step that leaves this share of the excess shows that the rows may be met
_FUTILE = 1e-7  # and one that removes only this share has found the least infeasible point nearby
_FLATTEST = 1e-2  # a row with less gradient than this share of the usual counts as if it had that
_MARGIN = 0.5  # of the feasibility tolerance
_ROUNDING = 1e-14  # of the merit
_CONVERGED_GAIN, _CONVERGED_STEP = 1e-13, 1e-10
_WELL_BELOW = 0.01  # of what the optimality test neglects
_LOST = 100.0  # roundings of f, which cancellation within the formulas may amount to
_STALLED_REDUCTION = 1e-8  # of |f|; a predicted one that no step can realise is lost in the formulas' rounding
_COLLAPSED = 1e-8  # a radius that only failures lead to; any step within it is negligible, optimum or not
_LEAST_RADIUS = 1e-13
_WIDEST = 30.0  # the radius stays within so many steps, so that the programme's tolerances shrink with them
_WIDEST_RESTORING = 2.0  # a longer step that happens to succeed may leave the start's neighbourhood for good
_SHORT_OF_THE_EDGE = 0.9  # a step to a bound at which a logarithm fails is tried again at this share


class Sqp:
    """`state` is its latest point. Once `run` has ended, `converged` says whether that is a feasible stationary one."""

    def __init__(
        self,
        functions: Functions,
        fitted: Fits,
        rows: Rows,
        scale: Scale,
        objective: ObjectiveScale,
        state: LiftedState,
        tolerance: float,
    ) -> None:
        self._functions, self._fitted, self._scale, self._tolerance = functions, fitted, scale, tolerance
        self.rows, self.state, self.radius = rows, state, 1.0
        self.multipliers = np.zeros(len(self.rows.lower))
        self.of_bounds = np.zeros(len(self.rows.chosen))
        self.merit = Merit(np.zeros(len(self.rows.lower)))
        self.predicted_reduction = math.inf  # of the latest step
        self.reduction_left = 0.0  # the same, without what it predicts for the violation beyond its price
        self.converged, self._objective = False, objective
        self._settled, self._settled_bounds = self.multipliers != 0, self.of_bounds
        self._curved = False  # whether restoring steps have shown that they need the rows' curvature
        self._linearisation: Linearisation | None = None
        self.ceiling = Ceiling(functions.layout.m, tolerance)
        self.first_ceiling = self.ceiling  # as it was laid at the first point
        self.first_weights = self.merit.weights  # which make the penalty exact there

    @property
    def linearisation(self) -> Linearisation:
        state = self.state
        if self._linearisation is None or self._linearisation.state is not state:
            self._linearisation = Linearisation(
                self._functions, self._fitted, self.rows, state, self._scale.at(state.v)
            )
        return self._linearisation

    @property
    def pulls(self) -> Vector:
        """The multipliers; or, at a point that is as feasible as it can be, the signed weights of the broken rows."""
        if not self.merit.restoring:
            return self.multipliers
        values = self.rows.values(self.state)
        return self.merit.weights * np.sign(values - np.clip(values, self.rows.lower, self.rows.upper))

    def inherit(self, other: Sqp) -> None:
        """Begin with the multipliers of a solve nearby."""
        shared = slice(self.rows.of_pieces.stop)
        self.multipliers[shared], self.ceiling = other.multipliers[shared], other.first_ceiling

    def excess(self, state: LiftedState) -> Vector:
        return self.rows.excess(self.rows.values(state))

    def merit_at(self, state: LiftedState) -> float:
        return self.merit.of(state.f, self.excess(state))

    def sensitivities(self) -> Sensitivities[LiftedState]:
        rows, prices = self.rows, self.multipliers * self.rows.is_soft
        adjoints = self.linearisation.adjoints(self.multipliers)
        return Sensitivities(lambda state: state.f + float(prices @ rows.values(state)), adjoints, prices)

    def rounding(self) -> float:
        """Of f, and of the rows at their prices, with what the rounding of the variables adds."""
        linearisation, x = self._linearisation, np.abs(self.state.v[self.rows.chosen])
        terms = (
            0.0
            if linearisation is None
            else np.abs(linearisation.gradient) @ x + np.abs(self.multipliers) @ self._row_sizes()
        )
        return 4 * EPSILON * (abs(self.state.f) + float(np.nan_to_num(terms, posinf=0.0)))

    def is_feasible(self, state: LiftedState) -> bool:
        """What rounding leaves of a row with huge terms is no excess that a step could remove."""
        rounding = _ROUNDING * self._row_sizes() if self._linearisation else 0.0
        return bool((self.excess(state) <= _MARGIN * self._tolerance + rounding).all())

    def run(self, iterations: int) -> Iterator[None]:
        """Yields after each step that was taken."""
        for _ in range(iterations):
            clock.check()
            before = self.state
            with one_thread:
                goes_on = self._iterate()
            if self.state is not before:
                if not self._functions.boxes:
                    self._objective.follow(self.state.v, self.state.f, self._scale.at(self.state.v))
                yield
            if not goes_on:
                return

    def _iterate(self) -> bool:
        if not len(self.rows.chosen) or not self.linearisation.is_finite:
            self.converged = not len(self.rows.chosen) and self.is_feasible(self.state)
            return False
        wary = not self.is_feasible(self.state)
        problem = StepProblem(
            self.linearisation, self.multipliers, self._settled, self._settled_bounds, self.radius, wary
        )
        step = self._step(problem)
        if step is None:
            self.radius *= 0.25
            return self.radius > _LEAST_RADIUS
        before = self.merit_at(self.state)
        expected = self.merit.of(self.state.f + step.change, step.excess)
        self.predicted_reduction = before - (
            math.sqrt(expected**2 + 2 * abs(step.change)) if self.merit.restoring else expected
        )
        interior = step.length < 0.9 * self.radius
        if self.merit.restoring:
            futile = self.predicted_reduction <= _FUTILE * before * min(self.radius, 1.0)
            ratio = self._try(step, problem)
            self._curved |= ratio < _GOOD
            self._adapt_radius(step, ratio)
            return not futile and self.radius > _LEAST_RADIUS
        # Multipliers that are far too large inflate the Hessian, and make any step short.
        old, new = (np.abs(each / problem.prices).max(initial=0.0) for each in (self.multipliers, step.multipliers))
        trusted = old <= 2 * new + LEAST_WEIGHT
        size = self._objective.at(self.state.f)
        least_gain = (
            _CONVERGED_GAIN * size
            + _WELL_BELOW * self._objective.negligible(self.state.f)
            + self.rounding()
            + self._price_of_rounding()
        )
        is_lost = _STALLED_REDUCTION * size + _LOST * self.rounding()
        self.reduction_left = float(np.abs(step.multipliers) @ (self.excess(self.state) - step.excess)) - step.change
        negligible = self.predicted_reduction <= least_gain or step.reach <= _CONVERGED_STEP
        ratio = self._try(step, problem)
        negligible |= ratio <= _ENOUGH and interior and self.predicted_reduction <= is_lost
        # A step that predicts a clear rise is the solver's failure, and says nothing of the point.
        negligible &= self.predicted_reduction >= -is_lost or step.reach <= _COLLAPSED
        if ratio > _ENOUGH or negligible:
            self._learn(step)
        if negligible and not trusted:
            return True
        if negligible and self.is_feasible(self.state):
            self.converged = interior or self.radius > _COLLAPSED
            return False
        self._adapt_radius(step, ratio)
        return self.radius > _LEAST_RADIUS

    def _step(self, problem: StepProblem) -> SqpStep | None:
        """The step, with the merit that is to judge it."""
        excess, restoring = self.excess(self.state), None
        lengths = problem.row_lengths
        importance = 1 / np.maximum(lengths, _FLATTEST * np.median(lengths[lengths > 0]) if lengths.any() else 1.0)
        self.ceiling = self.ceiling.laid(excess, lengths)
        if self.predicted_reduction == math.inf:
            self.first_ceiling = self.ceiling
        feasible = self.is_feasible(self.state)
        if self.merit.restoring and not feasible:  # a weight that could rise again would let the steps cycle
            importance = np.minimum(importance, self.merit.weights)
            restoring = problem.restore(importance, self._curved)
        step = None
        if restoring is None or self._curved or importance @ restoring.excess <= _WITHIN_REACH * (importance @ excess):
            step = problem.solve()
        if step is None and feasible:  # degenerate rows, which their last digits make inconsistent
            values = self.linearisation.values
            step = problem.solve(np.clip(values, self.rows.lower, self.rows.upper) - values)
            step = step and step._replace(excess=excess)
        if step is None:
            restoring = None if feasible else restoring or problem.restore(importance, self._curved)
            if restoring is not None:
                self.merit = Merit(importance, restoring=True, counts_f=False)
            return restoring
        self._curved = False
        merit = self.merit.above(self.rows.is_soft * step.multipliers, self.rows.is_soft * problem.prices)
        self.merit = merit.favouring(step.change, excess, step.excess)
        if self.predicted_reduction == math.inf:
            self.first_weights = merit.weights
        return step

    def _try(self, step: SqpStep, problem: StepProblem) -> float:
        """Move if the step or its correction lowers the merit. Returns the ratio of actual to predicted reduction."""
        merit, before = self.merit, self.merit_at(self.state)
        rounding = _ROUNDING * float(merit.weights @ self._row_sizes()) + 1e-300
        rounding += _ROUNDING * before if merit.restoring else 10 * self.rounding()

        def ratio_at(trial: LiftedState, share: float = 1.0) -> float:
            if not merit.restoring and self.ceiling.is_broken(self.excess(self.state), self.excess(trial)):
                return -1.0
            return (before - self.merit_at(trial) + rounding) / (share * max(self.predicted_reduction, 0.0) + rounding)

        trial = self._at(step.d)
        ratio = ratio_at(trial)
        if ratio == -math.inf:
            trial = self._at(_SHORT_OF_THE_EDGE * step.d)
            ratio = ratio_at(trial, _SHORT_OF_THE_EDGE)
        elif ratio < _GOOD and len(merit.weights):
            missed = self._missed(step, trial)
            corrected = (
                problem.restore(merit.weights, self._curved, missed) if merit.restoring else problem.solve(missed)
            )
            second = corrected and self._at(corrected.d)
            if second and ratio_at(second) > ratio:
                trial, ratio = second, ratio_at(second)
        if ratio > _ENOUGH:
            self.state = trial
        return ratio

    def _missed(self, step: SqpStep, trial: LiftedState) -> Vector:
        """What the rows' tangents have missed. A kept intermediate counts with the value that the step chose."""
        rows, linearisation = self.rows, self.linearisation
        taken = (trial.v - self.state.v)[rows.chosen]
        return rows.values(trial) - linearisation.values - linearisation.jacobian @ taken

    def _price_of_rounding(self) -> float:
        """What a step predicts for removing the rows' rounding errors. Over thousands of rows, that adds up."""
        excess = self.excess(self.state)
        is_rounding = excess <= np.minimum(_ROUNDING * self._row_sizes(), _MARGIN * self._tolerance)
        return float(self.merit.weights @ np.where(is_rounding, excess, 0.0))

    def _row_sizes(self) -> Vector:
        assert self._linearisation is not None
        return abs(self._linearisation.jacobian) @ np.abs(self.state.v[self.rows.chosen])

    def _at(self, d: Vector) -> LiftedState:
        v, limits = self.state.v.copy(), self.rows.limits
        v[self.rows.chosen] += d
        on_bound = 4 * np.finfo(float).eps * np.abs(self.state.v)
        v = np.where(
            v <= limits.lower + on_bound, limits.lower, np.where(v >= limits.upper - on_bound, limits.upper, v)
        )
        return self._functions.states(v[None], self._fitted.fill)[0]

    def _learn(self, step: SqpStep) -> None:
        active = step.multipliers != 0
        self._settled = active & (self.multipliers != 0)
        pieces, owners = self.rows.of_pieces, self.rows.owners
        # A lone largest piece is no ridge, and holding it would only hinder the change to another.
        self._settled[pieces] &= np.bincount(owners, active[pieces])[owners] > 1
        self._settled_bounds = np.where(self.of_bounds * step.of_bounds > 0, step.of_bounds, 0.0)
        self.multipliers, self.of_bounds = step.multipliers, step.of_bounds

    def _adapt_radius(self, step: SqpStep, ratio: float) -> None:
        length = step.length or min(step.reach, self.radius)
        if ratio < _POOR:
            self.radius = (0.5 if ratio > _ENOUGH else 0.25) * length
        elif ratio > _GOOD and self.merit.restoring:
            self.radius = min(
                3 * self.radius, max(3 * length, _WIDEST * step.reach), max(self.radius, _WIDEST_RESTORING)
            )
        elif ratio > _GOOD:
            self.radius = max(min(self.radius, max(_WIDEST * step.reach, 10 * _COLLAPSED)), 3 * length)
