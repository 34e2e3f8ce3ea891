"""The search among the neighbouring values of the integers, and among the other categories."""

from __future__ import annotations

import math
from collections.abc import Generator

import numpy as np

from dfo_core.discrete.combination import best_combination, pairs
from dfo_core.models.noise import Precision
from dfo_core.reduction.oracle import Oracle, Point
from dfo_core.search.moves import neighbours
from dfo_core.search.run import Iterate
from dfo_core.specialists.quasi_newton import QuasiNewton
from dfo_core.sqp.merit import Merit

_FEW = 3  # adaptations, for a descent that only scouts another basin
_PAIRS_PER_INTEGER = 8  # all pairs would cost the square of their number
# Stencils for adapting the continuous variables: to a neighbouring value, and to a category, which may be far off
_STENCILS_NEARBY, _STENCILS_AFAR = 6, 15
_RADIUS, _FLAT = 0.3, 0.1  # of an adaptation: its first radius, and a guess of the curvature that lets it use that
_HOPE = 3.0  # how many times its next promise a neighbour may yet gain
_HOPE_AFAR = 300.0  # another category is another function, whose valleys a first few steps do not show
_INSIDE = 0.8  # a step below this share of the radius is not held back by it
_HALF = 0.5  # a free step that removes less than this share of the violation will not reach feasibility
_WINNING_GAIN = 0.1  # of the precision's gain, so that rounding does not decide between equal neighbours


class Neighbours:
    """Tries changes of one or two integers: first alone, then with the continuous variables adapted to them."""

    def __init__(self, oracle: Oracle, precision: Precision) -> None:
        self._oracle, self._precision = oracle, precision
        self._integers = np.flatnonzero(oracle.space.integer)
        self._adapted: set[bytes] = set()  # values of the integers that the continuous variables were adapted to

    def better_than(self, centre: Point, merit: Merit, brief: bool) -> Generator[Iterate, None, Point | None]:
        """If `brief`, only the most promising neighbours are adapted to."""
        oracle, space, count = self._oracle, self._oracle.space, len(self._integers)
        self._adapted.add(self._key(centre))
        singles = [point for point in oracle.many(neighbours(space, centre.z)) if not point.failed]
        if not singles:
            return None
        best = min(singles + self._combined(centre, singles), key=oracle.rank)
        if self._wins(best, centre):
            return self._extended(centre, best)
        doubles, targets = [], pairs(space, centre, singles, merit)[: _PAIRS_PER_INTEGER * count]
        for k, z in enumerate(targets):
            point = oracle(z, targets[k + 1 :])
            if self._wins(point, centre):
                return self._extended(centre, point)
            if not point.failed:
                doubles.append(point)
        yield Iterate(centre, 1.0)
        if space.integer.all():
            return None
        candidates = sorted(singles + sorted(doubles, key=merit)[:count], key=merit)
        for point in candidates[:_FEW] if brief else candidates:
            if self._key(point) not in self._adapted:
                adapted = yield from self._adapt(point, centre)
                if self._wins(adapted, centre):
                    return adapted
        return None

    def _combined(self, centre: Point, singles: list[Point]) -> list[Point]:
        """The models' steps already combine the integers that they may move. A MILP does so for the others."""
        space = self._oracle.space
        if space.movable.all() and not space.integer_rows:
            return []
        z = best_combination(self._oracle, centre, singles)
        return [] if z is None else [self._oracle(z)]

    def _extended(self, centre: Point, point: Point) -> Point:
        """Double a swap of ordered integers while that wins, since no model's step can make it."""
        space, change = self._oracle.space, point.z - centre.z
        if change[space.unordered].any() or not change[~space.movable].any():
            return point
        while True:
            further = self._oracle(2 * point.z - centre.z)
            if not self._wins(further, point):
                return point
            point = further

    def _wins(self, point: Point, centre: Point) -> bool:
        oracle = self._oracle
        return oracle.admits(point, centre) and oracle.improves(point, centre, _WINNING_GAIN * self._precision.gain)

    def _key(self, point: Point) -> bytes:
        return (point.z[self._integers] + 0.0).tobytes()

    def _adapt(self, point: Point, rival: Point) -> Generator[Iterate, None, Point]:
        """Optimise the continuous variables briefly, for as long as there is hope of beating the rival."""
        oracle, merit = self._oracle, Merit(self._oracle)
        self._adapted.add(self._key(point))
        goal = rival.f if rival.violation <= oracle.tolerance else math.inf
        afar = bool((point.z != rival.z)[oracle.space.unordered].any())
        stencils, hope = (_STENCILS_AFAR, _HOPE_AFAR) if afar else (_STENCILS_NEARBY, _HOPE)
        limit = oracle.nfev + stencils * (oracle.space.n - len(self._integers) + 1)
        engine = QuasiNewton(oracle, merit, point, _RADIUS, self._precision, curvature=_FLAT)
        for iterate in engine.run():
            assert engine.proposal is not None
            step, centre = engine.proposal.step, engine.centre
            free = step.length < _INSIDE * engine.radius
            if step.shortfall:
                hopeless = free and step.shortfall > _HALF * merit.distance(centre.c)
            else:
                hopeless = (free or not afar) and merit(centre) - hope * engine.proposal.predicted_reduction > goal
            if hopeless or oracle.nfev > limit or self._wins(centre, rival):
                break
            yield iterate
        return engine.centre
