"""The ways in which an exploration looks for a better optimum. All of them read and extend one set of points.

A pursuit never ends. It yields None where another may take its turn, which is never inside a local descent.
"""

from __future__ import annotations

import itertools
import math
from collections import deque
from collections.abc import Generator, Iterator
from typing import TypeAlias

import numpy as np

from dfo_core.arrays import Vector
from dfo_core.explore.scan import scan
from dfo_core.explore.screened import MOST_MODELLED, Screen
from dfo_core.explore.territory import Territory
from dfo_core.explore.visited import Visited, point_with
from dfo_core.methods.table import Method
from dfo_core.one_box import OneBox
from dfo_core.reduction.oracle import Point
from dfo_core.specialists.one_box_searches import OneBoxSearches
from dfo_core.specialists.population import Population, usual_size
from dfo_core.state import Iterate
from dfo_core.stochastic.fitted_descent import FittedDescent
from dfo_core.stochastic.sites import Sites

Pursuit: TypeAlias = Iterator[Iterate | None]

# Lengths are shares of the territory's widths. Counts of evaluations are in units of n + 1, a stencil.
_OPENING_UNIT, _OPENING_STENCILS, _OPENING_WINDOW = 0.22, (9, 25), 3
_SLOWING = 0.1  # the opening ends when its latest window has reduced f by less than this share of the latest two
_CHECK_EVERY = 4  # iterations of the opening, its fitted minimum is evaluated too
_SPREAD, _FIRST_SIZE, _LARGEST_SIZE = 0.2, 2.5, 256
_RESOLUTION, _FLAT = 1e-5, 1e-6  # of a population's variables and of its values; a descent does the rest sooner
_GENERATIONS = 3  # by which a population is judged
_NARROW = 0.007  # the spread of a population that has chosen its optimum
_SAME = 0.02  # points that are nearer in every variable are at one optimum
_REMAINING = 3.0  # a search may yet reduce f by this many times its latest reduction, or the scatter of its values
_DESCENT_RADIUS, _DESCENT_WINDOW, _DESCENT_STENCILS = 0.3, 1.5, 25
_LINES_IN_VAIN = 2  # before the scans end; each line that moves the point buys as many more
_SEPARABLE, _NEARBY = 2, 0.16  # after so many lines have moved the point, shorter ones follow


class Pursuits:
    def __init__(self, model: OneBox, method: Method, territory: Territory, visited: Visited) -> None:
        self._model, self._method, self._territory, self._visited = model, method, territory, visited
        self._oracle, self._random, self._stencil = model.oracle, model.random, len(model.lower) + 1
        self.optima: deque[Vector] = deque(maxlen=100)  # where populations have ended

    def opening(self) -> Iterator[Iterate]:
        """A wide descent on a regression. With constraints or many variables, a local one does better next."""
        oracle, visited = self._oracle, self._visited
        is_modelled = oracle.space.n <= MOST_MODELLED
        if is_modelled and visited.points:
            yield from self._fitted_descent()
        if len(visited.best.outputs) > 1 or not is_modelled:
            yield from self.descent(visited.best)

    def populations(self) -> Pursuit:
        """The first starts at the best point. Each later one starts elsewhere, and is twice as large."""
        centre, size = self._visited.best.z, int(_FIRST_SIZE * usual_size(self._oracle.space.n))
        while True:
            paid = yield from self._population(centre, size)
            centre = self._territory.next_point(share=0.5)
            if paid > size:  # it is less on a lattice that is nearly all known
                size = min(2 * size, _LARGEST_SIZE)

    def descents(self) -> Pursuit:
        """Each begins with a few new points all over the territory, so that no basin stays unseen."""
        oracle, territory = self._oracle, self._territory
        while True:
            count = oracle.width * math.ceil(self._stencil / oracle.width)
            self._visited.evaluate([territory.next_point() for _ in range(count)])
            start = oracle(territory.seed(self._visited))
            territory.mark(start.z)
            yield from self.descent(start)
            yield None

    def scans(self) -> Pursuit:
        """Along each variable through the best point, whenever that is a new one."""
        while True:
            centre = self._visited.best
            moves = yield from self._lines(1.0, _LINES_IN_VAIN)
            if moves >= _SEPARABLE:  # a long line easily misses the minimum next to the one that it finds
                yield from self._lines(_NEARBY, math.inf)
            if self._are_apart(self._visited.best.z, centre.z):
                yield from self.descent(self._visited.best, _DESCENT_RADIUS / 10)
            yield None
            while not self._are_apart(self._visited.best.z, centre.z):
                yield None

    def descent(self, start: Point, radius: float = _DESCENT_RADIUS) -> Iterator[Iterate]:
        """A local descent, for as long as it may beat the best point."""
        if start.failed:
            return
        oracle, rival, first = self._oracle, self._visited.best, self._oracle.nfev
        window, trail = _DESCENT_WINDOW * max(self._stencil, oracle.width), deque([(first, start)])
        oracle.forget_best(start)
        for iterate in OneBoxSearches(self._model, self._method).descend(start, radius):
            yield iterate
            best = oracle.best()
            trail.append((oracle.nfev, best))
            while trail[1][0] <= oracle.nfev - window:
                trail.popleft()
            if oracle.nfev - first >= window and self._cannot_reach(trail[0][1], best, rival):
                break
            if self._are_apart(start.z, rival.z) and self._has_joined(best, rival):
                break
            if oracle.nfev - first > _DESCENT_STENCILS * max(self._stencil, oracle.width):
                break
        self._visited.add([*self._latest(oracle.nfev - first), oracle.best()])
        self._territory.mark(oracle.best().z)

    def _cannot_reach(self, earlier: Point, latest: Point, rival: Point) -> bool:
        are_feasible = max(earlier.violation, rival.violation) <= self._oracle.tolerance
        return are_feasible and _REMAINING * (earlier.f - latest.f) < latest.f - rival.f

    def _has_joined(self, point: Point, rival: Point) -> bool:
        return not self._are_apart(point.z, rival.z) and self._oracle.rank(point) >= self._oracle.rank(rival)

    def _latest(self, count: int) -> list[Point]:
        """Of the points that were paid for last, those that gave values."""
        oracle, best = self._oracle, self._oracle.best()
        paid = oracle.archive.paid(best.outputs)
        rows = [k for k in range(max(len(paid.x) - count, 0), len(paid.x)) if not paid.broken[k].any()]
        return [point_with(oracle, oracle.space.from_user(paid.x[k]), paid.outputs[k], best.count) for k in rows]

    def _fitted_descent(self) -> Iterator[Iterate]:
        oracle, visited, sites = self._oracle, self._visited, Sites(self._visited.best)
        descent = FittedDescent(oracle, sites, visited.best, self._random, _OPENING_UNIT * self._territory.widths)
        least, most = (count * self._stencil for count in _OPENING_STENCILS)
        values, window = [visited.best.f], _OPENING_WINDOW * self._stencil
        for iteration in itertools.count(1):
            for point in visited.evaluate(descent.wanted(with_centre=iteration % _CHECK_EVERY == 0)):
                sites.add(point)
                values.append(visited.best.f)
            descent.learn()
            yield Iterate(visited.best, descent.radius)
            if len(values) > most:
                return
            if len(values) > least and values[-window] - values[-1] <= _SLOWING * (values[-2 * window] - values[-1]):
                return

    def _population(self, centre: Vector, size: int) -> Generator[Iterate | None, None, int]:
        """Returns how many evaluations it has paid for."""
        oracle, territory, visited = self._oracle, self._territory, self._visited
        population = Population(oracle, centre, _SPREAD * territory.widths, self._random, size)
        screen, constrained = Screen(oracle, visited, population), len(visited.best.outputs) > 1
        scatters: deque[float] = deque(maxlen=_GENERATIONS)
        paid = idle = 0
        while not population.has_settled(_RESOLUTION) and idle < _GENERATIONS:
            before = oracle.nfev
            values = np.sort([point.f for point in screen.generation()])
            paid, idle = paid + oracle.nfev - before, 0 if oracle.nfev > before else idle + 1
            scatters.append(values[len(values) // 2] - values[0])
            yield Iterate(visited.best, float(population.spread.max()))
            yield None
            if len(scatters) == scatters.maxlen and self._is_spent(population, values[0], max(scatters)):
                break
        centre = population.centre
        is_new = all(self._are_apart(centre, optimum) for optimum in self.optima)
        self.optima.append(centre)
        territory.extend(visited.best.z)
        if constrained and is_new:
            yield from self.descent(oracle(centre), _DESCENT_RADIUS / 10)
        yield None
        return paid

    def _is_spent(self, population: Population, lowest: float, scatter: float) -> bool:
        """Whether it cannot beat the best point, has converged, or closes in on a known optimum."""
        oracle, best = self._oracle, self._visited.best
        if best.violation <= oracle.tolerance and _REMAINING * scatter < lowest - best.f:
            return True
        spread = (population.spread / self._territory.widths)[~oracle.space.integer].max(initial=0.0)
        if spread > _NARROW:
            return False
        if len(best.outputs) > 1 and spread > 0:  # along active constraints a descent is much faster
            return True
        centre = population.centre
        return scatter <= _FLAT * self._model.objective.at(lowest) or any(
            not self._are_apart(centre, optimum) for optimum in self.optima
        )

    def _lines(self, reach: float, patience: float) -> Generator[Iterate, None, int]:
        """Through the best point, that far to each side. Returns how many of them have moved it.

        Lines along integers are cheap, so they cost no patience.
        """
        space, territory, centre, moves = self._oracle.space, self._territory, self._visited.best, 0
        for k in self._random.permutation(space.n).tolist():
            half_width = math.inf if space.categorical[k] else reach * territory.widths[k]
            span = max(territory.lower[k], centre.z[k] - half_width), min(territory.upper[k], centre.z[k] + half_width)
            found = yield from scan(self._oracle, self._visited, centre, k, span, self._random)
            if self._are_apart(found.z, centre.z):
                moves, patience = moves + 1, patience + _LINES_IN_VAIN
            elif not space.integer[k]:
                patience -= 1
            if not patience:
                break
            centre = found
        return moves

    def _are_apart(self, z: Vector, other: Vector) -> bool:
        return bool(self._territory.offsets(z[None], other).max() > _SAME)
