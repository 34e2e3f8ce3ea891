"""The mean outputs of a random simulator near one point, fitted through the noise."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dfo_core.arrays import Indices, Matrix, Vector
from dfo_core.reduction.oracle import Oracle
from dfo_core.stochastic.sites import Site, Sites
from dfo_core.surrogate.coordinates import Coordinates
from dfo_core.surrogate.process import Data, Process

_SITES, _SITES_PER_VARIABLE, _MOST_SITES = 80, 8, 500  # in one fit, whose algebra grows with their cube
_NEAR = 2.0  # spreads; a draw at that distance is worth a quarter of one at the centre
_FIRST_EFFORT = 10
_MOST_SEPARATE = 6  # random outputs with a kernel of their own; more share one, which bounds the time per step
_RISK_OF_FAILURE = 0.3  # beyond chance, at a point that the search may go to


class Group(NamedTuple):
    columns: Indices
    process: Process


class Regression:
    """Its columns are the pieces, the constraints, and the chance of failure if any draw has failed."""

    def __init__(self, oracle: Oracle, sites: Sites) -> None:
        self._oracle, self._sites, self.pieces = oracle, sites, sites.pieces
        self.outputs = len(sites.random)
        self._processes: dict[tuple[int, ...], Process] = {}
        self._most_sites = min(_SITES + _SITES_PER_VARIABLE * oracle.space.n, _MOST_SITES)

    def fit(self, centre: Vector, spread: Vector, reference: Vector, effort: int) -> None:
        """`spread` is the distance of interest in each variable, and `reference` about the outputs at the centre."""
        oracle, sites = self._oracle, self._sites
        chosen, spread = self._choose(centre, spread)
        self.coordinates = Coordinates(oracle.space, centre, np.diag(1 / spread))
        working = [site for site in chosen if site.outputs.count]
        self.points = np.array([site.z for site in working])
        u, counts = self.coordinates(self.points), np.array([site.outputs.count for site in working], float)
        means = np.array([site.outputs.mean for site in working])
        squares = np.array([site.outputs.squares for site in working])
        reference = np.clip(reference[: self.outputs], means.min(axis=0), means.max(axis=0))
        self.groups: list[Group] = []
        for columns in self._partition():
            draws = (counts, squares[:, columns]) if sites.random[columns].any() else ()
            self._fit_group(columns, Data(u, means[:, columns], reference[columns], *draws), effort)
        self.lower, self.upper, self.random = oracle.c_lower, oracle.c_upper, sites.random
        if sites.any_failed:
            self._fit_failures(chosen, effort)

    def forget(self) -> None:
        """The next fit starts from the usual parameters."""
        self._processes.clear()

    def predict(self, z: Matrix) -> Matrix:
        u, values = self.coordinates(z), np.empty((len(z), len(self.random)))
        for columns, process in self.groups:
            values[:, columns] = process.predict(u)
        return values

    def tangents(self, z: Vector) -> tuple[Vector, Matrix]:
        u, values, gradients = (
            self.coordinates(z[None])[0],
            np.empty(len(self.random)),
            np.empty((len(self.random), len(z))),
        )
        for columns, process in self.groups:
            values[columns], along = process.tangents(u)
            gradients[columns] = along[:, : len(z)] @ self.coordinates.basis.T
        return values, gradients

    def errors(self, z: Matrix, values: Matrix) -> Matrix:
        """The standard errors of the `values` that were predicted at these points."""
        u, errors = self.coordinates(z), np.empty_like(values)
        for columns, process in self.groups:
            errors[:, columns] = process.standard_errors(u)[:, None] * process.sensitivities(values[:, columns])
        return errors

    def deviations(self, values: Vector) -> Vector:
        """Of one draw of each output, where the outputs have these values."""
        deviations = np.empty_like(values)
        for columns, process in self.groups:
            deviations[columns] = process.deviations(values[None, columns])[0]
        return deviations

    def _choose(self, centre: Vector, spread: Vector) -> tuple[list[Site], Vector]:
        """The sites that say most about the centre, by their nearness and their draws; and how far they scatter."""
        space, sites = self._oracle.space, list(self._sites)
        u = Coordinates(space, centre, np.diag(1 / spread))(np.array([site.z for site in sites]))
        squares, draws = np.vecdot(u, u), np.array([site.outputs.count + site.failures for site in sites])
        order = ((1 + squares / _NEAR**2) ** 2 / draws).argsort(kind="stable")
        chosen = order[: self._most_sites].tolist()
        if not any(sites[k].outputs.count for k in chosen):
            chosen.append(next(k for k in order if sites[k].outputs.count))
        scatter = spread * max(np.sqrt(np.median(squares[chosen])), 0.5) / np.sqrt(space.n)
        return [sites[k] for k in chosen], np.where(space.integer, np.maximum(scatter, 0.7), scatter)

    def _partition(self) -> list[Indices]:
        """The first piece comes first, and alone. The exact outputs share a kernel."""
        others = np.arange(1, len(self._sites.random))
        random, exact = others[self._sites.random[1:]], others[~self._sites.random[1:]]
        groups = [np.array([0]), *(random[:, None] if len(random) < _MOST_SEPARATE else [random]), exact]
        return [columns for columns in groups if len(columns)]

    def _fit_group(self, columns: Indices, data: Data, effort: int) -> None:
        key = (*columns.tolist(), data.counts is None)
        if key not in self._processes:
            self._processes[key], effort = Process(self.coordinates.size), max(effort, _FIRST_EFFORT)
        self._processes[key].fit(data, effort)
        self.groups.append(Group(columns, self._processes[key]))

    def _fit_failures(self, chosen: list[Site], effort: int) -> None:
        """The share of failed draws is one more output, with an upper bound."""
        shares = np.array([[site.failures / (site.failures + site.outputs.count)] for site in chosen])
        u = self.coordinates(np.array([site.z for site in chosen]))
        self._fit_group(np.array([len(self.random)]), Data(u, shares, np.array([0.5])), effort)
        by_chance = self._sites.failure_rate()
        self.lower = np.append(self.lower, -np.inf)
        self.upper = np.append(self.upper, by_chance + _RISK_OF_FAILURE * (1 - by_chance))
        self.random = np.append(self.random, False)
