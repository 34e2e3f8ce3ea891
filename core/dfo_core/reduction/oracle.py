"""The reduced problem, as the methods and the surrogate step see it."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from dfo_core.arrays import Vector
from dfo_core.evaluation.evaluator import Evaluation, Evaluator
from dfo_core.reduction.space import Space

_NOTHING = np.zeros(0)


@dataclass(slots=True, eq=False)
class Point:
    """A point of the searched space. Where it failed, `f` and `violation` are infinite and `outputs` is empty."""

    z: Vector
    outputs: Vector  # the pieces of f, then the constraints
    count: int  # how many of the outputs are pieces
    f: float
    violation: float  # the largest excess over a constraint's bounds

    @property
    def failed(self) -> bool:
        return self.f == math.inf

    @property
    def pieces(self) -> Vector:
        return self.outputs[: self.count]

    @property
    def c(self) -> Vector:
        return self.outputs[self.count :]


class Oracle:
    """Turns `z` into a `Point`. Constraints with no finite bound are left out of it."""

    def __init__(self, space: Space, evaluator: Evaluator) -> None:
        problem = evaluator.problem
        self.space, self.evaluator = space, evaluator
        self._bounded = np.isfinite(problem.c_lower) | np.isfinite(problem.c_upper)
        self._all_bounded = bool(self._bounded.all())
        self.c_lower, self.c_upper = problem.c_lower[self._bounded], problem.c_upper[self._bounded]
        self.unrelaxable = problem.unrelaxable[self._bounded]
        self._any_unrelaxable = bool(self.unrelaxable.any())
        self.tolerance = evaluator.options.feasibility_tol

    @property
    def width(self) -> int:
        """How many points are evaluated at a time."""
        return self.evaluator.width

    def __call__(self, z: Vector) -> Point:
        """Evaluate `z`, clipped to the bounds. A point outside the linear rows fails at no cost."""
        z = self.space.clip(z)
        if not self.space.inside_rows(z):
            return Point(z, _NOTHING, 0, math.inf, math.inf)
        return self._point(z, self.evaluator(self.space.to_user(z)))

    def many(self, points: Sequence[Vector]) -> list[Point]:
        """Evaluate all the points, together where there are workers."""
        self.prefetch(points)
        return [self(z) for z in points]

    def prefetch(self, points: Iterable[Vector]) -> None:
        """Have the workers evaluate points that are likely to be asked for next. One worker ignores the hint."""
        if self.width > 1:
            clipped = map(self.space.clip, points)
            self.evaluator.many([self.space.to_user(z) for z in clipped if self.space.inside_rows(z)])

    def best(self) -> Point:
        """The point that the run would return now."""
        best = self.evaluator.best
        assert best is not None
        return self._point(self.space.from_user(best.x), best)

    def excess(self, point: Point) -> Vector:
        """How far each constraint lies beyond its bounds; negative inside them."""
        c = point.c
        return np.maximum(self.c_lower - c, c - self.c_upper)

    def admits(self, trial: Point, current: Point) -> bool:
        """Whether a search at `current` may accept `trial`: it evaluates, and breaks no unrelaxable row now met."""
        if trial.failed or not self._any_unrelaxable:
            return not trial.failed
        guarded = self.unrelaxable & (self.excess(current) <= self.tolerance)
        return bool((self.excess(trial)[guarded] <= self.tolerance).all())

    def user_multipliers(self, constraints: Vector) -> Vector:
        """Multipliers of the constraints seen here as those of all the user's constraints."""
        multipliers = np.zeros(len(self._bounded))
        multipliers[self._bounded] = constraints
        return multipliers

    def _point(self, z: Vector, evaluation: Evaluation) -> Point:
        outputs = evaluation.outputs
        if outputs is None:
            return Point(z, _NOTHING, 0, math.inf, math.inf)
        count = len(outputs) - len(self._bounded)
        if not self._all_bounded:
            outputs = np.concatenate((outputs[:count], outputs[count:][self._bounded]))
        return Point(z, outputs, count, evaluation.fun, evaluation.violation)
