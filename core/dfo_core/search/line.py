"""The line searches that the papers share: sufficient decrease, then expansion."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from typing import NamedTuple

from dfo_core.arrays import Vector
from dfo_core.problem import INFINITY
from dfo_core.reduction.oracle import Point
from dfo_core.search.run import Run

# The term γα² stops any expansion near α = |gradient| / γ, which would hide an unbounded problem.
# From this length on, a step that still improves on the last one is enough.
_FAR = 1e3


class Move(NamedTuple):
    """Where a search ended. `step` is zero if it failed, and `sign` says which way it went."""

    point: Point
    step: float = 0.0
    sign: float = 1.0


class LineSearch:
    """Searches along lines on one merit function."""

    def __init__(self, run: Run, merit: Callable[[Point], float]) -> None:
        self.oracle, self.space, self.merit = run.oracle, run.oracle.space, merit
        self._gamma = (run.options.sufficient_decrease or 1e-6) * run.f_scale
        self._expansion = run.options.expansion
        self.rejected = run.start  # the latest trial that was turned down

    def forward(self, y: Point, direction: Vector, step: float, likely: Iterable[Vector] = ()) -> Move:
        """One way only, up to the boundary: Steps 2.2 and 2.3 of the 2006 paper."""
        room = self.space.room(y.z, direction)
        return self._search(y, lambda step: y.z + step * direction, min(step, room), room, self._forcing, likely)

    def continuous(self, y: Point, direction: Vector, step: float, likely: Iterable[Vector] = ()) -> Move:
        """Both ways, up to the boundary: the Continuous Search of the 2014 paper."""
        return self._both_ways(self.forward, y, direction, step, likely)

    def projected(self, y: Point, direction: Vector, step: float, likely: Iterable[Vector] = ()) -> Move:
        """Both ways, along the projection of the line: the Projected Continuous Search of the 2014 paper."""
        return self._both_ways(self._forward_projected, y, direction, step, likely)

    def discrete(
        self, y: Point, direction: Vector, step: float, decrease: float, likely: Iterable[Vector] = ()
    ) -> Move:
        """One way, in whole steps that double: the Discrete Search of the 2021 paper."""
        room = self.space.room(y.z, direction)
        room = room if math.isinf(room) else math.floor(room)
        return self._search(
            y, lambda step: y.z + step * direction, min(step, room), room, lambda _: decrease, likely, 2
        )

    def value(self, trial: Point, y: Point) -> float:
        """The merit of `trial`, behind the extreme barrier of failures and unrelaxable constraints."""
        return self.merit(trial) if self.oracle.admits(trial, y) else math.inf

    def _forcing(self, step: float) -> float:
        return self._gamma * step * step

    def _forward_projected(self, y: Point, direction: Vector, step: float, likely: Iterable[Vector]) -> Move:
        return self._search(
            y, lambda step: self.space.project(y.z + step * direction), step, math.inf, self._forcing, likely
        )

    def _both_ways(
        self, one_way: Callable[..., Move], y: Point, direction: Vector, step: float, likely: Iterable[Vector]
    ) -> Move:
        move = one_way(y, direction, step, chain((y.z - step * direction for _ in range(1)), likely))
        if move.step:
            return move
        move = one_way(y, -direction, step, likely)
        return Move(move.point, move.step, -1.0) if move.step else move

    def _search(
        self,
        y: Point,
        path: Callable[[float], Vector],
        step: float,
        room: float,
        forcing: Callable[[float], float],
        likely: Iterable[Vector],
        growth: float | None = None,
    ) -> Move:
        growth = growth or self._expansion
        room = min(room, 10 * INFINITY)
        base = reached = self.merit(y)
        move = Move(y)
        while step > move.step:
            trial = self.oracle(path(step), _longer(path, step, growth, room) if move.step else likely)
            value = self.value(trial, y)
            # The decrease is strict: for tiny steps the forcing term is lost in rounding.
            enough = base > value <= base - forcing(step) or (move.step >= _FAR and value < reached)
            if not enough or (value == reached and (trial.z == move.point.z).all()):
                self.rejected = trial
                break
            move, reached = Move(trial, step), value
            step = min(room, growth * step)
        return move


def _longer(path: Callable[[float], Vector], step: float, growth: float, room: float) -> Iterator[Vector]:
    for power in range(1, 5):
        yield path(min(room, step * growth**power))
