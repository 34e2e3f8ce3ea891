"""The one loop that alternates the surrogate step with a paper's searches."""

from __future__ import annotations

import itertools
import math
from collections.abc import Generator, Iterator

import numpy as np

from dfo_core.arrays import Vector
from dfo_core.methods.table import Method
from dfo_core.options import Options
from dfo_core.reduction.oracle import Oracle, Point
from dfo_core.search.run import Iterate, Run
from dfo_core.search.starts import spread_starts, working_point
from dfo_core.status import Status, Stop
from dfo_core.surrogate.descent import Surrogate
from dfo_core.surrogate.frame import Frame

_STEP_TOL = 1e-6
_MOST_IDLE = 2000  # iterations in a row that meet only known points; any step halves to nothing in fewer
_FIRST_RADIUS = 0.4
_DESCENTS, _DESCENTS_AMONG_INTEGERS = 3, 5  # in vain, before a run without certainty ends
_GUARD_STENCILS = 20
_TRIES_FOR_FEASIBILITY = 2
_SMALL_LATTICE = 1100


class Driver:
    def __init__(self, oracle: Oracle, options: Options) -> None:
        self._oracle, self._options = oracle, options
        self._random = np.random.default_rng(options.seed)
        self._step_tol = options.step_tol or _STEP_TOL
        self._surrogate = Surrogate(oracle, options.noise, self._step_tol, self._random)

    def first_point(self) -> Point | None:
        return working_point(self._oracle, self._oracle.space.start, self._random)

    def iterates(self, method: Method, start: Point) -> Iterator[Iterate]:
        """The descent from the start, then those of the restarts."""
        oracle, options = self._oracle, self._options
        if not oracle.space.n:
            return
        yield from self._descend(method, start)
        best, starts = oracle.best(), spread_starts(oracle.space, options.sequence, self._random)
        for done in itertools.count():
            feasible = best.violation <= oracle.tolerance
            if done >= max(options.restarts, 0 if feasible or options.as_published else _TRIES_FOR_FEASIBILITY):
                return
            try:
                if point := working_point(oracle, next(starts), self._random, effort=1):
                    oracle.forget_best(point)
                    yield from self._descend(method, point)
            except Stop as stop:
                if stop.status is Status.MAX_EVALS and feasible and oracle.rank(oracle.best()) >= oracle.rank(best):
                    raise Stop(
                        Status.CONVERGED, f"The budget ended after {done} of {options.restarts} restarts."
                    ) from None
                raise
            best = min(best, oracle.best(), key=oracle.rank)

    def multipliers(self, x: Vector) -> tuple[Vector, Vector, Vector] | None:
        """Of the user's constraints, bounds and linear rows at `x`."""
        estimates = self._surrogate.multipliers(self._oracle.space.from_user(x))
        return estimates and self._oracle.user_multipliers(*estimates)

    def _descend(self, method: Method, start: Point) -> Iterator[Iterate]:
        if self._options.as_published:
            step_tol = self._options.step_tol or method.published_step_tol
            return self._search(method, Run(self._oracle, self._options, self._random, start, step_tol))
        return self._alternate(method, start)

    def _alternate(self, method: Method, point: Point) -> Iterator[Iterate]:
        """Ends when the paper's searches find nothing at a smooth optimum, or else after fresh descents in vain."""
        oracle, surrogate = self._oracle, self._surrogate
        integers = oracle.space.integer.any()
        radius, in_vain = _FIRST_RADIUS, 0
        while in_vain < (_DESCENTS_AMONG_INTEGERS if integers else _DESCENTS):
            before = oracle.best()
            yield from surrogate.descend(point, radius)
            point, radius = oracle.best(), _FIRST_RADIUS * 0.25 ** self._random.random()
            in_vain = 0 if self._is_progress(point, before) else in_vain + 1
            if (surrogate.certain or in_vain == 1) and (found := (yield from self._guard(method, point, not in_vain))):
                point = found
            elif surrogate.certain:
                return
            elif integers and in_vain:  # a lattice has many shallow minima, so begin a little way off
                point = self._kicked(point, 0.7 * in_vain)

    def _kicked(self, point: Point, distance: float) -> Point:
        frame = Frame(self._oracle.space, point.z)
        kicked = self._oracle(frame.moved(point.z, distance * self._random.normal(size=len(point.z))))
        return kicked if self._oracle.admits(kicked, point) else point

    def _guard(self, method: Method, centre: Point, gamble: bool) -> Generator[Iterate, None, Point | None]:
        """The paper's searches, until they find progress. At a smooth optimum, one wide and one fine pass suffice.

        With `gamble`, a clear gain in merit counts as progress too, though the point is not yet feasible.
        """
        oracle, judge, fine = self._oracle, self._surrogate.judge, self._step_tol
        weights = 3 * judge.weights() if centre.violation <= oracle.tolerance else None
        for first, last in [(1.0, 0.5), (2 * fine, fine)] if self._surrogate.certain else [(1.0, fine)]:
            limit = oracle.nfev + self._patience()
            for iterate in self._search(method, Run(oracle, self._options, self._random, centre, last, first, weights)):
                yield iterate
                if self._is_progress(oracle.best(), centre):
                    return oracle.best()
                if (
                    gamble
                    and judge.gain(iterate.point, centre) > 1e-2 * abs(centre.f)
                    and self._are_apart(iterate.point, centre)
                ):
                    return iterate.point
                if oracle.nfev > limit:
                    break
        return None

    def _patience(self) -> float:
        """How many evaluations the paper's searches may spend without progress."""
        space = self._oracle.space
        if space.integer.all() and math.prod((space.upper - space.lower + 1).tolist()) <= _SMALL_LATTICE:
            return math.inf
        return _GUARD_STENCILS * (space.n + 1)

    def _search(self, method: Method, run: Run) -> Iterator[Iterate]:
        idle, paid = 0, self._oracle.nfev
        for iterate in method.algorithm(run):
            yield iterate
            idle, paid = idle + 1 if self._oracle.nfev == paid else 0, self._oracle.nfev
            if idle > _MOST_IDLE:
                return

    def _is_progress(self, new: Point, old: Point) -> bool:
        share = max(1e-6, 2 * (self._surrogate.noise or 0.0))
        return self._oracle.improves(new, old, share) and (
            self._are_apart(new, old) or old.violation > self._oracle.tolerance
        )

    def _are_apart(self, new: Point, old: Point) -> bool:
        return bool(np.abs(new.z - old.z).max() > 10 * self._step_tol)
