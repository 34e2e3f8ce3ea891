"""The one loop that alternates the surrogate step with a paper's searches."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from dfo_core.arrays import Vector
from dfo_core.methods.table import Method
from dfo_core.options import Options
from dfo_core.reduction.oracle import Oracle, Point
from dfo_core.search.run import Iterate, Run


class Driver:
    def __init__(self, oracle: Oracle, options: Options) -> None:
        self.oracle, self.options = oracle, options
        self.random = np.random.default_rng(options.seed)

    def first_point(self) -> Point | None:
        return self.working_point(self.oracle.space.start)

    def working_point(self, z: Vector) -> Point | None:
        """The point `z`, or where it fails a point around it that evaluates."""
        space, point = self.oracle.space, self.oracle(z)
        for attempt in range(20 * space.n):
            if not point.failed:
                break
            trial = z + self.random.normal(size=space.n) * 0.1 * (1 + attempt)
            point = self.oracle(space.project(np.where(space.integer, np.round(trial), trial)))
        return None if point.failed else point

    def iterates(self, method: Method, start: Point) -> Iterator[Iterate]:
        if self.oracle.space.n:
            step_tol = self.options.step_tol or (method.published_step_tol if self.options.as_published else 1e-6)
            yield from itertools.islice(method.algorithm(Run(self.oracle, self.options, self.random, start, step_tol)), 20000)

    def multipliers(self) -> tuple[Vector, Vector, Vector] | None:
        return None
