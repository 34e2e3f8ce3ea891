"""The reduced problem, as the methods and the surrogate step see it."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dfo_core.arrays import Vector
from dfo_core.evaluation.evaluator import Evaluator
from dfo_core.evaluation.ledger import Evaluation
from dfo_core.reduction.archive import Archive
from dfo_core.reduction.integer_rows import of_integers_alone
from dfo_core.reduction.space import Space

_NOTHING = np.zeros(0)
_SHARE_OF_TOLERANCE = 0.1


@dataclass(slots=True, eq=False)
class Point:
    """A point of the searched space. Where it failed, `f` and `violation` are infinite and `outputs` is empty."""

    z: Vector
    outputs: Vector  # the pieces of f, then the constraints
    count: int  # how many of the outputs are pieces
    f: float
    violation: float  # the largest excess over a constraint's bounds

    @classmethod
    def failure(cls, z: Vector) -> Point:
        return cls(z, _NOTHING, 0, math.inf, math.inf)

    @property
    def v(self) -> Vector:
        return np.concatenate((self.z, self.outputs))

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
    """Turns `z` into a `Point`. It leaves out the constraints with no finite bound, and the rows that always hold."""

    def __init__(self, space: Space, evaluator: Evaluator, archive: Archive | None = None) -> None:
        self.space, self.evaluator = space, evaluator
        self._ledger = ledger = evaluator.ledger
        self._bounded = np.isfinite(ledger.c_lower) | np.isfinite(ledger.c_upper)
        problem = evaluator.problem
        self._bounded[problem.m :] &= ~of_integers_alone(problem)[problem.integer_rows]
        self._all_bounded = bool(self._bounded.all())
        self.c_lower, self.c_upper = ledger.c_lower[self._bounded], ledger.c_upper[self._bounded]
        marks = problem.unrelaxable
        self.unrelaxable = np.pad(marks, (0, len(self._bounded) - len(marks)))[self._bounded]
        self.any_unrelaxable = bool(self.unrelaxable.any())
        self.tolerance = ledger.tolerance
        self.width = evaluator.width  # how many points are evaluated at a time
        self.archive = archive or Archive(self.c_lower, self.c_upper, problem.integer, self.tolerance)
        self._screens = not (evaluator.options.as_published or evaluator.options.stochastic)

    @property
    def nfev(self) -> int:
        return self._ledger.nfev

    def __call__(self, z: Vector, likely: Iterable[Vector] = ()) -> Point:
        """Evaluate `z`, clipped to the bounds. A point outside the linear rows fails at no cost.

        So does one that the archive finds beyond an edge, except in the papers' own mode.

        Workers that would be idle take points from `likely`, the ones that the caller may ask for next.
        """
        z = self.space.clip(z)
        if not self._allowed(z):
            return Point.failure(z)
        x = self.space.to_user(z)
        if self.width > 1:
            self.evaluator.prefetch([x], self._in_user_terms(likely))
        point = self.point_of(z, self.evaluator(x))
        if self._screens:
            self.archive.add(x, None if point.failed else point.outputs)
            if self.archive.has_edges and not point.failed and self._is_beyond_edge(point):
                return Point.failure(z)
        return point

    def many(self, points: Sequence[Vector], likely: Iterable[Vector] = ()) -> list[Point]:
        """Evaluate all the points, together where there are workers."""
        if self.width > 1:
            self.evaluator.prefetch(list(self._in_user_terms(points)), self._in_user_terms(likely))
        return [self(z) for z in points]

    def sample(self, points: Sequence[Vector]) -> list[Point]:
        """A fresh draw at the projection of each point, together where there are workers."""
        inside = [self.space.project(z) for z in points]
        draws = self.evaluator.sample([self.space.to_user(z) for z in inside])
        return [self.point_of(z, draw) for z, draw in zip(inside, draws, strict=True)]

    def in_scales_of(self, point: Point) -> tuple[Oracle, Point]:
        """The oracle for variables whose scales at the point are about one, and the point in its terms."""
        oracle = Oracle(self.space.in_scales_of(point.z), self.evaluator, self.archive)
        return oracle, replace(point, z=oracle.space.start)

    def best(self) -> Point:
        """The best point since the latest `forget_best`."""
        best = self._ledger.leader
        assert best is not None
        return self.point_of(self.space.from_user(best.x), best)

    def forget_best(self, point: Point) -> None:
        """Begin a new descent from `point`. The run still returns the best point of all."""
        self._ledger.leader = self.evaluator(self.space.to_user(point.z))

    def rank(self, point: Point) -> tuple[float, float]:
        """Lower is better: feasible before infeasible, then by violation or value."""
        return max(point.violation, self.tolerance), point.f

    def are_alike(self, point: Point, other: Point) -> bool:
        """Whether no output tells them apart, beyond rounding and a small share of the feasibility tolerance."""
        if point.failed or other.failed:
            return point.failed and other.failed
        slack = np.concatenate((np.zeros(point.count), np.full(len(point.c), _SHARE_OF_TOLERANCE * self.tolerance)))
        return bool((np.abs(point.outputs - other.outputs) <= slack + 1e-12 * np.abs(other.outputs)).all())

    def excess(self, point: Point) -> Vector:
        """How far each constraint lies beyond its bounds; negative inside them."""
        c = point.c
        return np.maximum(self.c_lower - c, c - self.c_upper)

    def admits(self, trial: Point, current: Point) -> bool:
        """Whether a search at `current` may accept `trial`: it evaluates, and breaks no unrelaxable row now met."""
        if trial.failed or not self.any_unrelaxable:
            return not trial.failed
        guarded = self.unrelaxable & (self.excess(current) <= self.tolerance)
        return bool((self.excess(trial)[guarded] <= self.tolerance).all())

    def user_multipliers(self, of_c: Vector, of_bounds: Vector, of_rows: Vector) -> tuple[Vector, Vector, Vector]:
        """Multipliers seen here as those of the user's constraints, bounds and linear rows."""
        problem = self.evaluator.problem
        constraints = np.zeros(len(self._bounded))
        constraints[self._bounded] = of_c
        bounds, rows = self.space.user_multipliers(of_bounds, of_rows)
        rows[problem.integer_rows] = constraints[problem.m :]
        return constraints[: problem.m], bounds, rows

    def _is_beyond_edge(self, point: Point) -> bool:
        return self._ledger.leader is not None and self.archive.is_beyond_edge(point.outputs, self.best().outputs)

    def _allowed(self, z: Vector) -> bool:
        return math.isfinite(z.dot(z)) and self.space.inside_rows(z)

    def _in_user_terms(self, points: Iterable[Vector]) -> Iterator[Vector]:
        return (self.space.to_user(z) for z in map(self.space.clip, points) if self._allowed(z))

    def point_of(self, z: Vector, evaluation: Evaluation) -> Point:
        outputs = evaluation.outputs
        if outputs is None:
            return Point.failure(z)
        count = len(outputs) - len(self._bounded)
        if not self._all_bounded:
            outputs = np.concatenate((outputs[:count], outputs[count:][self._bounded]))
        return Point(z, outputs, count, evaluation.fun, evaluation.violation)
