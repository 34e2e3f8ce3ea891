"""What the model-based engines share: a centre, a radius, and a proposal that is tried."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator

from dfo_core.arrays import Vector
from dfo_core.reduction.oracle import Oracle, Point
from dfo_core.search.run import Iterate
from dfo_core.sqp.merit import Merit
from dfo_core.sqp.proposal import Proposal
from dfo_core.sqp.scaled import Scaled

_REAL_FALL = 1e-6  # of |f|, at a feasible point
_REAL_FALL_OUTSIDE = 1e-4  # at an infeasible one, where f can always be traded for a little more violation
_NEARER = 0.7  # a violation that falls to this share is on its way to zero
_ROUNDS = 10  # of all workers, which an engine is granted beside its stencils
_SHORTER_RETRIES = (0.95, 0.8)  # a failure may be bad luck, and then a slightly shorter step does as well


class Engine(ABC):
    def __init__(self, oracle: Oracle, merit: Merit, centre: Point, radius: float) -> None:
        self.oracle, self.merit, self.centre, self.radius = oracle, merit, centre, radius
        self.scaled = Scaled(oracle.space, centre.z)
        self.proposal: Proposal | None = None
        self.converged = False  # in its own opinion, which only chooses the next engine
        self.met_edge = False  # its steps fail, and not by bad luck
        self._mark, self._marked_at = centre, oracle.nfev

    @abstractmethod
    def run(self) -> Iterator[Iterate]:
        """Yields after each iteration, and returns when it has converged or another engine should take over."""

    def is_crawling(self, stencils: float) -> bool:
        """Whether that many times n + 1 evaluations have gone by without a real fall in value or violation."""
        oracle, centre, mark = self.oracle, self.centre, self._mark
        share = _REAL_FALL if centre.violation <= oracle.tolerance else _REAL_FALL_OUTSIDE
        nearer = mark.violation > oracle.tolerance and centre.violation < _NEARER * mark.violation
        if nearer or centre.f < mark.f - share * abs(mark.f):
            self._mark, self._marked_at = centre, oracle.nfev
        return oracle.nfev - self._marked_at > stencils * (oracle.space.n + 1) + _ROUNDS * oracle.width

    def at(self, d: Vector) -> Point:
        return self.oracle(self.scaled.moved(self.centre.z, d))

    def retried(self, trial: Point, d: Vector) -> Point:
        """A flag or a marker is no bad luck, so where there are such, nothing is tried again."""
        for share in _SHORTER_RETRIES:
            if trial.failed and not self.oracle.archive.has_edges:
                trial = self.at(share * d)
        return trial
