"""Steps along the edge of the region in which the simulator works.

Each trial says only on which side it lies. So several steps are proposed, each within edges that may be the true
ones, and the one is tried that promises most for its chance of working. Either outcome narrows the edges down.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dfo_core.blas import one_thread
from dfo_core.discrete.rounding import whole_step
from dfo_core.engines.trust_region import GOOD, POOR, TrustRegion
from dfo_core.models.noise import Precision
from dfo_core.reduction.oracle import Oracle, Point
from dfo_core.search.run import Iterate
from dfo_core.sqp.merit import Merit
from dfo_core.sqp.subproblem import Planes, Step, Subproblem, lengths_of
from dfo_core.surrogate.edges import Edges

_CANDIDATES = 12  # per trial; each costs two quadratic programmes
_SHORTEST = 0.15  # a candidate's radius lies between this share of the radius and all of it
_DARING = 2.0  # its edges are drawn up to this many times as widely as the posterior
_CAUTION = 1.2  # and it ends up to this many deviations inside their mean
_RISK_AVERSION = 1.25  # the power of the chance; at one, long shots that teach little are tried too often
_REACH, _SLOWEST_FALL = 3.0, 0.75  # the radius follows this multiple of the chosen steps, but does not fall faster
_SHORT = 0.2  # of the radius; steps this short all point at the edge, and leave the gradients along it stale
_MOST_IDLE = 4  # rounds in a row without a candidate that is worth trying
_LEAST_GAIN = 1e-7  # of |f|; every further digit would cost several stencils
_PATIENCE = 20  # stencils without a real fall
_KNOWN_PER_VARIABLE = 10  # paid points that the interpolation starts with


class _Candidate(NamedTuple):
    step: Step
    worth: float  # its promise, discounted by the risk of failing


class EdgeFollower(TrustRegion):
    def __init__(
        self,
        oracle: Oracle,
        merit: Merit,
        centre: Point,
        radius: float,
        precision: Precision,
        random: np.random.Generator,
    ) -> None:
        super().__init__(oracle, merit, centre, radius, precision.step)
        self._random, self._edges, self._gain = random, Edges(oracle.space.n), max(precision.gain, _LEAST_GAIN)
        self._kept_inside = oracle.c_lower < oracle.c_upper  # trials are too dear here to lose to a small violation
        self._recall()

    def run(self) -> Iterator[Iterate]:
        oracle, idle = self.oracle, 0
        while self.radius > self._least_radius and idle < _MOST_IDLE and not self.is_crawling(_PATIENCE):
            paid = oracle.nfev
            with one_thread:
                steps = self._best_steps()
            if steps:
                self._attempt(steps)
            elif not self._fill_blind_spot():
                self.radius *= _SLOWEST_FALL
            idle = 0 if steps and oracle.nfev > paid else idle + 1
            yield Iterate(self.centre, self.radius)

    def _recall(self) -> None:
        paid = self.oracle.archive.paid(self.centre.outputs)
        z = self.oracle.space.from_user(paid.x)
        order = np.abs((z - self.centre.z) / self.scaled.scale).sum(axis=1).argsort()
        for k in order[~paid.broken[order].any(axis=1)][: _KNOWN_PER_VARIABLE * z.shape[1]]:
            self._model.add_outputs(z[k], paid.outputs[k])

    def _attempt(self, steps: list[Step]) -> None:
        """The first step decides the radius. The others are for idle workers."""
        proposal = self._with_promise(steps[0])
        trial, *others = self.oracle.many([self.scaled.moved(self.centre.z, step.d) for step in steps])
        self._model.add(trial)
        ratio, length = self._accept(trial, proposal), proposal.step.length
        self._learn(others, move=True)
        if not trial.failed and ratio <= POOR:
            self._shrink(length)
            return
        if length < _SHORT * self.radius:
            self._refit_and_fill()
        largest = 2 * self.radius if ratio > GOOD else self.radius
        self.radius = min(max(_REACH * length, _SLOWEST_FALL * self.radius), largest)

    def _best_steps(self) -> list[Step]:
        """One for each worker, or none if none is worth its evaluation."""
        oracle, centre, planes = self.oracle, self.centre, self._fit()
        paid = oracle.archive.paid(centre.outputs)
        offsets = (oracle.space.from_user(paid.x) - centre.z) / self.scaled.scale
        self._edges.fit(paid.serial, offsets, paid.broken, self.radius)
        least = self._gain * abs(centre.f) if centre.violation <= oracle.tolerance else 0.0
        drawn = (self._candidate(planes) for _ in range(_CANDIDATES + oracle.width - 1))
        candidates = sorted((each for each in drawn if each and each.worth > least), key=lambda each: -each.worth)
        if candidates:
            self._calibrate(candidates[0].step, planes)
        return [candidate.step for candidate in candidates[: oracle.width]]

    def _candidate(self, planes: Planes) -> _Candidate | None:
        random, edges = self._random, self._edges
        free = self.scaled.region(self.centre.z, self.radius * _SHORTEST ** random.random())
        values, gradients = edges.tangents(_DARING * random.random(), random)
        lengths = lengths_of(gradients) + 1e-30
        rows, room = np.vstack((free.rows, gradients / lengths[:, None])), np.maximum(-values, 0.0) / lengths
        problem = Subproblem(planes, self.hessian, free._replace(rows=rows, room=np.append(free.room, room)))
        step = whole_step(problem, self.scaled)
        if step is None:
            return None
        # The drawn planes gave the direction. The correction moves them to where the curved edges are expected.
        means, deviations = edges.at(step.d)
        room = (gradients @ step.d - means - _CAUTION * random.random() * deviations) / lengths
        problem.region = problem.region._replace(room=np.append(free.room, room))
        corrected = problem.corrected(step.d, self._shift(step), most=1.0)
        step.d = step.d if corrected is None else corrected
        if not self.merit.weight:
            self._calibrate(step, planes)
        weight = self.merit.weight
        promise = self._with_promise(step).predicted_reduction
        self.merit.weight = weight  # only a step that is tried may raise the penalty
        return _Candidate(step, promise * edges.chance(step.d) ** _RISK_AVERSION) if step.length else None
