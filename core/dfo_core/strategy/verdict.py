"""Whether a point is a local optimum. The tests read values only, whichever engine has found the point."""

from __future__ import annotations

from collections.abc import Generator
from dataclasses import dataclass, field

import numpy as np

from dfo_core.arrays import Mask, Matrix
from dfo_core.engines.newton import Newton
from dfo_core.engines.poll import Poll
from dfo_core.engines.sampling import Sampling
from dfo_core.models.hessian import free_directions
from dfo_core.models.noise import Noise, Precision
from dfo_core.models.shape import Shape, jump_nearby, shape_along
from dfo_core.models.tangents import REACH, RESOLUTION, Steepest, Tangents
from dfo_core.reduction.oracle import Oracle, Point
from dfo_core.reduction.stencil import gradients_at, stencil
from dfo_core.search.run import Iterate
from dfo_core.specialists.quasi_newton import CentralNewton
from dfo_core.sqp.merit import Merit
from dfo_core.sqp.proposal import Proposal
from dfo_core.sqp.scaled import Scaled
from dfo_core.strategy.progress import Progress

_RESOLUTION_OF_BEND = 1e-5  # of a rate, relative to how much a forward and a backward difference disagree
_STEEP = 10.0  # times the size of f, per unit: a probe then changes the third digit of f
_CLEAR_GAIN = 1e-2  # of |f|; the penalty is not exact at a distance, so a smaller gain there proves nothing
_NO_LUCK = 5.0  # least gains; under noise, the best of a few dozen trials gains two by chance
_CERTAIN = 50.0  # least gains; the constraints' noise adds to that of the merit
_JUMP, _SCANS = 10.0, 2  # the least jump that counts, in least gains; and the lines searched for one if in doubt
_HESSIAN_STENCILS, _SHARE_OF_SPENT = 7, 0.5  # what a Hessian may cost: a search that was long suggests a valley

_LEAD_NOT_FOLLOWED = "Short steps from this point still lead down, but no search could follow them."
_RAVINE = "The point lies in a steep valley with kinks, whose floor may still fall."
_ISOLATED = "Every point around this one failed, so it could not be tested."


@dataclass
class Finding:
    point: Point  # where the tests ended
    shape: Shape
    stationary: bool = False  # shown to be so; otherwise only further searches can tell
    lead: Point | None = None  # a point close by with a lower merit, which may be infeasible
    proposal: Proposal | None = None  # with the multipliers
    doubt: str = ""  # why it is no success even if no further search beats it
    # What the wide steps have shown
    afar: Point | None = None  # a point in another basin with a lower merit
    jump: float = 0.0  # the height of one
    is_rough: bool = False  # with jumps, stairs or heavy noise
    on_plateau: bool = False
    idle: Mask = field(default_factory=lambda: np.zeros(0, bool))  # the variables without any effect


class Verdict:
    """The tests may find a better point. The caller learns that from the oracle."""

    def __init__(
        self, oracle: Oracle, progress: Progress, precision: Precision, noise: Noise, random: np.random.Generator
    ) -> None:
        self._oracle, self._progress, self._precision, self._random = oracle, progress, precision, random
        self._noise, self._continuous = noise, np.flatnonzero(~oracle.space.integer)

    def on(self, point: Point, scaled: Scaled, thorough: bool) -> Generator[Iterate, None, Finding]:
        """In the `scaled` of the descent's last stencil, half of the central differences are paid for already.

        Unless `thorough`, a lead ends the tests at once.
        """
        oracle, without_slope = self._oracle, np.zeros(len(point.z), bool)
        feasible = point.violation <= oracle.tolerance
        arms = stencil(oracle, point, scaled.widths(self._precision.width), self._continuous) if feasible else []
        if not feasible:
            finding = Finding(point, Shape.INFEASIBLE)
        elif not arms:
            finding = Finding(point, Shape.SMOOTH, stationary=True)
        elif any(arm.failed for arm in arms):
            finding = Finding(point, Shape.EDGE, doubt=_ISOLATED if all(arm.failed for arm in arms) else "")
        elif self._precision.is_noisy:
            without_slope = np.abs(self._gradients(point, scaled))[: point.count].sum(axis=0) == 0
            finding = yield from self._under_noise(point, scaled)
        else:
            forward, backward = self._gradients(point, scaled), self._gradients(point, scaled, -1.0)
            without_slope = (np.abs(forward) + np.abs(backward))[: point.count].sum(axis=0) == 0
            finding = yield from self._stationarity(point, scaled, forward, backward)
        if len(self._continuous) and (thorough or finding.lead is None):
            self._look_further(finding, without_slope)
        yield Iterate(finding.point, self._precision.step)
        return finding

    def _stationarity(
        self, point: Point, scaled: Scaled, forward: Matrix, backward: Matrix
    ) -> Generator[Iterate, None, Finding]:
        """First by gradients. If they still lead down, curvature or a kink has to explain why no step succeeds."""
        tangents = Tangents(self._oracle, scaled, point, (forward + backward) / 2, self._precision.near)
        steepest = tangents.steepest()
        if steepest is None:
            return Finding(point, Shape.KINK)
        bend = float(np.linalg.norm(steepest.proposal.multipliers @ (forward - backward)))
        resolution = max(RESOLUTION * steepest.gradient, _RESOLUTION_OF_BEND * bend)
        if steepest.rate <= max(self._progress.least_gain(point) / REACH, resolution):
            return Finding(point, Shape.SMOOTH, stationary=True, proposal=steepest.proposal)
        shape = shape_along(self._oracle, tangents, steepest)
        if shape is Shape.SMOOTH:
            engine = self._second_order(tangents, steepest)
            yield from engine.run()
            if self._noise.scatter and self._progress.in_merit(engine.centre, point):
                return Finding(point, shape, lead=engine.centre)  # the noise may be far smaller down there
            if engine.converged:
                return Finding(engine.centre, shape, stationary=True, proposal=self._multipliers_of(engine))
            if self._progress.in_merit(engine.centre, point):
                return Finding(point, shape, lead=engine.centre, doubt=_LEAD_NOT_FOLLOWED)
        if shape in (Shape.SMOOTH, Shape.KINK):
            return (yield from self._at_kink(tangents))
        return Finding(point, shape)

    def _under_noise(self, point: Point, scaled: Scaled) -> Generator[Iterate, None, Finding]:
        """Nothing shows stationarity here. But curvature on long arms can show that a narrow valley still falls."""
        tangents = Tangents(self._oracle, scaled, point, self._gradients(point, scaled), self._precision.near)
        steepest = None if self._noise.is_heavy else tangents.steepest()
        engine = steepest and self._second_order(tangents, steepest)
        if isinstance(engine, Newton):
            yield from engine.run()
            gain, least = self._progress.merit.reduction(engine.centre, point), self._progress.least_gain(point)
            if gain > _NO_LUCK * least:
                doubt = _LEAD_NOT_FOLLOWED if gain > _CERTAIN * least else ""
                return Finding(point, Shape.NOISE, lead=engine.centre, doubt=doubt)
        return Finding(point, Shape.NOISE, proposal=steepest.proposal if steepest else None)

    def _second_order(self, tangents: Tangents, steepest: Steepest) -> Newton | CentralNewton:
        oracle, point = self._oracle, tangents.centre
        free = free_directions(tangents.normals(steepest.proposal.multipliers)).shape[1]
        affordable = max(_HESSIAN_STENCILS * (oracle.space.n + 1), _SHARE_OF_SPENT * oracle.nfev)
        if free * (free + 3) / 2 > affordable:
            return CentralNewton(oracle, Merit(oracle), point, REACH, self._precision)
        return Newton(oracle, tangents, steepest.proposal, self._precision, self._progress.least_gain(point))

    def _multipliers_of(self, engine: Newton | CentralNewton) -> Proposal | None:
        gradients = engine.gradients if isinstance(engine, Newton) else engine.model.gradients
        steepest = Tangents(self._oracle, engine.scaled, engine.centre, gradients, self._precision.near).steepest()
        return steepest.proposal if steepest else None

    def _at_kink(self, tangents: Tangents) -> Generator[Iterate, None, Finding]:
        """Where f is steep, it changes too much within a probe's length for those gradients to stand for the point."""
        point, near = tangents.centre, self._precision.near
        sampling = Sampling(self._oracle, self._progress.merit, self._progress.least_gain(point), near, self._random)
        yield from sampling.around(tangents, self._precision.width)
        gradient = sampling.steepness
        steep = gradient > _STEEP * self._oracle.archive.size_of(point.f) and abs(point.f) > near * gradient
        if steep and sampling.stationary:
            yield from sampling.closely_around(point, tangents.scaled)
        if sampling.lead:
            return Finding(point, Shape.KINK, lead=sampling.lead, doubt=_LEAD_NOT_FOLLOWED)
        return Finding(
            point, Shape.KINK, sampling.stationary, doubt=_RAVINE if steep and not sampling.stationary else ""
        )

    def _look_further(self, finding: Finding, without_slope: Mask) -> None:
        oracle, point, progress = self._oracle, finding.point, self._progress
        scaled, least_gain = Scaled(oracle.space, point.z), progress.least_gain(point)
        poll = Poll(oracle, scaled, least_gain, self._precision.step)
        lowest = max(poll.around(point, without_slope), key=lambda trial: progress.merit.reduction(trial, point))
        if progress.merit.reduction(lowest, point) > _CLEAR_GAIN * abs(point.f) and progress.in_merit(lowest, point):
            finding.afar = lowest
        finding.on_plateau, finding.idle = poll.saw_plateau, poll.idle
        if finding.shape is Shape.INFEASIBLE:
            return
        for _ in range(1 if finding.stationary else _SCANS):
            finding.jump = finding.jump or jump_nearby(oracle, scaled, point, _JUMP * least_gain, self._random)
        jumps = poll.saw_stairs or finding.jump > 0 or finding.shape is Shape.JUMP
        finding.is_rough = jumps or self._noise.is_heavy
        if finding.is_rough:  # gradients say nothing there, for or against
            finding.stationary, finding.doubt = False, ""

    def _gradients(self, point: Point, scaled: Scaled, side: float = 1.0) -> Matrix:
        widths = side * scaled.widths(self._precision.width)
        return gradients_at(self._oracle, point, widths, self._continuous) * scaled.scale
