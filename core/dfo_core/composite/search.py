"""The stage's search: its starts, and what it reports."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from dfo_core.arrays import Vector
from dfo_core.composite.attempt import Attempt, Common
from dfo_core.discrete.settings import Settings
from dfo_core.evaluation.evaluator import Evaluator
from dfo_core.evaluation.ledger import Evaluation
from dfo_core.lifted.functions import State
from dfo_core.lifted.linearisation import Limits
from dfo_core.lifted.multipliers import multipliers_of
from dfo_core.lifted.view import LiftedView
from dfo_core.options import Options
from dfo_core.search.dense import cube_points
from dfo_core.status import Status, Stop

_NEAR = 1e-3  # in units; multipliers from further away are not those of the answer
_REACH = 10.0  # in units: how far a restart may lie from the start
_SAME = 1e-6  # of |f|
_OTHER_STARTS = 3  # while no point is feasible; together they cost less than the opaque stage's first descent


class CompositeSearch:
    """It ends as `stalled` wherever it cannot confirm its answer, and then the opaque stage takes over."""

    def __init__(self, view: LiftedView, method: str, budget: int, options: Options, alone: bool) -> None:
        """`alone` says that no later stage will explore, or try the far side of a jump."""
        self._alone, self._view, self.method, self._budget, self._options = alone, view, method, budget, options
        self._limits = Limits(view.functions.lower, view.functions.upper)

    @property
    def is_too_noisy(self) -> bool:
        """Whether the boxes' noise has kept the rows from being met."""
        return self._common.is_too_noisy

    def budget(self) -> int:
        return self._budget

    def steps(self, evaluator: Evaluator) -> Iterator[float]:
        random = np.random.default_rng(self._options.seed)
        self._common = Common(self._view, self._options, evaluator, random, self._view.units)
        start = self._view.point(self._view.problem.x0)
        yield from self._until_feasible(start)
        yield from self._restarts(start)

    def steps_from_best(self) -> Iterator[float]:
        best = self._common.evaluator.ledger.best
        assert best is not None
        return self._from(self._view.point(best.x))

    def multipliers(self, x: Vector) -> tuple[Vector, Vector, Vector] | None:
        view = self._view
        for found in reversed(self._common.found):
            if found.sqp.converged and self._is_near(found.state, Evaluation(x, None)):
                of_rows, of_bounds = multipliers_of(found.sqp, view.functions, found.fits, view.readouts, view.integer)
                return of_rows, of_bounds, np.zeros(0)
        return None

    def _until_feasible(self, start: Vector) -> Iterator[float]:
        """The violation may have a local minimum of its own."""
        ledger = self._common.evaluator.ledger
        others = itertools.islice(self._spread_starts(start), 0 if self._view.integer.any() else _OTHER_STARTS)
        for v in itertools.chain([start], others):
            try:
                return (yield from self._from(v))
            except Stop as stop:
                is_infeasible = ledger.best is not None and ledger.best.violation > ledger.tolerance
                if stop.status is not Status.STALLED or not is_infeasible or self.is_too_noisy:
                    raise
        raise Stop(Status.STALLED)

    def _spread_starts(self, start: Vector) -> Iterator[Vector]:
        reach = _REACH * self._common.units.at(start)
        lower, upper = np.maximum(self._limits.lower, start - reach), np.minimum(self._limits.upper, start + reach)
        for point in cube_points(len(self._view.searched), self._options.sequence, self._common.random):
            yield lower + self._view.point(point) * (upper - lower)

    def _restarts(self, start: Vector) -> Iterator[float]:
        """A budget that ends in a restart which has found nothing better leaves the answer of a finished search."""
        options, ledger = self._options, self._common.evaluator.ledger
        endless = options.explore and self._alone
        confirmed, starts = ledger.best, self._spread_starts(start)
        for done in itertools.count() if endless else range(options.restarts):
            paid = ledger.nfev
            try:
                yield from self._from(next(starts))
                confirmed = ledger.best if self._is_near(self._common.found[-1].state, ledger.best) else confirmed
            except Stop as stop:
                is_spent = stop.status is Status.MAX_EVALS or (endless and stop.status is Status.TIME_LIMIT)
                if is_spent and _is_as_good(confirmed, ledger.best):
                    raise Stop(Status.CONVERGED, f"The budget ended after {done} restarts.") from None
                if stop.status is not Status.STALLED:
                    raise
            if endless and ledger.nfev == paid:
                break
        if not _is_as_good(confirmed, ledger.best):
            raise Stop(Status.STALLED)

    def _is_near(self, state: State, evaluation: Evaluation | None) -> bool:
        if evaluation is None:
            return False
        gaps = np.abs(state.v - self._view.point(evaluation.x)) / self._common.units.at(state.v)
        return bool(gaps[self._view.searched].max(initial=0.0) < _NEAR)

    def _from(self, v: Vector) -> Iterator[float]:
        search = Settings(self._common) if self._view.is_setting.any() else Attempt(self._common, self._limits)
        local = yield from search.run(v)
        if not (local.confirmed and (self._alone or self._view.functions.layout.lifted.smooth)):
            raise Stop(Status.STALLED)


def _is_as_good(confirmed: Evaluation | None, best: Evaluation | None) -> bool:
    return confirmed is not None and best is not None and confirmed.fun - best.fun <= _SAME * abs(best.fun)
