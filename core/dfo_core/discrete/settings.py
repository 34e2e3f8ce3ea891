"""The search among *settings*: the values of the categories, and of the integers that a black box receives.

A box may be another function under each setting. So each gets an attempt with fits of its own, and no order is read
into categories.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Generator, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from dfo_core.arrays import Mask, Vector
from dfo_core.composite.attempt import Attempt, Common, Local, Search
from dfo_core.discrete.master import Master
from dfo_core.lifted.functions import State
from dfo_core.lifted.linear_rows import LinearRows
from dfo_core.lifted.linearisation import Limits
from dfo_core.lifted.surrogate_problem import SurrogateProblem
from dfo_core.status import Status, Stop
from dfo_core.surrogate.fit import Fits

# Pairs for each variable, since all would cost the square of their number: those evaluated, and those attempted
_PAIRS_EVALUATED, _PAIRS_ATTEMPTED = 8, 2
_GAIN = 1e-8  # of |f|, so that rounding does not decide between equal neighbours
_DOUBT = 1e-4  # of |f|: a lower merit of an unfinished attempt leaves the answer unconfirmed
_LESS_VIOLATED = 0.99


class _Best(NamedTuple):
    local: Local
    attempt: Attempt


class Settings:
    def __init__(self, common: Common) -> None:
        self._common, view = common, common.view
        self._functions, self._is_setting, self._categorical = view.functions, view.is_setting, view.categorical
        lower, upper = view.functions.lower, view.functions.upper
        self._limits = Limits(
            np.where(view.integer, np.ceil(lower), lower), np.where(view.integer, np.floor(upper), upper)
        )
        self._problem = SurrogateProblem(
            view.functions, Fits([]), self._limits, common.options.feasibility_tol, common.random
        )
        hard = abs(view.functions.linear[1 + np.flatnonzero(view.functions.layout.is_hard)])
        self._are_in_rows = bool((hard @ view.integer).any())
        self._tried: set[bytes] = set()
        self._least_unsettled = math.inf  # the lowest merit at which an attempt has ended short of feasibility

    def run(self, start: Vector) -> Search:
        """The first setting gets a verdict at once: where fits cannot confirm it, they cannot rank the others."""
        v = self._inside(np.where(self._is_setting, np.round(start), start), np.zeros(len(start), bool))
        if v is None:
            raise Stop(Status.STALLED)
        self._tried.add(self._key(v))
        attempt = Attempt(self._common, self._limits.with_fixed(self._is_setting, v))
        first = best = _Best((yield from attempt.run(v)), attempt)
        if self._violation(best.local.state) == 0 and not best.local.confirmed:
            return best.local
        while True:
            better = yield from self._better_neighbour(best)
            if better is None:
                break
            best = yield from self._further(best, better)
        local = best.local if best is first else (yield from best.attempt.run(best.local.state.v))
        is_in_doubt = self._least_unsettled < local.state.f - _DOUBT * abs(local.state.f)
        return local._replace(confirmed=local.confirmed and not is_in_doubt)

    def _better_neighbour(self, best: _Best) -> Generator[float, None, _Best | None]:
        """Every single change has its turn, and then the most promising pairs of them."""
        singles = self._by_promise(self._single_changes(best.local.state.v), best)
        better = yield from self._first_better(singles, best)
        if better is None:
            better = yield from self._first_better(self._beyond_failures(best.local.state.v, singles), best)
        if better is None:
            count = int(self._is_setting.sum())
            pairs = itertools.islice(self._pairs(best.local.state.v, singles), _PAIRS_EVALUATED * count)
            better = yield from self._first_better(self._by_promise(pairs, best)[: _PAIRS_ATTEMPTED * count], best)
        return better

    def _first_better(self, points: Iterable[Vector], best: _Best) -> Generator[float, None, _Best | None]:
        for v in points:
            if self._key(v) not in self._tried:
                other = yield from self._attempt(v, best)
                if other is not None and self._beats(other, best):
                    return other
        return None

    def _further(self, before: _Best, best: _Best) -> Generator[float, None, _Best]:
        """Along a change of ordered integers that has gained, in strides that double."""
        while True:
            v = best.local.state.v
            stride = np.where(self._is_setting & ~self._categorical, v - before.local.state.v, 0.0)
            target = self._inside(v + 2 * stride, stride != 0)
            better = None if target is None else (yield from self._first_better([target], best))
            if better is None:
                return best
            before, best = best, better

    def _attempt(self, v: Vector, best: _Best) -> Generator[float, None, _Best | None]:
        self._tried.add(self._key(v))
        attempt, state = Attempt(self._common, self._limits.with_fixed(self._is_setting, v)), best.local.state
        try:
            local = yield from attempt.run(v, to_beat=math.inf if self._violation(state) else state.f)
        except Stop as stop:
            if stop.status is not Status.STALLED:
                raise
            return None
        if self._violation(local.state) and not local.sqp.merit.restoring:
            self._least_unsettled = min(self._least_unsettled, local.sqp.merit(local.state))
        return _Best(local, attempt)

    def _beats(self, other: _Best, best: _Best) -> bool:
        new, old = other.local.state, best.local.state
        if self._violation(old):
            return self._violation(new) < _LESS_VIOLATED * self._violation(old)
        return not self._violation(new) and new.f < old.f - _GAIN * abs(old.f)

    def _violation(self, state: State) -> float:
        """Zero within the tolerance."""
        violation = self._problem.violation(state)
        return 0.0 if violation <= self._problem.tolerance else violation

    def _by_promise(self, points: Iterable[Vector], best: _Best) -> list[Vector]:
        """Each is evaluated as it stands. Its Lagrangian estimates f once the other variables have restored the rows."""
        distinct = list({self._key(v): v for v in points}.values())
        new = [v for v in distinct if self._key(v) not in self._tried]
        sqp, centre = best.local.sqp, best.local.state

        def estimate(state: State | None) -> float:
            if state is None:
                return math.inf
            if self._violation(centre):
                return self._violation(state)
            lagrangian = state.f + sqp.price_of_restoring(centre, state)
            return lagrangian if self._violation(state) else min(lagrangian, state.f)

        order = np.argsort([estimate(state) for state in self._common.evaluate(new)], kind="stable")
        return [new[k] for k in order] + [v for v in distinct if self._key(v) in self._tried]

    def _single_changes(self, v: Vector) -> Iterator[Vector]:
        for k in np.flatnonzero(self._is_setting).tolist():
            lower, upper, is_changed = self._limits.lower[k], self._limits.upper[k], np.arange(len(v)) == k
            for value in np.arange(lower, upper + 1) if self._categorical[k] else (v[k] - 1, v[k] + 1):
                if lower <= value <= upper and value != v[k]:
                    point = self._inside(np.where(is_changed, value, v), is_changed)
                    if point is not None:
                        yield point

    def _beyond_failures(self, v: Vector, singles: list[Vector]) -> Iterator[Vector]:
        """One value at which the model fails is no wall."""
        for single in singles:
            stride = np.where(self._is_setting & ~self._categorical, single - v, 0.0)
            if stride.any() and self._common.evaluate([single])[0] is None:
                point = self._inside(single + stride, stride != 0)
                if point is not None:
                    yield point

    def _pairs(self, v: Vector, singles: list[Vector]) -> Iterator[Vector]:
        """Those of the first singles come first."""
        for i, j in sorted(itertools.combinations(range(len(singles)), 2), key=max):
            one, other = ((singles[k] != v) & self._is_setting for k in (i, j))
            if not (one & other).any():
                point = self._inside(np.where(one, singles[i], np.where(other, singles[j], v)), one | other)
                if point is not None:
                    yield point

    def _inside(self, v: Vector, changed: Mask) -> Vector | None:
        """The nearest point within the linear rows. If need be, settings other than the `changed` ones give way."""
        v = np.clip(v, *self._limits)
        point, integer = self._with_whole_values(v), self._common.view.integer
        for fixed in (self._is_setting, changed) if self._are_in_rows else ():
            if point is None:
                master = Master(self._functions, Fits([]), self._limits.with_fixed(fixed, v), integer)
                near = master.nearest(v, self._common.units.at(v))
                point = None if near is None else self._with_whole_values(near)
        return point

    def _with_whole_values(self, v: Vector) -> Vector | None:
        """The integers are rounded, and only the other variables move to meet the linear rows."""
        limits = self._limits.with_fixed(self._common.view.integer, np.round(v))
        return LinearRows(self._functions, limits).nearest(v, self._common.units.at(v))

    def _key(self, v: Vector) -> bytes:
        return (v[self._is_setting] + 0.0).tobytes()
