"""Runs a method from the start and from each restart."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from dfo_core.arrays import Vector
from dfo_core.explore.exploration import Exploration
from dfo_core.methods.table import Method
from dfo_core.options import Options
from dfo_core.reduction.oracle import Oracle, Point
from dfo_core.search.run import Iterate, Run, until_idle
from dfo_core.search.starts import spread_starts, working_point
from dfo_core.status import Status, Stop
from dfo_core.stochastic.search import under_chance
from dfo_core.strategy.alternation import Alternation

_TRIES_FOR_FEASIBILITY = 2  # restarts that the default mode makes unasked, while no point is feasible


class Driver:
    def __init__(self, oracle: Oracle, options: Options) -> None:
        self._oracle, self._options = oracle, options
        self._random = np.random.default_rng(options.seed)
        self._searches: list[Alternation | Exploration] = []

    def first_point(self) -> Point | None:
        return working_point(self._oracle, self._oracle.space.start, self._random)

    def iterates(self, method: Method, start: Point) -> Iterator[Iterate]:
        oracle, options = self._oracle, self._options
        if options.stochastic:
            return under_chance(oracle, options, self._random, start)
        if not oracle.space.n:
            return iter(())
        if options.explore:
            self._searches.append(Exploration(oracle, options, self._random, method.algorithm))
            return self._searches[-1].run(start)
        return self._with_restarts(method, start)

    def _with_restarts(self, method: Method, start: Point) -> Iterator[Iterate]:
        oracle, options = self._oracle, self._options
        yield from self._from(start, method)
        doubt = self._doubt()
        best, starts = oracle.best(), spread_starts(oracle.space, options.sequence, self._random)
        for done in itertools.count():
            feasible = best.violation <= oracle.tolerance
            if done >= max(options.restarts, 0 if feasible or options.as_published else _TRIES_FOR_FEASIBILITY):
                if doubt and feasible:
                    raise Stop(Status.STALLED, doubt)
                return
            try:
                if point := working_point(oracle, next(starts), self._random, effort=1):
                    oracle.forget_best(point)
                    yield from self._from(point, method)
            except Stop as stop:
                if stop.status is Status.MAX_EVALS and feasible and oracle.rank(oracle.best()) >= oracle.rank(best):
                    detail = f"The budget ended after {done} of {options.restarts} restarts."
                    # The answer is that of a finished search.
                    raise (
                        Stop(Status.STALLED, f"{doubt} {detail}") if doubt else Stop(Status.CONVERGED, detail)
                    ) from None
                raise
            if oracle.rank(oracle.best()) < oracle.rank(best):
                best, doubt = oracle.best(), self._doubt()

    def multipliers(self, x: Vector) -> tuple[Vector, Vector, Vector] | None:
        """Of the user's constraints, bounds and linear rows at `x`."""
        return next(filter(None, (search.multipliers(x) for search in self._searches)), None)

    def _doubt(self) -> str:
        """Of the latest search. The papers' own mode has no verdict."""
        latest = self._searches[-1] if self._searches else None
        return latest.doubt if isinstance(latest, Alternation) else ""

    def _from(self, start: Point, method: Method) -> Iterator[Iterate]:
        oracle, options = self._oracle, self._options
        if options.as_published:
            run = Run(oracle, options, self._random, start, options.step_tol or method.published_step_tol)
            return until_idle(method.algorithm, run)
        self._searches.append(Alternation(oracle, options, self._random, method.algorithm))
        return self._searches[-1].run(start)
