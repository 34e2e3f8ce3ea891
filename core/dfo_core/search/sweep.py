"""Line searches along a set of directions in turn, each with a step of its own."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from dfo_core.arrays import Matrix, Vector
from dfo_core.reduction.oracle import Point
from dfo_core.search.cone import cone_generators
from dfo_core.search.dense import DenseDirections
from dfo_core.search.line import LineSearch, Move
from dfo_core.search.run import Run


def first_steps(run: Run, published: Vector | float | None = None) -> Vector:
    """One step per continuous variable. Most of the papers take max(0.001, min(1, |x0|))."""
    start = run.start.z[~run.oracle.space.integer]
    given = run.first_step or run.options.initial_step or published
    return np.clip(np.abs(start), 1e-3, 1.0) if given is None else np.broadcast_to(given, len(start)).astype(float)


class _Sweep:
    def __init__(self, run: Run, search: LineSearch, steps: Vector) -> None:
        self.search, self.steps = search, steps
        self._contraction = run.options.contraction

    @property
    def step(self) -> float:
        """The largest step, taken or tentative: a step that was taken is the next tentative one."""
        return float(self.steps.max(initial=0.0))

    def _along(self, directions: Matrix, line: Callable[..., Move], y: Point) -> Iterator[Move]:
        for i, direction in enumerate(directions):
            move = line(y, direction, float(self.steps[i]), self._later_trials(y, directions, i + 1))
            self.steps[i] = move.step or self._contraction * self.steps[i]
            direction *= move.sign
            y = move.point
            yield move

    def _later_trials(self, y: Point, directions: Matrix, first: int) -> Iterator[Vector]:
        for direction, step in zip(directions[first:], self.steps[first:], strict=True):
            yield y.z + step * direction
            yield y.z - step * direction


class AxisSweep(_Sweep):
    """Along the continuous axes, each first with the sign that last worked.

    Near a linear row the axes do not span the feasible directions, so the generators of that cone follow.
    """

    def __init__(self, run: Run, search: LineSearch, steps: Vector) -> None:
        super().__init__(run, search, steps)
        self._space = space = run.oracle.space
        self._axes = np.eye(space.n)[~space.integer]
        self._cone_step = 0.0
        self.rejected: list[Point] = []  # the last trial that each axis turned down

    @property
    def step(self) -> float:
        return max(super().step, self._cone_step)

    def __call__(self, y: Point) -> Point:
        self.rejected = []
        for move in self._along(self._axes, self.search.continuous, y):
            y = move.point
            self.rejected.append(self.search.rejected)
        return self._along_rows(y)

    def _along_rows(self, y: Point) -> Point:
        space, step, taken = self._space, self.step, 0.0
        self._cone_step = 0.0
        if len(space.limits) and (space.limits - space.rows @ y.z).min() <= step:
            for direction in cone_generators(space, y.z, step):
                y, length, _ = self.search.forward(y, direction, step)
                taken = max(taken, length)
            self._cone_step = taken or self._contraction * step
        return y


class DenseSweep(_Sweep):
    """Along the next direction of a dense sequence, then along the rest of an orthonormal basis."""

    def __init__(self, run: Run, search: LineSearch, step: float, completed: bool = True) -> None:
        self._directions = DenseDirections(~run.oracle.space.integer, run.options.sequence, run.random)
        size = self._directions.dimension
        super().__init__(run, search, np.full(size if completed else min(size, 1), step))

    def __call__(self, y: Point) -> Point:
        if len(self.steps):
            for move in self._along(self._directions.next_basis()[: len(self.steps)], self.search.projected, y):
                y = move.point
        return y


class NonsmoothSweep:
    """The iteration of CS-DFN: the axes, and dense directions once the axes' steps are at most η."""

    def __init__(self, run: Run, search: LineSearch, steps: Vector) -> None:
        self._axes = AxisSweep(run, search, steps)
        self._dense = DenseSweep(run, search, float(steps.sum()) / max(1, len(steps)))
        self._threshold = max(run.options.dense_threshold, run.step_tol)

    @property
    def step(self) -> float:
        return max(self._axes.step, self._dense.step)

    def __call__(self, y: Point) -> Point:
        y = self._axes(y)
        return self._dense(y) if self._axes.step <= self._threshold else y
