"""Models from narrow stencils: a plane per smooth output under one BFGS matrix, and pieces for outputs with kinks."""

from __future__ import annotations

import numpy as np

from dfo_core.arrays import Matrix, Vector
from dfo_core.reduction.oracle import Oracle, Point
from dfo_core.sqp.acceptance import Acceptance
from dfo_core.sqp.convexity import active_normals, convexified, is_convex
from dfo_core.sqp.curvature import bfgs
from dfo_core.sqp.proposal import Proposal
from dfo_core.sqp.scaled import Region, Scaled
from dfo_core.sqp.subproblem import Planes, QpStep, Subproblem, lengths_of
from dfo_core.surrogate.bundle import Kinks

_MOST_KINKED = 20  # outputs; each brings up to 2n planes into every subproblem
_LARGE, _MANY_VARIABLES = 3000, 30  # gradients in all, and variables; from here on we can afford one subproblem a step
_BLUR, _SHORTEST_SECANT = 30, 10  # in stencil widths: a shorter step shows the gradients' errors, not their change
_SMOOTH_SHARE = 0.003  # of the objective's gradient: the curvature that is left when a kink is taken out of the Hessian
_MOST_BEND, _MOST_CORRECTION = 0.3, 0.7  # how far a correction may change a step: predicted, and measured by a trial
_OVERSHOOT = 1.2  # a correction aims a little inside an unrelaxable constraint


class GradientModel:
    """`hessian` is a guess until the first step has shown the size of the curvature."""

    def __init__(
        self,
        oracle: Oracle,
        scaled: Scaled,
        width: float,
        centre: Point,
        gradients: Matrix,
        hessian: Matrix,
    ) -> None:
        self._oracle, self._scaled, self._width = oracle, scaled, width
        self.centre, self.jacobian = centre, gradients
        self._hessian, self._trusted = hessian, False
        self.kinks: dict[int, Kinks] = {}

    @property
    def has_too_many_kinks(self) -> bool:
        return any(kinks.is_overrun for kinks in self.kinks.values())

    def track(self, output: int, sign: float) -> bool:
        """Model an output by its pieces from now on; returns whether that is new."""
        if output in self.kinks or len(self.kinks) >= _MOST_KINKED:
            return False
        identity, lengths = np.eye(len(self.centre.z)), lengths_of(self.jacobian)
        self.kinks[output] = Kinks(sign, lengths[output] * identity, _BLUR * self._width, 2 ** len(self.kinks))
        self.kinks[output].add(self.centre.z / self._scaled.scale, self.centre.outputs[output], self.jacobian[output])
        self._hessian = _SMOOTH_SHARE * lengths[self.centre.pieces.argmax()] * identity
        return True

    def observe(self, point: Point, gradients: Matrix) -> None:
        for output, kinks in self.kinks.items():
            kinks.add(point.z / self._scaled.scale, point.outputs[output], gradients[output])

    def move(self, point: Point, gradients: Matrix, proposal: Proposal) -> None:
        step = (point.z - self.centre.z) / self._scaled.scale
        smooth = proposal.multipliers.copy()
        smooth[list(self.kinks)] = 0.0
        change = smooth @ (gradients - self.jacobian)
        if np.abs(step).max() > _SHORTEST_SECANT * self._width and not proposal.step.shortfall:
            if not self._trusted and step @ change > 0:
                self._hessian = np.eye(len(step)) * (step @ change / (step @ step))
            self._hessian, self._trusted = bfgs(self._hessian, step, change), True
        self.centre, self.jacobian = point, gradients

    def propose(self, merit: Acceptance, region: Region) -> Proposal | None:
        centre, count = self.centre, self.centre.count
        planes, lengths = self._planes(merit)
        hessian = self._lagrangian_hessian(planes, region) if self.kinks else self._hessian
        self._problem = problem = Subproblem(planes, hessian, region)
        step = problem.solve(region.low, region.high)
        if step is None:
            return None
        multipliers = np.add.reduceat(step.multipliers, self._starts)
        known = np.zeros(len(centre.c)) if step.shortfall else multipliers[count:]  # relaxed constraints have none
        merit.calibrate(known, lengths[centre.pieces.argmax()], bool(step.shortfall))
        reached = self._by_output(planes.values + planes.gradients @ step.d)
        curvature = 0.0 if centre.violation > self._oracle.tolerance else 0.5 * step.d @ hessian @ step.d
        reduction = merit.predicted_reduction(centre, reached[:count].max() + curvature, reached[count:])
        self._bends = np.zeros(len(planes.values))
        for output, kinks in self.kinks.items():
            self._bends[self._span(output)] = kinks.bends(step.d)
        self._weigh(step)
        if self.kinks and not _is_large(planes):
            corrected = problem.corrected(step.d, self._bends, _MOST_BEND)
            step.d = step.d if corrected is None else corrected
        outputs = self._by_output(planes.values + planes.gradients @ step.d + self._bends)
        return Proposal(centre, self._scaled, step, multipliers, outputs, reduction)

    def corrected(self, proposal: Proposal, trial: Point) -> Vector | None:
        """The latest step again, allowing for how its trial missed the prediction."""
        miss = trial.outputs - proposal.outputs
        miss[trial.count :] *= np.where(self._oracle.unrelaxable, _OVERSHOOT, 1.0)
        return self._problem.corrected(proposal.step.d, self._bends + miss[self._owner], _MOST_CORRECTION)

    def _planes(self, merit: Acceptance) -> tuple[Planes, Vector]:
        """The planes of all outputs in their order, and each output's steepest gradient."""
        centre, count, oracle = self.centre, self.centre.count, self._oracle
        self._counts = counts = np.ones(len(centre.outputs), int)
        counts[list(self.kinks)] = [len(kinks) for kinks in self.kinks.values()]
        self._owner, self._starts = np.repeat(np.arange(len(counts)), counts), counts.cumsum() - counts
        values, gradients = centre.outputs[self._owner], self.jacobian[self._owner]
        lower, upper = (
            np.concatenate((np.zeros(count), side))[self._owner] for side in (oracle.c_lower, oracle.c_upper)
        )
        for output, kinks in self.kinks.items():
            span = self._span(output)
            values[span], gradients[span] = kinks.planes(centre.z / self._scaled.scale, centre.outputs[output])
            (lower if kinks.sign > 0 else upper)[span] = -kinks.sign * np.inf  # a piece may lie far on the other side
        lengths, pieces = lengths_of(gradients), int(counts[:count].sum())
        steepest = np.maximum.reduceat(lengths, self._starts)
        merit.normalise(steepest[count:])
        importance = merit.importance[self._owner[pieces:] - count]
        return Planes(values, gradients, lengths, pieces, lower[pieces:], upper[pieces:], importance), steepest

    def _lagrangian_hessian(self, planes: Planes, region: Region) -> Matrix:
        """Which pieces count is known from a first solve; or, where solves are dear, from the previous step."""
        normals = planes.gradients[:0]
        if not _is_large(planes):
            objective = (kinks.latest_hessian() for output, kinks in self.kinks.items() if output < self.centre.count)
            guess = _convex(sum(objective, self._hessian), normals)
            step = Subproblem(planes, guess, region).solve(region.low, region.high)
            if step is None:
                return guess
            self._weigh(step)
            normals = active_normals(planes.gradients, step.multipliers, planes.count)
        return _convex(sum((kinks.weighted_hessian() for kinks in self.kinks.values()), self._hessian), normals)

    def _weigh(self, step: QpStep) -> None:
        for output, kinks in self.kinks.items():
            kinks.weigh(step.multipliers[self._span(output)])

    def _span(self, output: int) -> slice:
        return slice(self._starts[output], self._starts[output] + self._counts[output])

    def _by_output(self, values: Vector) -> Vector:
        outputs = values[self._starts]
        for output, kinks in self.kinks.items():
            outputs[output] = kinks.sign * (kinks.sign * values[self._span(output)]).max()
        return outputs


def _is_large(planes: Planes) -> bool:
    return planes.gradients.size > _LARGE and planes.gradients.shape[1] > _MANY_VARIABLES


def _convex(hessian: Matrix, normals: Matrix) -> Matrix:
    return hessian if is_convex(hessian) else convexified(hessian, normals)
