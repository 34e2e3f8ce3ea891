"""Newton's method on measured curvature. It is dear, but it tells an optimum from the floor of a narrow valley."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from dfo_core.arrays import Matrix, Vector
from dfo_core.blas import one_thread
from dfo_core.engines.engine import Engine
from dfo_core.models.hessian import Arms, Curvature, free_directions, measure
from dfo_core.models.noise import Precision
from dfo_core.models.tangents import Tangents
from dfo_core.reduction.oracle import Oracle, Point
from dfo_core.reduction.stencil import gradients_at
from dfo_core.search.run import Iterate
from dfo_core.sqp.merit import Merit
from dfo_core.sqp.proposal import Proposal
from dfo_core.sqp.scaled import Scaled
from dfo_core.sqp.subproblem import Planes, lengths_of
from dfo_core.steps.whitened import whitened_step

_FIRST_RADIUS, _LARGEST_RADIUS = 0.1, 1.0
_SMALLEST_RADIUS = 1e-4  # a quadratic that fails within this is no model of the function
_RISES = 3  # steps that may go uphill before one has to pay for them, as in the watchdog technique
_ENOUGH = 0.01  # of the first step's promise
_GROWTH, _SHRINKING = 2.5, 0.25  # of the radius, from the length of the first step
_WELL_CONDITIONED = 1e-3  # the least ratio of eigenvalues that a first measurement resolves
_NOISY_LOOKS = 3  # further measurements; under noise each turns the directions only part of the way
_PATIENCE = 4  # eight measurements without a real fall, each of about (n + 3) / 2 stencils
_NEGLIGIBLE = 0.1  # a promise, as a share of the least gain that counts as progress


class Newton(Engine):
    """A straight step leaves a curved valley and rises, and the next one comes back far lower. So it may rise."""

    def __init__(
        self, oracle: Oracle, tangents: Tangents, first: Proposal, precision: Precision, least_gain: float
    ) -> None:
        super().__init__(oracle, Merit(oracle), tangents.centre, _FIRST_RADIUS)
        self.scaled, self._tangents, self._multipliers = tangents.scaled, tangents, first.multipliers
        self._precision, self._least_gain = precision, least_gain
        self._curvature: Curvature | None = None
        self._arms = Arms.under_noise(precision.width, least_gain) if precision.is_noisy else Arms()
        self._looks = _NOISY_LOOKS if precision.is_noisy else 1

    def run(self) -> Iterator[Iterate]:
        while self.radius > _SMALLEST_RADIUS and not self.is_crawling(_PATIENCE * (self.oracle.space.n + 3)):
            first = self._propose(self.centre)
            for _ in range(self._looks):
                if first and self._is_negligible(first) and self._needs_second_look():
                    first = self._propose(self.centre)
            if first is None:
                return
            if self._is_negligible(first):
                self.converged = True
                self.at(first.step.d)  # one evaluation for the last digits
                return
            reached = self._watched(first)
            if reached is None:
                self.radius = _SHRINKING * min(first.step.length, self.radius)
            else:
                self.centre = reached
                self.radius = min(max(self.radius, _GROWTH * first.step.length), _LARGEST_RADIUS)
            yield Iterate(self.centre, first.step.length)

    def _watched(self, first: Proposal) -> Point | None:
        """The first point on a path of Newton steps that is clearly better than the centre."""
        proposal: Proposal | None = first
        kept, lowest = (self.scaled, self._curvature, self._multipliers), -np.inf
        for rises_left in reversed(range(_RISES + 1)):
            assert proposal is not None
            trial = self.oracle(proposal.scaled.moved(proposal.centre.z, proposal.step.d))
            gain = self.merit.reduction(trial, self.centre)
            if gain > _ENOUGH * first.predicted_reduction:
                return trial
            if gain <= lowest or not rises_left:
                break
            proposal, lowest = self._propose(trial), gain
            if proposal is None:
                break
        self.scaled, self._curvature, self._multipliers = kept
        return None

    def _is_negligible(self, proposal: Proposal) -> bool:
        if self.centre.violation > self.oracle.tolerance:
            return False
        least = max(_NEGLIGIBLE * self._least_gain, self._precision.gain * abs(self.centre.f))
        assert self._curvature is not None
        is_short = proposal.step.length <= self._precision.step and not self._curvature.is_indefinite
        return is_short or proposal.predicted_reduction <= least

    def _needs_second_look(self) -> bool:
        assert self._curvature is not None
        values = np.abs(self._curvature.values)
        is_first = self.centre is self._tangents.centre and self.radius == _FIRST_RADIUS
        return is_first and values.min(initial=np.inf) < _WELL_CONDITIONED * values.max(initial=0.0)

    def _propose(self, point: Point) -> Proposal | None:
        oracle, count = self.oracle, point.count
        if self.scaled.distance(point.z) > _LARGEST_RADIUS:
            self.scaled = Scaled(oracle.space, point.z)
        tangents = self._tangents if point is self._tangents.centre else self._tangents_at(point)
        basis = free_directions(tangents.normals(self._multipliers))
        curvature = self._measure(point, basis)
        if curvature is None:
            return None
        self._curvature, along = curvature, curvature.directions
        gradients = tangents.gradients + (curvature.gradients - tangents.gradients @ along) @ along.T
        self.gradients, lengths = gradients, lengths_of(gradients)
        self.merit.normalise(lengths[count:])
        planes = Planes(point.outputs, gradients, lengths, count, oracle.c_lower, oracle.c_upper, self.merit.importance)
        with one_thread:
            directions, values = self._convex(curvature, gradients, lengths[point.pieces.argmax()])
            region = self.scaled.region(point.z, self.radius, move_integers=False)
            step = whitened_step(planes, directions, values, region)
        if step is None or step.shortfall:
            return None
        self._multipliers = step.multipliers
        self.merit.calibrate(step.multipliers[count:], lengths[point.pieces.argmax()], restoring=False)
        predicted = point.outputs + gradients @ step.d
        promise = self.merit.predicted_reduction(point, predicted[:count].max(), predicted[count:])
        return Proposal(point, self.scaled, step, step.multipliers, predicted, promise)

    def _measure(self, point: Point, basis: Matrix) -> Curvature | None:
        """Near a minimum, a strong negative curvature is noise on arms that are too short, and so are the gradients."""
        earlier = self._curvature
        while True:
            curvature = measure(self.oracle, self.scaled, point, basis, self._multipliers, earlier, self._arms)
            is_lost = curvature is not None and (curvature.is_indefinite or curvature.is_blank)
            longer = self._arms.longer(point.f) if is_lost else None
            if longer is None:
                return curvature
            self._arms, self._looks = longer, _NOISY_LOOKS

    def _convex(self, curvature: Curvature, gradients: Matrix, steepness: float) -> tuple[Matrix, Vector]:
        """Positive curvatures for all continuous directions, each large enough to keep its step within the radius."""
        integers = np.eye(len(self.scaled.scale))[self.oracle.space.integer]
        across = free_directions(np.concatenate((curvature.directions.T, integers)))
        least = self._least_gain / self.radius**2 + np.finfo(float).tiny
        along = np.maximum(np.abs(curvature.values), np.abs(self._multipliers @ curvature.gradients) / self.radius)
        values = np.concatenate((along, np.full(across.shape[1], steepness / self.radius)))
        return np.c_[curvature.directions, across], np.maximum(values, least)

    def _tangents_at(self, point: Point) -> Tangents:
        """Where nothing is active, the measurement of the curvature gives all the gradients."""
        oracle, near = self.oracle, self._precision.near
        tangents = Tangents(oracle, self.scaled, point, np.zeros_like(self._tangents.gradients), near)
        if len(tangents.normals(self._multipliers)) == oracle.space.integer.sum():
            return tangents
        widths, continuous = self.scaled.widths(self._precision.width), np.flatnonzero(~oracle.space.integer)
        return Tangents(
            oracle, self.scaled, point, gradients_at(oracle, point, widths, continuous) * self.scaled.scale, near
        )
