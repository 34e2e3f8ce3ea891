"""The draws of a stochastic run: it feeds descents, keeps a reserve, and always has an answer with an estimate."""

from __future__ import annotations

import math
from collections.abc import Iterator

from dfo_core.blas import one_thread
from dfo_core.evaluation.allowance import Allowance
from dfo_core.reduction.oracle import Oracle, Point
from dfo_core.state import Iterate
from dfo_core.stochastic.estimate import Estimate
from dfo_core.stochastic.fitted_descent import FittedDescent
from dfo_core.stochastic.restoration import restored
from dfo_core.stochastic.sites import Sites

_MEASURING = 0.06  # the share of the budget that measures the last answer
_MEASURING_CONSTRAINTS = 0.2  # and with a random constraint, whose margin shrinks with those draws
_CORRECTING, _MOST_CORRECTIONS = 2, 6  # rounds that are kept for making an answer meet the exact constraints
_MOST_RESERVED = 0.3  # of a budget that is only a few rounds
_FIRST_ANSWER = 4  # stencils before the first answer other than the start
_RENEWAL, _INTERIM = 1.4, 0.02  # an interim answer is due when the draws have grown so much, and gets this share
_EARLY_RENEWAL = 1.1  # after one that was clearly worse than an earlier one
_CHECKING = 0.15  # of the last draws check the last answer in the same way
_LAST_INTERIM = 0.1  # none is due once less than this share of the draws so far is spare
_LARGEST_CALL = 32  # rounds that are asked for at once; the clock is read in between


class Campaign:
    def __init__(self, oracle: Oracle, start: Point) -> None:
        """The start is the first answer."""
        self._oracle, self.sites, self.allowance = oracle, Sites(start), Allowance(oracle.evaluator)
        self._due, self._call = _FIRST_ANSWER * (oracle.space.n + 1), _LARGEST_CALL * oracle.width
        self.answers = [(0, Estimate(oracle, self.sites, start.z))]  # each with the number of draws before it
        assert oracle.evaluator.ledger.best is not None
        self.answer.take(start, oracle.evaluator.ledger.best)
        self.answer.declare()

    @property
    def answer(self) -> Estimate:
        return self.answers[-1][1]

    def spare(self) -> int:
        """The draws that the search may still make."""
        return self.allowance.left() - self._reserve()

    def descend(self, descent: FittedDescent, draws: float, leader: FittedDescent) -> Iterator[Iterate]:
        """For that many draws, or until none are spare. Interim answers come from the `leader`."""
        allowance, end = self.allowance, self.allowance.spent + draws
        while allowance.spent < end and self.spare() > 0:
            wanted = descent.wanted()
            for first in range(0, len(wanted), self._call):
                for draw in self._oracle.sample(wanted[first : first + max(min(self._call, self.spare()), 0)]):
                    self.sites.add(draw)
            descent.learn()
            if allowance.spent >= self._due and self.spare() > _LAST_INTERIM * allowance.spent:
                self._renew(leader)
            yield Iterate(self._oracle.best(), descent.radius)

    def conclude(self, descent: FittedDescent) -> bool:
        """Choose the last answer: the descent's best point, unless a trial shows that an earlier answer is better.

        Returns whether it is the descent's. The draws of the trial have decided, so its estimate does without them.
        """
        left = self.allowance.left()
        if not self._nominate(descent, round((1 - _CHECKING) * left)):
            return False
        checking = min(round(_CHECKING * left), self._call)
        if checking < 2 or len(self.answers) < 3:
            return True
        self.measure(checking - self.answer.tally.count)
        better = self._clearly_better(descent)
        chosen = better or self.answer
        fresh = Estimate(self._oracle, self.sites, chosen.z, chosen.deviations)
        fresh.draw(min(self._oracle.width, self.allowance.counted()))
        if fresh.tally.count:
            self.answers[-1] = self.answers[-1][0], fresh
            fresh.declare()
        return better is None

    def measure(self, draws: int) -> None:
        """Draw the answer again, at most that often."""
        self.answer.draw(max(min(draws, self._call, self.allowance.counted()), 0))
        self.answer.declare()

    def trial(self, descent: FittedDescent, draws: float) -> tuple[float, float]:
        """The rank of a descent's best point, by fresh draws. Lower is better."""
        count = self._in_rounds(draws)
        found = self._nominee(descent, count) if self.spare() > count else None
        if not found:
            return math.inf, math.inf
        found.draw(max(min(count - found.tally.count, self.spare()), 0))
        return max(found.violation(), self._oracle.tolerance), found.f

    def _renew(self, leader: FittedDescent) -> None:
        """An interim answer also checks the fit. One that has gone astray starts again from a better answer."""
        count, better = self._in_rounds(min(_INTERIM * self.allowance.spent, self._call)), None
        if self._nominate(leader, count):
            self.measure(count - self.answer.tally.count)
            better = self._clearly_better(leader)
        if better:
            leader.return_to(better.z, better.tally.mean)
        self._due = round((_EARLY_RENEWAL if better else _RENEWAL) * self.allowance.spent)

    def _clearly_better(self, descent: FittedDescent) -> Estimate | None:
        """The earlier, feasible answer that beats the latest one most surely, if any does."""
        answer, tolerance = self.answer, self._oracle.tolerance
        reductions = {
            earlier: min(earlier.sure_gain(answer, descent.weights), answer.f - earlier.f)
            for _, earlier in self.answers[:-1]
            if earlier.tally.count > 1 and earlier.violation() <= tolerance
        }
        best = max(reductions, key=reductions.__getitem__, default=None)
        return best if best and reductions[best] > answer.slight(descent.weights) else None

    def _nominate(self, descent: FittedDescent, draws: int) -> bool:
        """Make the descent's best point the answer, with margins for that many draws; returns whether it is.

        That never depends on the noise in the new draws, so they stay unbiased.
        """
        spent, found = self.allowance.spent, self._nominee(descent, draws)
        if found:
            self.answers.append((spent, found))
            found.declare()
        return found is not None

    def _nominee(self, descent: FittedDescent, draws: int) -> Estimate | None:
        """With one round of draws. None means that it breaks the exact constraints by more than the answer does."""
        if descent.minimum is None:
            return None
        best = min(self._corrections(descent, draws), key=Estimate.exact_excess, default=None)
        allowed = max(self._oracle.tolerance, self.answer.exact_excess())
        return best if best and best.tally.count and best.exact_excess() <= allowed else None

    def _corrections(self, descent: FittedDescent, draws: int) -> Iterator[Estimate]:
        """A point that fails, or that the fit cannot correct, retreats towards the answer."""
        oracle, model, before = self._oracle, descent.model, math.inf
        with one_thread:
            minimum = descent.best(max(draws, 1))
        z, deviations = minimum.z, model.deviations(minimum.values)[: model.outputs]
        for _ in range(_MOST_CORRECTIONS):
            estimate = Estimate(oracle, self.sites, z, deviations)
            estimate.draw(min(oracle.width, self.allowance.counted()))
            yield estimate
            excess = estimate.exact_excess()
            if excess <= oracle.tolerance or not self.allowance.counted():
                return
            nearer = restored(oracle.space, model, z, estimate.tally.mean) if excess < before else None
            z, before = oracle.space.project((z + self.answer.z) / 2) if nearer is None else nearer, excess

    def _in_rounds(self, draws: float) -> int:
        return self._oracle.width * math.ceil(max(draws, 2) / self._oracle.width)

    def _reserve(self) -> int:
        random = self.sites.random[self.sites.pieces :]
        measuring = max(self.allowance.share(_MEASURING_CONSTRAINTS if random.any() else _MEASURING), 2)
        correcting = _CORRECTING * self._oracle.width if self.sites.any_failed or not random.all() else 0
        return min(measuring + correcting, self.allowance.share(_MOST_RESERVED))
