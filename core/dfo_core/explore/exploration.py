"""`explore=True`: the pursuits share the budget, and the default mode finishes the best point that they find."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dfo_core.arrays import Vector
from dfo_core.evaluation.allowance import Allowance
from dfo_core.explore.pursuits import Pursuit, Pursuits
from dfo_core.explore.visited import Visited
from dfo_core.options import Options
from dfo_core.reduction.oracle import Oracle, Point
from dfo_core.search.run import Algorithm, Iterate
from dfo_core.search.territory import Territory
from dfo_core.status import Status, Stop
from dfo_core.strategy.alternation import Alternation

# Beside the populations, which gain most on average: the others' shares, and after how many stencils they join.
_SCANS_SHARE, _SCANS_DELAY = 0.3, 22
_DESCENTS_SHARES, _DESCENTS_DELAY = (0.15, 0.8), 16  # they gain little among minima so dense that no population ends
_FAVOUR, _FAVOURED_FOR = 3.0, 10  # one that has found a best point has a larger share, for that many stencils
_FINISHING, _MOST_FINISHING = 0.1, 0.35  # the usual share of the budget for finishing, and the most of a small one
_SMOOTH, _AMONG_INTEGERS, _ROUGH = 24, 50, 150  # the stencils that it takes at such an optimum
_ROUNDS = 2  # of all the workers, that stand for a stencil: one for it, and one for the step after it
_LONG_AGO = 0.6  # as a share of the evaluations so far
_MOST_IDLE = 60  # turns in a row that meet only known points, as on a small lattice
_SAME_VALUE = 1e-6  # a point that is better by less than this share is at the optimum that was finished
_SAME_PLACE = 1e-5  # and so is one that is nearer than this share of the territory


@dataclass
class _Turn:
    """The pursuit whose clock is furthest behind goes next. Each evaluation advances it by one over its share."""

    pursuit: Pursuit
    share: float
    clock: float
    in_vain: float = math.inf  # its evaluations since it last found a best point

    def charge(self, evaluations: int, has_gained: bool, stencil: int) -> None:
        """One that has nothing to do waits for a stencil."""
        self.in_vain = 0 if has_gained else self.in_vain + evaluations
        favour = _FAVOUR if evaluations and self.in_vain < _FAVOURED_FOR * stencil else 1.0
        self.clock += (evaluations or stencil) / (self.share * favour)


class Exploration:
    def __init__(self, oracle: Oracle, options: Options, random: np.random.Generator, algorithm: Algorithm) -> None:
        self._oracle, self._options, self._random, self._algorithm = oracle, options, random, algorithm
        self._territory = Territory(oracle.space, options.sequence, random)
        self._allowance = Allowance(oracle.evaluator)
        self._finishers: list[Alternation] = []
        self._finished: Point | None = None  # the latest point that the default mode has given its verdict on
        self._doubt = ""

    def run(self, start: Point) -> Iterator[Iterate]:
        """Ends by `Stop`. The end of the budget is a success if the best point has passed the verdict."""
        self._visited = Visited(self._oracle, start)
        try:
            yield from self._search()
            detail = "The search for better optima ended early, because it met only points that were known."
        except Stop as stop:
            if stop.status not in (Status.MAX_EVALS, Status.TIME_LIMIT) or not self._is_finished():
                raise
            detail = "The whole budget went into the search for better optima; a larger one may find more."
        raise Stop(Status.STALLED, self._doubt) if self._doubt else Stop(Status.CONVERGED, detail)

    def multipliers(self, x: Vector) -> tuple[Vector, Vector, Vector] | None:
        return next(filter(None, (finisher.multipliers(x) for finisher in reversed(self._finishers))), None)

    def _search(self) -> Iterator[Iterate]:
        oracle, allowance, stencil = self._oracle, self._allowance, self._oracle.space.n + 1
        pursuits = Pursuits(oracle, self._territory, self._visited, self._local, self._random)
        yield from pursuits.opening()
        descents = _Turn(pursuits.descents(), _DESCENTS_SHARES[0], _DESCENTS_DELAY * stencil)
        scans = _Turn(pursuits.scans(), _SCANS_SHARE, _SCANS_DELAY * stencil)
        turns = [_Turn(pursuits.populations(), share=1.0, clock=0.0), scans, descents]
        idle, reserve, gained_at = 0, 0.0, allowance.spent
        while idle < _MOST_IDLE:
            if allowance.left() <= (reserve or self._first_reserve(gained_at)) and not self._is_finished():
                before = oracle.nfev
                yield from self._finish()
                reserve = 1.5 * (oracle.nfev - before) + stencil  # for a better point that turns up later
            if pursuits.optima:
                descents.share = _DESCENTS_SHARES[1]
            turn, before, best = min(turns, key=lambda turn: turn.clock), oracle.nfev, self._visited.best
            yield from iter(turn.pursuit.__next__, None)
            has_gained = oracle.improves(self._visited.best, best, _SAME_VALUE)
            turn.charge(oracle.nfev - before, has_gained, stencil)
            gained_at = allowance.spent if has_gained else gained_at
            idle = 0 if oracle.nfev > before else idle + 1
        yield from self._finish()

    def _first_reserve(self, gained_at: int) -> int:
        """A point that has long been the best is likely to stay so, and gets all that it may need."""
        space, share = self._oracle.space, self._allowance.share
        stencil, least = (
            max(space.n + 1, _ROUNDS * self._oracle.width),
            _AMONG_INTEGERS if space.integer.any() else _SMOOTH,
        )
        if gained_at < _LONG_AGO * self._allowance.spent:
            least = _ROUGH
        return min(max(share(_FINISHING), least * stencil), _ROUGH * stencil, share(_MOST_FINISHING))

    def _local(self) -> Alternation:
        return Alternation(self._oracle, self._options, self._random, self._algorithm)

    def _finish(self) -> Iterator[Iterate]:
        oracle = self._oracle
        self._finishers.append(self._local())
        oracle.forget_best(self._best())
        yield from self._finishers[-1].run(oracle.best())
        self._finished, self._doubt = oracle.best(), self._finishers[-1].doubt
        self._visited.add([self._finished])

    def _best(self) -> Point:
        """The ledger's: a batch that the budget cuts short never reaches the visited points."""
        oracle, ledger = self._oracle, self._oracle.evaluator.ledger
        ledger.leader = ledger.best
        return oracle.best()

    def _is_finished(self) -> bool:
        best, finished = self._best(), self._finished
        if finished is None:
            return False
        is_near = self._territory.offsets(best.z[None], finished.z).max() < _SAME_PLACE
        return bool(is_near) or not self._oracle.improves(best, finished, _SAME_VALUE)
