"""Steps on interpolated models. They cost about one evaluation each and start wide, which noise hardly disturbs."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from dfo_core.arrays import Matrix, Vector
from dfo_core.blas import one_thread
from dfo_core.discrete.rounding import whole_step
from dfo_core.engines.engine import Engine
from dfo_core.models.interpolation import Interpolation
from dfo_core.reduction.oracle import Oracle, Point
from dfo_core.reduction.stencil import stencil
from dfo_core.search.run import Iterate
from dfo_core.sqp.curvature import active_normals, convexified, is_convex
from dfo_core.sqp.merit import Merit
from dfo_core.sqp.proposal import Proposal
from dfo_core.sqp.scaled import Scaled
from dfo_core.sqp.subproblem import Planes, Step, Subproblem, lengths_of

POOR, GOOD = 0.1, 0.7  # ratios of the gain to the promise; Powell's usual values

# The radius after a poor step: a share of the step's length, but at least a share of the old radius
_AFTER_NEW_POINT = 0.8, 0.5  # the model has just been mended, so it deserves another try at nearly that scale
_AFTER_SOUND_MODEL = 0.5, 0.2
_AFTER_UNIT_STEP = 0.9  # of an integer, which a smaller radius would not shorten

# Handing over: models that keep failing as the radius falls have met a kink, or noise
_MOST_SETBACKS, _FORGIVEN = 10, 0.7  # poor steps, and the share of them that still counts after any other step
_STEEPEST_FALL = 0.04  # of the radius, without good steps in between
_PATIENCE = 20  # stencils without a real fall
_PATIENCE_AMONG_INTEGERS = 3  # there, failed unit steps hardly shrink the radius, so nothing else ends the run
_LEAST_GAIN, _LEAST_STEP = 1e-9, 1e-3  # of |f| and of the least radius; narrow stencils do better below these

_BLIND = 2.0  # an uncertainty of the gradient, in radii times the curvature, that is worth an evaluation
_ENOUGH_ROOM = 0.7  # of the uphill arm's length; a downhill arm that is cut shorter says too little
_SAMPLE_ARM = 0.3  # of the step's length, for the points of idle workers
_STALE_FRAME = 0.3  # units that the centre may move before they are chosen again
_MOST_CORRECTION = 0.5  # of the step; a larger one shows that the step is too long for the models
_MARGIN = 2.0  # times a constraint's latest error, by which a step stays inside it where it must
_SHORTENING, _ATTEMPTS = 0.4, 4  # of a step in which the quadratic models see no gain


class TrustRegion(Engine):
    def __init__(self, oracle: Oracle, merit: Merit, centre: Point, radius: float, least_radius: float) -> None:
        super().__init__(oracle, merit, centre, radius)
        self._least_radius, self._model = least_radius, Interpolation(centre, self.scaled.scale)
        self._multipliers = np.zeros(len(centre.outputs))
        self._multipliers[centre.pieces.argmax()] = 1.0
        self._errors = np.zeros(len(centre.outputs))  # of the last prediction, per squared length of its step
        self._kept_inside = oracle.unrelaxable
        self.hessian = np.zeros((oracle.space.n, oracle.space.n))

    def run(self) -> Iterator[Iterate]:
        movable = np.flatnonzero(self.oracle.space.movable)
        self._learn(stencil(self.oracle, self.centre, self.scaled.widths(self.radius), movable))
        setbacks, recent_radius = 0.0, 0.0
        patience = _PATIENCE_AMONG_INTEGERS if self.scaled.has_integers else _PATIENCE
        while not (self.converged or self.met_edge):
            collapsed = self.radius <= max(self._least_radius, _STEEPEST_FALL * recent_radius)
            if collapsed:
                return
            with one_thread:
                self.proposal = proposal = self._propose()
            if proposal is None or setbacks > _MOST_SETBACKS or self.is_crawling(patience):
                return
            if self._is_worth_trying(proposal):
                ratio = self._try(proposal)
                setbacks = setbacks + 1 if ratio < POOR else _FORGIVEN * setbacks
                recent_radius = max(self.radius, recent_radius if ratio < GOOD else recent_radius / 2)
            elif not self._fill_blind_spot():
                self.converged = (
                    proposal.predicted_reduction > 0 or proposal.step.length < _LEAST_STEP * self._least_radius
                )
                if not self.converged:
                    self.radius /= 2
            yield Iterate(self.centre, self.radius)

    def _is_worth_trying(self, proposal: Proposal) -> bool:
        centre = self.centre
        least = _LEAST_GAIN * abs(centre.f) if centre.violation <= self.oracle.tolerance else 0.0
        return proposal.predicted_reduction > least and proposal.step.length >= _LEAST_STEP * self._least_radius

    def _try(self, proposal: Proposal) -> float:
        """Evaluate the step, move if it gains, and adapt the radius. Idle workers sample around the trial."""
        d, length = proposal.step.d, proposal.step.length
        target = self.scaled.moved(self.centre.z, d)
        trial, *others = self.oracle.many([target, *self._around(target, _SAMPLE_ARM * length)])
        trial = self.retried(trial, d)
        self._model.add(trial)
        ratio = self._accept(trial, proposal)
        self._learn(others, move=True)
        if ratio > POOR:
            length = min(length, self.radius)
            self.radius = max(self.radius / 2, 2 * length if ratio > GOOD else length)
        elif trial.failed:
            self.met_edge = True
        else:
            self._shrink(length)
        return ratio

    def _accept(self, trial: Point, proposal: Proposal) -> float:
        """Move to the trial if it gains anything. Returns the ratio of the gain to the promise."""
        gain = self.merit.reduction(trial, self.centre)
        if not trial.failed:
            self._errors = np.abs(trial.outputs - proposal.outputs) / proposal.step.length**2
        if gain > 0:
            self.centre = trial
        return gain / proposal.predicted_reduction if proposal.predicted_reduction > 0 else 0.0

    def _shrink(self, length: float) -> None:
        if length > self.radius and not np.isclose(length, self.radius, rtol=1e-3, atol=0):
            self.radius *= _AFTER_UNIT_STEP
            return
        of_length, of_radius = _AFTER_NEW_POINT if self._refit_and_fill() else _AFTER_SOUND_MODEL
        self.radius = max(of_length * length, of_radius * self.radius)

    def _learn(self, points: list[Point], move: bool = False) -> None:
        for point in points:
            self._model.add(point)
            if move and self.merit.reduction(point, self.centre) > 0:
                self.centre = point

    def _around(self, z: Vector, arm: float) -> list[Vector]:
        """A point for each idle worker, where the gradients are least known."""
        if self.oracle.width == 1:
            return []
        _, directions = self._blind_spots()
        both_ways = np.concatenate((directions, -directions))[: self.oracle.width - 1]
        return [self.scaled.moved(z, arm * direction) for direction in both_ways]

    def _blind_spots(self) -> tuple[Vector, Matrix]:
        with one_thread:
            return self._model.blind_spots(self.oracle.space.movable)

    def _refit_and_fill(self) -> bool:
        with one_thread:
            self._model.fit(self.centre, self.radius)
        return self._fill_blind_spot()

    def _fill_blind_spot(self) -> bool:
        """Sample along the direction whose gradient is least known, if that is far worse than a stencil would leave."""
        doubts, directions = self._blind_spots()
        if doubts[0] < _BLIND:
            return False
        before = self.oracle.nfev
        ends = [self._ends(direction) for direction in directions[: self.oracle.width]]
        points = self.oracle.many([first for first, _ in ends])
        if points[0].failed:
            points[0] = self.oracle(ends[0][1])
        if self.oracle.nfev == before or points[0].failed:
            return False
        self._learn(points, move=True)
        return True

    def _ends(self, direction: Vector) -> tuple[Vector, Vector]:
        """Both ends of an arm: first the downhill one, unless the space cuts that much shorter."""
        scaled, z, arm = self.scaled, self.centre.z, direction * self.radius
        k = np.abs(arm).argmax()
        if scaled.space.integer[k]:
            arm[k] = np.copysign(max(abs(arm[k]), 1 / scaled.scale[k]), arm[k])
        if self._multipliers @ self._model.gradients @ arm > 0:
            arm = -arm
        downhill, uphill, along = scaled.moved(z, arm), scaled.moved(z, -arm), arm / scaled.scale
        has_room = (downhill - z) @ along > _ENOUGH_ROOM * (z - uphill) @ along
        return (downhill, uphill) if has_room else (uphill, downhill)

    def _propose(self) -> Proposal | None:
        planes = self._fit()
        problem = Subproblem(planes, self.hessian, self.scaled.region(self.centre.z, self.radius))
        step = whole_step(problem, self.scaled)
        if step is None:
            return None
        self._calibrate(step, planes)
        if np.count_nonzero(step.multipliers) > 1:
            corrected = problem.corrected(step.d, self._shift(step), _MOST_CORRECTION)
            step.d = step.d if corrected is None else corrected
        return self._with_promise(step)

    def _fit(self) -> Planes:
        oracle, model, centre, count = self.oracle, self._model, self.centre, self.centre.count
        if self.scaled.distance(centre.z) > _STALE_FRAME:
            self.scaled = Scaled(oracle.space, centre.z)
            model.rescale(self.scaled.scale)
        model.fit(centre, self.radius)
        lengths = lengths_of(model.gradients)
        self.merit.normalise(lengths[count:])
        self.hessian = self._lagrangian_hessian()
        sides = oracle.c_lower, oracle.c_upper
        return Planes(centre.outputs, model.gradients, lengths, count, *sides, self.merit.importance)

    def _calibrate(self, step: Step, planes: Planes) -> None:
        count, gradient = planes.count, planes.lengths[self.centre.pieces.argmax()]
        known = count if step.shortfall else len(planes.values)  # relaxed constraints have no multipliers
        self._multipliers = np.concatenate((step.multipliers[:known], self._multipliers[known:]))
        self.merit.calibrate(self._multipliers[count:], gradient, bool(step.shortfall))

    def _lagrangian_hessian(self) -> Matrix:
        model, n = self._model, self.oracle.space.n
        hessian = (self._multipliers @ model.hessians.reshape(-1, n * n)).reshape(n, n)
        if is_convex(hessian):
            return hessian
        normals = active_normals(model.gradients, self._multipliers, self.centre.count)
        if self.proposal:
            step = self.proposal.step
            on_box = np.isclose(np.abs(step.d), step.length, rtol=1e-3, atol=0)
            normals = np.concatenate((normals, np.eye(n)[(step.duals[:n] != 0) & ~on_box]))
        return convexified(hessian, normals)

    def _shift(self, step: Step) -> Vector:
        """What the models' curvature adds along the step; and a margin inside the constraints that must not break."""
        shift, count = 0.5 * (self._model.hessians @ step.d) @ step.d, self.centre.count
        if self._kept_inside.any():
            margins = _MARGIN * self._errors[count:] * step.length**2 * np.sign(step.multipliers[count:])
            shift[count:] += np.where(self._kept_inside, margins, 0.0)
        return shift

    def _with_promise(self, step: Step) -> Proposal:
        """Shorten the step while the full quadratic models see no gain in it."""
        centre, model, count = self.centre, self._model, self.centre.count
        jumps = self.scaled.has_integers and step.d[self.oracle.space.integer].any()
        for attempts_left in reversed(range(1 if jumps else _ATTEMPTS)):
            predicted = centre.outputs + (model.gradients + 0.5 * model.hessians @ step.d) @ step.d
            promise = self.merit.predicted_reduction(centre, predicted[:count].max(), predicted[count:])
            if promise > 0 or not attempts_left:
                break
            step.d = _SHORTENING * step.d
        return Proposal(centre, self.scaled, step, self._multipliers, predicted, promise)
