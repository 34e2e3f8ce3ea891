"""`explore=True`: the pursuits share the budget, and the default mode finishes the best point that they find."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from dfo_core.evaluation.allowance import Allowance
from dfo_core.explore.pursuits import Pursuit, Pursuits
from dfo_core.explore.territory import Territory
from dfo_core.explore.visited import Visited
from dfo_core.methods.table import Method
from dfo_core.one_box import OneBox
from dfo_core.reduction.oracle import Point
from dfo_core.specialists.one_box_searches import local_search
from dfo_core.state import Iterate, Iterations
from dfo_core.status import Status, Stop

# Beside the populations, which do best on average: the others' shares, and after how many stencils they join.
_SCANS_SHARE, _SCANS_DELAY = 0.3, 22
_DESCENTS_SHARES, _DESCENTS_DELAY = (0.15, 0.8), 16  # they help little among minima so dense that no population ends
_FAVOUR, _FAVOURED_FOR = 3.0, 10  # one that has found a best point has a larger share, for that many stencils
_FINISHING, _MOST_FINISHING = 0.1, 0.35  # the usual share of the budget for finishing, and the most of a small one
_SMOOTH, _AMONG_INTEGERS, _ROUGH = 24, 50, 150  # the stencils that it takes at such an optimum
_ROUNDS = 2  # of all the workers, that stand for a stencil: one for it, and one for the step after it
_LONG_AGO = 0.6  # as a share of the evaluations so far
_MOST_IDLE = 60  # turns in a row that meet only known points, as on a small lattice
_SPENT = "The whole budget went into the search for better optima; a larger one may find more."
_EXHAUSTED = "The search for better optima ended early, because it met only points that were known."


@dataclass
class _Turn:
    """The pursuit whose clock is furthest behind goes next. Each evaluation advances it by one over its share."""

    pursuit: Pursuit
    share: float
    clock: float
    in_vain: float = math.inf  # its evaluations since it last found a best point

    def charge(self, evaluations: int, has_improved: bool, stencil: int) -> None:
        """One that has nothing to do waits for a stencil."""
        self.in_vain = 0 if has_improved else self.in_vain + evaluations
        favour = _FAVOUR if evaluations and self.in_vain < _FAVOURED_FOR * stencil else 1.0
        self.clock += (evaluations or stencil) / (self.share * favour)


class Exploration:
    def __init__(self, model: OneBox, method: Method) -> None:
        self._model, self._oracle, self._method = model, model.oracle, method
        self._territory = Territory(model.oracle.space, model.options.sequence, model.random)
        self._allowance = Allowance(model.evaluator)
        self._finished: Point | None = None  # the latest point at which the default mode has ended
        self._objection = ""

    def run(self, start: Point) -> Iterations[None]:
        """The run is a success if a proof covers its best point when the budget ends."""
        model, space = self._model, self._oracle.space
        self._visited = Visited(self._oracle, start)
        if np.isfinite(space.upper - space.lower).all():  # among many minima, a calibration would see only one
            model.scale = replace(model.scale, is_calibrated=True)
        try:
            yield from self._search()
        except Stop as stop:
            if stop.status not in (Status.MAX_EVALS, Status.TIME_LIMIT) or not self._is_finished():
                raise
            raise Stop(stop.status, self._objection or _SPENT) from None
        raise Stop(Status.STALLED, self._objection or _EXHAUSTED)

    def _search(self) -> Iterator[Iterate]:
        oracle, allowance, stencil = self._oracle, self._allowance, self._oracle.space.n + 1
        pursuits = Pursuits(self._model, self._method, self._territory, self._visited)
        yield from pursuits.opening()
        descents = _Turn(pursuits.descents(), _DESCENTS_SHARES[0], _DESCENTS_DELAY * stencil)
        scans = _Turn(pursuits.scans(), _SCANS_SHARE, _SCANS_DELAY * stencil)
        turns = [_Turn(pursuits.populations(), share=1.0, clock=0.0), scans, descents]
        idle, reserve, improved_at = 0, 0.0, allowance.spent
        while idle < _MOST_IDLE:
            if allowance.left() <= (reserve or self._first_reserve(improved_at)) and not self._is_finished():
                before = oracle.nfev
                yield from self._finish()
                reserve = 1.5 * (oracle.nfev - before) + stencil  # for a better point that turns up later
            if pursuits.optima:
                descents.share = _DESCENTS_SHARES[1]
            turn, before, best = min(turns, key=lambda turn: turn.clock), oracle.nfev, self._visited.best
            yield from iter(turn.pursuit.__next__, None)
            has_improved = self._model.is_progress(self._visited.best, best)
            turn.charge(oracle.nfev - before, has_improved, stencil)
            improved_at = allowance.spent if has_improved else improved_at
            idle = 0 if oracle.nfev > before else idle + 1
        yield from self._finish()

    def _first_reserve(self, improved_at: int) -> int:
        """A point that has long been the best is likely to stay so, and gets all that it may need."""
        space, share = self._oracle.space, self._allowance.share
        stencil, least = (
            max(space.n + 1, _ROUNDS * self._oracle.width),
            _AMONG_INTEGERS if space.integer.any() else _SMOOTH,
        )
        if improved_at < _LONG_AGO * self._allowance.spent:
            least = _ROUGH
        return min(max(share(_FINISHING), least * stencil), _ROUGH * stencil, share(_MOST_FINISHING))

    def _finish(self) -> Iterator[Iterate]:
        oracle = self._oracle
        oracle.forget_best(self._best())
        proof, self._objection = yield from local_search(oracle.best(), self._model, self._method)
        self._finished = oracle.best()
        self._visited.add([self._finished])
        if proof is not None:
            oracle.evaluator.ledger.proofs.append(proof)

    def _best(self) -> Point:
        """The ledger's: a batch that the budget cuts short never reaches the visited points."""
        oracle, ledger = self._oracle, self._oracle.evaluator.ledger
        ledger.leader = ledger.best
        return oracle.best()

    def _is_finished(self) -> bool:
        best, finished = self._best(), self._finished
        if finished is None:
            return False
        proofs = self._oracle.evaluator.ledger.proofs
        return any(proof.covers(best.f) for proof in proofs) or (best.z == finished.z).all()
