"""The search among the neighbouring values of the integers, and among the other categories."""

from __future__ import annotations

import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Generic

import numpy as np

from dfo_core.arrays import Mask, Vector
from dfo_core.model import Model, S
from dfo_core.search.moves import single_changes
from dfo_core.state import Iterate, Iterations

SETTLED_BY = "no change of one is better, nor the changes of two that these predict to be best"
_PAIRS_PER_INTEGER = 8  # all pairs would cost the square of their number
_MOST_PAIRED = 100  # of the best single changes, which keeps the pairs that are ranked to a few thousand


class Neighbours(ABC, Generic[S]):
    """Tries changes of one or two integers: first as they stand, then with the continuous variables adapted."""

    def __init__(self, model: Model[S], integer: Mask, categorical: Mask, unordered: Mask) -> None:
        self._model, self._integer, self._categorical, self._ordered = model, integer, categorical, integer & ~unordered
        self._are_adapted: set[bytes] = set()

    @abstractmethod
    def _repaired(self, x: Vector, changed: Mask) -> Vector | None:
        """Within the linear rows, for which other variables than the `changed` ones may give way."""

    @abstractmethod
    def _estimate(self, centre: S, changes: Sequence[S]) -> float:
        """The merit after all these changes, if their effects add up."""

    @abstractmethod
    def _adapted(self, point: S, rival: S) -> Iterations[S]:
        """After a descent in the continuous variables, for as long as that may beat the rival."""

    def _combined(self, centre: S, singles: list[S]) -> list[S]:
        """Further points that the single changes suggest."""
        return []

    def better_than(self, centre: S) -> Iterations[S | None]:
        self._are_adapted.add(self.key(centre))
        singles = self._singles(centre)
        winners = [point for point in singles + self._combined(centre, singles) if self._wins(point, centre)]
        if winners:
            return self._extended(centre, min(winners, key=self._rank))
        yield Iterate(centre, 1.0)

        # Where equalities tie other variables to the integers, no change is feasible as it stands, and pairs can wait.
        can_wait = not any(map(self._model.is_feasible, singles))
        better = (yield from self._first_adapted(singles, centre)) if can_wait else None
        if better is not None:
            return better
        doubles = []
        for point in self._doubles(centre, singles):
            if self._wins(point, centre):
                return self._extended(centre, point)
            doubles.append(point)
        doubles = self._in_order(doubles, centre)[: self._integer.sum()]
        return (yield from self._first_adapted(singles + doubles, centre))

    def key(self, point: S) -> bytes:
        return (self._x(point)[self._integer] + 0.0).tobytes()

    def _singles(self, centre: S) -> list[S]:
        """One value at which the model fails is no wall, so the next one beyond it stands in."""
        model, x = self._model, self._x(centre)
        targets = single_changes(x, self._integer, self._categorical, (model.lower, model.upper), self._repaired)
        points = model.evaluate(targets)
        beyond = (self._further(x, target) for target, point in zip(targets, points, strict=True) if point is None)
        return [point for point in points + model.evaluate([v for v in beyond if v is not None]) if point]

    def _doubles(self, centre: S, singles: list[S]) -> Iterable[S]:
        """The most promising first."""
        x, width = self._x(centre), self._model.evaluator.width
        pairs = sorted(
            itertools.combinations(self._in_order(singles, centre)[:_MOST_PAIRED], 2),
            key=lambda pair: self._estimate(centre, pair),
        )
        sums = (self._sum(x, self._x(a), self._x(b)) for a, b in pairs)
        targets = itertools.islice((v for v in sums if v is not None), _PAIRS_PER_INTEGER * self._integer.sum())
        while batch := list(itertools.islice(targets, width)):
            yield from filter(None, self._model.evaluate(batch))

    def _sum(self, x: Vector, a: Vector, b: Vector) -> Vector | None:
        target = np.clip(a + (b - x), self._model.lower, self._model.upper)
        changed = self._integer & ((a != x) | (b != x))
        if (self._categorical & (a != x) & (b != x)).any() or (target == x)[self._integer].all():
            return None
        return self._repaired(target, changed)

    def _first_adapted(self, points: list[S], centre: S) -> Iterations[S | None]:
        for point in self._in_order(points, centre):
            if self.key(point) not in self._are_adapted:
                self._are_adapted.add(self.key(point))
                adapted = yield from self._adapted(point, centre)
                if self._wins(adapted, centre):
                    return (yield from self._adapted_further(centre, adapted))
        return None

    def _adapted_further(self, centre: S, best: S) -> Iterations[S]:
        """Along a change of ordered integers that has won, in strides that double."""
        while (point := self._doubled(centre, best)) and self.key(point) not in self._are_adapted:
            self._are_adapted.add(self.key(point))
            adapted = yield from self._adapted(point, best)
            if not self._wins(adapted, best):
                break
            best = adapted
        return best

    def _extended(self, centre: S, best: S) -> S:
        """Likewise for a change that wins as it stands."""
        while (point := self._doubled(centre, best)) and self._wins(point, best):
            best = point
        return best

    def _doubled(self, centre: S, point: S) -> S | None:
        v = self._further(self._x(centre), self._x(point))
        return None if v is None else self._model.evaluate([v])[0]

    def _further(self, x: Vector, target: Vector) -> Vector | None:
        stride = np.where(self._ordered, target - x, 0.0)
        further = np.clip(target + stride, self._model.lower, self._model.upper)
        return self._repaired(further, stride != 0) if (further != target)[self._integer].any() else None

    def _in_order(self, points: list[S], centre: S) -> list[S]:
        return sorted(points, key=lambda point: self._estimate(centre, [point]))

    def _wins(self, point: S, centre: S) -> bool:
        return self._model.is_progress(point, centre)

    def _rank(self, point: S) -> tuple[float, float]:
        return max(self._model.violation(point), self._model.feasibility_tol), point.f

    def _x(self, point: S) -> Vector:
        return point.v[: len(self._integer)]
