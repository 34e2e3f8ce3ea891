"""A population of which only a few points are evaluated. A regression through the earlier points ranks the rest.

The model follows Bajer, Pitra, Repický and Holeňa (2019). The better it has ranked the latest generations, the
fewer points are evaluated; where it knows nothing, all are, and this is plain CMA-ES.
"""

from __future__ import annotations

import math

import numpy as np

from dfo_core.arrays import Matrix
from dfo_core.blas import one_thread
from dfo_core.explore.visited import Visited, point_with
from dfo_core.reduction.oracle import Oracle, Point
from dfo_core.specialists.population import Population
from dfo_core.surrogate.coordinates import Coordinates
from dfo_core.surrogate.process import Data, Process

MOST_MODELLED = 30  # variables; with more, the points that a regression can afford are too few for it
_REACH = 4.0  # of the regression, in typical distances of a generation from its centre
_CELL = 0.3  # standard deviations; of points that crowd into one such cell, one stands for all
_OPTIMISM = 1.0  # standard errors in a point's favour, when those to evaluate are chosen
# Disorder is the mean error in the places of the better half, over half the size. Between these two values the share
# that is evaluated rises from its least to all.
_ORDERLY, _DISORDERLY = 0.05, 0.75
_FIRST_DISORDER, _MEMORY = 0.15, 0.7
_LEAST_SHARE_PER_VARIABLE = 0.01
_EFFORT, _FIRST_EFFORT = 2, 10


class Screen:
    def __init__(self, oracle: Oracle, visited: Visited, population: Population) -> None:
        self._oracle, self._visited, self._population = oracle, visited, population
        self._process: Process | None = None
        self._most_points = 20 + 10 * oracle.space.n
        self._disorder = _FIRST_DISORDER

    def generation(self) -> list[Point]:
        """Advance the population. Returns its points, of which some have only estimated outputs."""
        targets = self._population.ask()
        with one_thread:
            is_modelled = self._oracle.space.n <= MOST_MODELLED and self._fit(self._whitened(), _EFFORT)
        points = self._screened(targets) if is_modelled else self._visited.evaluate(list(targets))
        self._population.tell(points)
        return points

    def _screened(self, targets: Matrix) -> list[Point]:
        places, size = self._population.ranking.places, len(targets)
        with one_thread:
            expected = places(self._guesses(targets), learn=False)
            promising = places(self._guesses(targets, _OPTIMISM), learn=False).argsort(kind="stable")
        chosen = [k for k in promising if targets[k] not in self._visited][: self._wanted(size)]
        chosen += [k for k in promising if targets[k] in self._visited]  # they cost nothing
        evaluated = self._visited.evaluate(list(targets[chosen]))
        with one_thread:
            self._fit(self._coordinates, effort=0)
            points = self._guesses(targets)
        for k, point in zip(chosen, evaluated, strict=True):
            points[k] = point
        found = places(points, learn=False)
        disorder = np.abs(found - expected)[found.argsort()[: size // 2]].mean() / (size / 2)
        if any(point.failed for point in evaluated):  # the regression does not know where the model fails
            disorder = 1.0
        self._disorder = _MEMORY * self._disorder + (1 - _MEMORY) * disorder
        return points

    def _wanted(self, size: int) -> int:
        share, width = (self._disorder - _ORDERLY) / (_DISORDERLY - _ORDERLY), self._oracle.width
        return width * math.ceil(max(share, _LEAST_SHARE_PER_VARIABLE * self._oracle.space.n) * size / width)

    def _guesses(self, targets: Matrix, optimism: float = 0.0) -> list[Point]:
        assert self._process is not None
        u, count = self._coordinates(targets), self._visited.best.count
        values = self._process.predict(u)
        if optimism:
            sensitivities = self._process.sensitivities(values)[:, :count].min(axis=0)
            values[:, :count] -= optimism * np.outer(self._process.standard_errors(u), sensitivities)
        return [point_with(self._oracle, z, outputs, count) for z, outputs in zip(targets, values, strict=True)]

    def _whitened(self) -> Coordinates:
        """Those in which the population is a standard normal distribution."""
        population = self._population
        variances, axes = np.linalg.eigh(population.correlation)
        basis = (axes / np.sqrt(np.maximum(variances, 1e-15))) @ axes.T / population.spread[:, None]
        return Coordinates(self._oracle.space, population.centre, basis)

    def _fit(self, coordinates: Coordinates, effort: int) -> bool:
        """Returns whether enough points lie near."""
        n, visited, self._coordinates = self._oracle.space.n, self._visited, coordinates
        u = coordinates(visited.z)
        squares = np.vecdot(u, u)
        near = squares.argsort(kind="stable")[: 4 * self._most_points]
        near = near[squares[near] < _REACH**2 * (n + 4)]
        cells = {cell.tobytes(): k for k, cell in zip(near[::-1], np.round(u[near[::-1]] / _CELL) + 0.0, strict=True)}
        chosen = sorted(cells.values(), key=squares.__getitem__)[: self._most_points]
        if len(chosen) < 2 * n + 2:
            return False
        points = [visited.points[k] for k in chosen]
        if self._process is None:
            self._process, effort = Process(coordinates.size), _FIRST_EFFORT
        outputs, reference = np.array([point.outputs for point in points]), min(points, key=self._oracle.rank).outputs
        self._process.fit(Data(u[chosen], outputs, reference), effort)
        return True
