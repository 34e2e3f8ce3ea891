"""Steps on gradients from narrow stencils. They cost n evaluations each, and can finish exactly and follow kinks."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from dfo_core.arrays import Matrix
from dfo_core.blas import one_thread
from dfo_core.engines.engine import Engine
from dfo_core.models.noise import Precision
from dfo_core.reduction.oracle import Oracle, Point
from dfo_core.reduction.stencil import gradients_at, stencil_targets
from dfo_core.search.run import Iterate
from dfo_core.sqp.merit import Merit
from dfo_core.sqp.proposal import Proposal
from dfo_core.surrogate.quasi_newton import GradientModel

# Gains, as shares of the promise
_ENOUGH, _GOOD = 0.05, 0.5  # to accept a step, and to lengthen the radius
_EXTEND_HELD, _EXTEND_FREE = 0.6, 1.3  # to try further: a step that the radius held back, and one that it did not
_WILD = 5.0  # a loss so large is due to the step's length, and the gradients at its end would teach nothing
_COSTLY = 0.3  # an output that loses this much on its own is to blame for the failure

# The radius
_HELD = 0.9  # a step of this share of it is held back by it
_NEW_PIECES, _KNOWN_PIECE = 0.6, 0.5  # its factor after n null steps that meet new pieces, and after one that does not
_STEEPEST_FALL = 0.3  # its least factor after a null step
_LEAST_FACTOR, _MOST_FACTOR = 0.1, 0.5  # the usual safeguards of a backtracking step
_SHORTEST, _LONGEST = 1e-5, 1e6  # multiples of a step at which backtracking and extending give up

# Ending, or handing over
_BELOW_TOLERANCE = 0.1  # of the step tolerance; a radius or a step below that is over
_FARTHEST = 10.0  # beyond this distance the scaled's units are out of date
_PATIENCE = 25  # stencils without a real fall, and n more because kinks may take n null steps
_AT_AN_EDGE = 2  # steps in a row that fail for good

_KINK_ORDER = 1.6  # between 1, for a kink, and 2
_SLOPE_FLOOR, _TRACE_FLOOR = 1e-3, 1e-8  # shares that are added to an inherited Hessian, to make it definite
_FINER_STEP = 1e-3  # of the step tolerance, for a valley: BFGS takes short steps there until it has learnt the shape


class QuasiNewton(Engine):
    """The integers stay as they are. A run that has ended can be resumed with a finer `precision`."""

    move_integers, tracks_kinks = False, True

    def __init__(
        self,
        oracle: Oracle,
        merit: Merit,
        centre: Point,
        radius: float,
        precision: Precision,
        curvature: Matrix | float = 1.0,
    ) -> None:
        """`curvature` is the Lagrangian's Hessian; or a factor on the guess, whose first step has the radius."""
        super().__init__(oracle, merit, centre, radius)
        self.precision, self.stops_at_edge = precision, False
        self._widths, self._continuous = self.scaled.widths(precision.width), np.flatnonzero(~oracle.space.integer)
        gradients, identity = self._gradients(centre), np.eye(oracle.space.n)
        steepness = np.linalg.norm(gradients[centre.pieces.argmax()]) + 1e-30
        if isinstance(curvature, np.ndarray):
            floor = _SLOPE_FLOOR * steepness + _TRACE_FLOOR * curvature.trace() / len(identity)
            hessian, trusted = curvature + identity * floor, True
        else:
            hessian, trusted = identity * (curvature * steepness / radius), False
        self.model = GradientModel(oracle, self.scaled, precision.width, centre, gradients, hessian, trusted)
        self._shrank_unseen, self._failures = False, 0

    def run(self) -> Iterator[Iterate]:
        """It yields with a fresh proposal, so that the caller may merit whether that is worth its cost."""
        while self.radius > _BELOW_TOLERANCE * self.precision.step and not self._should_hand_over():
            with one_thread:
                region = self.scaled.region(self.centre.z, self.radius, self.move_integers)
                self.proposal = proposal = self.model.propose(self.merit, region)
            if proposal is None or self.is_crawling(_PATIENCE + self.oracle.space.n):
                return
            if self._is_negligible(proposal):
                self.converged = proposal.step.length < _HELD * self.radius
                return
            yield Iterate(self.centre, self.radius)
            self._advance(proposal)

    @property
    def has_left_its_frame(self) -> bool:
        return self.scaled.distance(self.centre.z) >= _FARTHEST

    def _should_hand_over(self) -> bool:
        return self.has_left_its_frame or self.model.has_too_many_kinks or (self.met_edge and self.stops_at_edge)

    def _is_negligible(self, proposal: Proposal) -> bool:
        """An infeasible point goes on for as long as its step, beyond rounding, brings it any nearer."""
        length, precision = proposal.step.length, self.precision
        if self.centre.violation > self.oracle.tolerance:
            return length < 1e-15 or proposal.step.shortfall > (1 - 1e-9) * self.merit.distance(self.centre.c)
        return length <= precision.step or proposal.predicted_reduction <= precision.gain * abs(self.centre.f)

    def _gradients(self, point: Point) -> Matrix:
        return gradients_at(self.oracle, point, self._widths, self._continuous) * self.scaled.scale

    def _learn_from(self, trial: Point, gain: float, proposal: Proposal) -> None:
        """Take the gradients at the trial, and move there if that is a gain."""
        gradients = self._gradients(trial)
        self.model.observe(trial, gradients)
        if gain > 0:
            self.model.move(trial, gradients, proposal)
            self.centre = trial

    def _advance(self, proposal: Proposal) -> None:
        trial, gain = self._trial(proposal)
        length, promise = proposal.step.length, proposal.predicted_reduction
        self._failures = self._failures + 1 if trial.failed else 0
        self.met_edge = self._failures >= _AT_AN_EDGE
        if gain > 0 and gain >= _ENOUGH * promise:
            if gain > (_EXTEND_HELD if length > _HELD * self.radius else _EXTEND_FREE) * promise:
                trial, length = self._extended(trial, proposal)
            self.radius = max(self.radius / 2, 2 * length if gain > _GOOD * promise else length)
            self._learn_from(trial, gain, proposal)
        elif (self.model.kinks or self.move_integers) and not trial.failed:
            self._null_step(trial, gain, proposal)
        elif self.move_integers:
            self.radius /= 2
        else:
            self._backtrack(trial, gain, proposal)

    def _trial(self, proposal: Proposal) -> tuple[Point, float]:
        """The end of the step, or of its second-order correction if only that succeeds."""
        d, enough = proposal.step.d, 2 * _ENOUGH * proposal.predicted_reduction
        target = self.scaled.moved(self.centre.z, d)
        likely = stencil_targets(self.oracle, target, self._widths, self._continuous)
        trial = self.retried(self.oracle(target, likely), d)
        gain = self.merit.reduction(trial, self.centre)
        if gain >= enough or trial.failed or len(trial.outputs) == 1:
            return trial, gain
        corrected = self.model.corrected(proposal, trial)
        second = trial if corrected is None else self.at(corrected)
        second_gain = self.merit.reduction(second, self.centre)
        return (second, second_gain) if second_gain >= enough else (trial, gain)

    def _extended(self, trial: Point, proposal: Proposal) -> tuple[Point, float]:
        """Double the step while that gains: a trial costs far less than a stencil."""
        share = 1.0
        while not (self.centre.violation or trial.violation) and share < _LONGEST:
            further = self.at(2 * share * proposal.step.d)
            if further.violation or self.merit.reduction(further, trial) <= 0:
                break
            trial, share = further, 2 * share
        return trial, share * proposal.step.length

    def _null_step(self, trial: Point, gain: float, proposal: Proposal) -> None:
        """Learn the piece that spoilt the step. A trial that is wildly off gets a shorter one first."""
        length = proposal.step.length
        self._shrank_unseen = gain < -_WILD * proposal.predicted_reduction and not self._shrank_unseen
        if self._shrank_unseen:
            self.radius = _STEEPEST_FALL * length
            return
        self._learn_from(trial, gain, proposal)
        # A new piece explains the failure, and up to n of them may meet here. A known one means a poor model.
        met_new = any(kinks.latest_was_new for kinks in self.model.kinks.values())
        factor = _NEW_PIECES ** (1 / len(trial.z)) if met_new else _KNOWN_PIECE
        self.radius = max(factor * min(length, self.radius), _STEEPEST_FALL * self.radius)

    def _backtrack(self, trial: Point, gain: float, proposal: Proposal) -> None:
        """Shorten the step to the minimum of a parabola, until it gains enough or shows a kink."""
        share, length, promise = 1.0, proposal.step.length, proposal.predicted_reduction
        found_kink = False
        while not (found_kink or (gain > 0 and gain >= _ENOUGH * share * promise)):
            outer, lost = trial, share * promise - gain
            factor = 0.5 * share * promise / lost if 0 < lost < math.inf else _MOST_FACTOR
            factor = min(max(factor, _LEAST_FACTOR), _MOST_FACTOR)
            share *= factor
            too_short = share * length < _BELOW_TOLERANCE * self.precision.step and not self.centre.violation
            if too_short or share < _SHORTEST:
                self.radius, self.met_edge = 0.0, trial.failed
                return
            trial = self.at(share * proposal.step.d)
            gain = self.merit.reduction(trial, self.centre)
            if self.tracks_kinks and not (trial.failed or outer.failed):
                found_kink = self._track_kinks(outer, trial, share, factor, proposal)
        self.radius = max(2 * share * length, _LEAST_FACTOR * self.radius) if gain > 0 else length
        self._learn_from(trial, gain, proposal)

    def _track_kinks(self, outer: Point, inner: Point, share: float, factor: float, proposal: Proposal) -> bool:
        """An output that leaves its tangent in proportion to the step, not to its square, has a kink close by.

        `inner` lies at `share` of the step, which is `factor` times as far as `outer`.
        """
        oracle, centre = self.oracle, self.centre
        tangent = share * self.model.gradients @ proposal.step.d
        near, far = inner.outputs - centre.outputs - tangent, outer.outputs - centre.outputs - tangent / factor
        broken_side = np.sign(inner.c - np.clip(inner.c, oracle.c_lower, oracle.c_upper))
        of_constraints = np.where(oracle.c_lower < oracle.c_upper, self.merit.weights() * broken_side, 0.0)
        prices = np.concatenate((np.where(inner.pieces == inner.f, 1.0, 0.0), of_constraints))
        rounding = 1e-12 * np.abs(prices * centre.outputs)
        costly = prices * near > np.maximum(_COSTLY * share * proposal.predicted_reduction, rounding)
        kinked = np.flatnonzero(costly & (near / far > factor**_KINK_ORDER)).tolist()
        newly_tracked = [self.model.track(output, np.sign(prices[output])) for output in kinked]
        return any(newly_tracked)


class AveragingNewton(QuasiNewton):
    """For a sum of many small kinks, which plain BFGS reads as curvature."""

    tracks_kinks = False


class CentralNewton(AveragingNewton):
    """For a narrow valley, where the error of a forward difference across it swamps the gradient along it."""

    def __init__(self, oracle: Oracle, merit: Merit, centre: Point, radius: float, precision: Precision) -> None:
        super().__init__(oracle, merit, centre, radius, precision._replace(step=_FINER_STEP * precision.step))

    def _gradients(self, point: Point) -> Matrix:
        backward = gradients_at(self.oracle, point, -self._widths, self._continuous) * self.scaled.scale
        return (super()._gradients(point) + backward) / 2
