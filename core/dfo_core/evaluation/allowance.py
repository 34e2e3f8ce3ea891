"""How many evaluations a run that spends its whole budget has left, by count and by the clock."""

from __future__ import annotations

import math

from dfo_core import clock
from dfo_core.evaluation.evaluator import Evaluator
from dfo_core.options import Options


def check_spending(options: Options) -> None:
    if options.as_published and (options.explore or options.stochastic):
        name = "explore" if options.explore else "stochastic"
        raise ValueError(f"as_published runs a paper's method alone, and no paper has {name}. Drop one of the two.")


class Allowance:
    """Without a time limit it depends on counts alone, so that a run can be repeated."""

    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator, self._first = evaluator, evaluator.ledger.nfev
        self._seconds, self._replayed = clock.seconds_left(), evaluator.replayed

    @property
    def spent(self) -> int:
        return self._evaluator.ledger.nfev - self._first

    def counted(self) -> int:
        """What `max_evals` leaves."""
        return self._evaluator.max_evals - self._evaluator.ledger.nfev

    def left(self) -> int:
        return int(min(self.counted(), self._by_the_clock()))

    def share(self, fraction: float) -> int:
        """That fraction of the whole budget."""
        return round(fraction * min(self.spent + self.counted(), self._paid() + self._by_the_clock()))

    def _paid(self) -> int:
        """What a journal replays takes none of the time."""
        return self.spent - (self._evaluator.replayed - self._replayed)

    def _by_the_clock(self) -> float:
        """At the pace so far."""
        seconds = clock.seconds_left()
        if seconds == self._seconds or not self._paid():
            return math.inf
        return seconds * self._paid() / (self._seconds - seconds)
