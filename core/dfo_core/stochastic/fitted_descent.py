"""A descent through noise: fit all the draws nearby, move to the fit's minimum, and draw where that is least sure.

The radius does not shrink with the steps. It follows the distances at which draws are most useful, so it stays wide
enough for differences to show through the noise.
"""

from __future__ import annotations

import math

import numpy as np

from dfo_core.arrays import Mask, Matrix, Vector
from dfo_core.blas import one_thread
from dfo_core.reduction.oracle import Oracle, Point
from dfo_core.sqp.scaled import Scaled
from dfo_core.stochastic.design import Design
from dfo_core.stochastic.fitted_minimum import FittedProblem, Minimum
from dfo_core.stochastic.regression import Regression
from dfo_core.stochastic.sites import Sites
from dfo_core.stochastic.surroundings import Surroundings

_FIRST_RADIUS, _LEAST_RADIUS = 0.7, 1e-7  # in scales
_CANDIDATES, _NEAREST, _FARTHEST = 100, 0.1, 2.5  # for the next sites; their distances are in radii
_STARTS, _REACH = 30, 1.5  # points from which the fit's minimum may be sought, and the longest step in radii
_RIVALS = 2  # other values of the integers that the continuous variables are adapted to, in each iteration
_BATCH, _LARGEST_BATCH = 0.07, 5000  # the draws of one iteration, as a share of all before it
_PACE = 0.3  # how far the radius follows the latest sites in one iteration
_STEEPEST_FALL = 0.3  # radii; a nearer site shrinks the radius no more than one at this distance
_RETREAT = 0.3  # of the radius, after the fit has gone astray
_GROWTH = 1.2  # of the radius, after a step that went as far as it might
_RESHAPING, _MOST_RESHAPED = 0.1, 1e3  # how far the scales follow the fit's metric in one iteration, and in all
_CAUTION = 0.5  # standard errors by which a point's objective is marked up, so that no guess beats a known value
_MARGIN = 2.5  # standard errors by which a random constraint is kept inside its bounds
_EFFORT = 4  # steps on the regression's parameters, in each iteration


class FittedDescent:
    """Its user alternates `wanted`, drawing those points into the sites, and `learn`."""

    def __init__(
        self, oracle: Oracle, sites: Sites, start: Point, random: np.random.Generator, scale: Vector | None = None
    ) -> None:
        """`scale` is a long step of each variable."""
        self._width, self._space = oracle.width, oracle.space
        space, self.model, self._around = oracle.space, Regression(oracle, sites), Surroundings(oracle.space, random)
        self.centre, self._values, self.radius = start.z, start.outputs, _FIRST_RADIUS
        self.minimum: Minimum | None = None
        self.may_choose = True  # whether the categories may change
        self.expected_improvement = math.inf  # of the best rival of the centre
        self.drawn = 0
        if scale is None:
            scales = Scaled(space, start.z).scale
            scale = np.where(space.integer, scales / 2, scales)
        self._first_scale = self._scale = np.minimum(scale, (space.upper - space.lower) / 2)
        self._shape = np.diag(self._scale)  # maps the unit ball onto the steps of radius one

    @property
    def weights(self) -> Vector:
        """Of the outputs in the Lagrangian, by which a wider margin from a constraint neither lowers nor raises it."""
        assert self.minimum is not None
        return self.minimum.multipliers[: self.model.outputs]

    def return_to(self, z: Vector, outputs: Vector) -> None:
        """Go on from a better point, more narrowly and with a fresh fit."""
        self.centre, self._values, self.radius = z, outputs, _RETREAT * self.radius
        self.model.forget()
        self.learn()

    def wanted(self, with_centre: bool = False) -> list[Vector]:
        """The next draws: a stencil at first, and then a batch that grows with the number made so far."""
        width = self._width
        if self.minimum is None:
            targets = self._around.stencil(self.centre, self._spread())
            targets += [z for z in self._neighbours() if (z != self.centre)[~self._space.movable].any()]
            targets += list(self._scattered(-len(targets) % width if targets else width, 1.0, 1.0))
        else:
            draws = width * math.ceil(min(_BATCH * self.drawn, _LARGEST_BATCH) / width)
            sites = min(draws, max(width, 4 + self._space.n // 2))
            with one_thread:
                chosen = self._design(sites, draws // sites, self.minimum.multipliers)
            targets = [chosen[k % sites] for k in range(draws)]
            if with_centre:
                targets = [self.centre, *targets[: max(draws - 1, 1)]]
        self.drawn += len(targets)
        return targets

    def learn(self) -> None:
        """Fit again, and move the centre."""
        with one_thread:
            self.model.fit(self.centre, self._spread(), self._values, _EFFORT)
            self._reshape()
            self.minimum = self.best(math.inf)
            (step,) = self._distances(np.where(self._space.integer, self.centre, self.minimum.z)[None])
        if step > 0.95 * _REACH * self.radius:
            self.radius *= _GROWTH
        self.centre, self._values = self.minimum.z, self.minimum.values

    def best(self, draws: float) -> Minimum:
        """The best point of the fit. Its margins leave room for the error of a mean of that many `draws`."""
        model, centre, integer = self.model, self.centre, self._space.integer
        nearby = np.vstack((centre, self._neighbours(), self._scattered(_STARTS, _NEAREST, _REACH)))
        points = np.vstack((nearby, model.points[self._are_allowed(model.points)]))
        values = model.predict(points)
        problem = self._problem(values[: len(nearby)], draws)
        start = points[self._cautious(problem, points, values).argmin()]
        starts = [start, centre] if len(model.lower) or (start != centre)[integer].any() else [start]
        if self.minimum is not None:
            others = np.flatnonzero((nearby != centre)[:, integer].any(axis=1))
            lagrangians = values[others, : model.outputs] @ self.weights
            starts += list(nearby[others[lagrangians.argsort()[:_RIVALS]]])
        minima = [*map(problem.solve, np.unique(starts, axis=0)), problem.at(centre), problem.at(start)]
        self._rivals = np.array([minimum.z for minimum in minima])
        return minima[self._cautious(problem, self._rivals, np.array([each.values for each in minima])).argmin()]

    def _problem(self, values: Matrix, draws: float) -> FittedProblem:
        """`values` are those at the centre and around it."""
        model = self.model
        (errors,) = model.errors(self.centre[None], values[:1])
        variations = np.abs(values - values[0]).mean(axis=0) + errors + 1e-12 * np.abs(values[0]) + 1e-100
        variations[model.outputs :] = 1.0  # of the chance of failure
        margins = np.where(model.random, _MARGIN * np.hypot(errors, model.deviations(values[0]) / math.sqrt(draws)), 0)
        return FittedProblem(self._space, model, _REACH * self.radius * self._shape, variations, margins)

    def _cautious(self, problem: FittedProblem, points: Matrix, values: Matrix) -> Vector:
        marked, pieces = values.copy(), slice(self.model.pieces)
        marked[:, pieces] += _CAUTION * self.model.errors(points, values)[:, pieces]
        return problem.merits(marked)

    def _design(self, count: int, draws: int, multipliers: Vector) -> Matrix:
        scattered = self._scattered(_CANDIDATES + 2 * count, _NEAREST, _FARTHEST)
        candidates = np.vstack((self.centre, self._rivals, self._neighbours(), scattered))
        design = Design(self.model, candidates, multipliers, draws)
        chosen, self.expected_improvement = candidates[design.choose(count)], design.expected_improvement
        distances = self._distances(np.where(self._space.unordered, self.centre, chosen)) / self.radius
        wanted = np.exp(np.log(np.clip(distances, _STEEPEST_FALL, _FARTHEST)).mean())
        self.radius = max(self.radius * wanted**_PACE, _LEAST_RADIUS)
        return chosen

    def _reshape(self) -> None:
        """Steps take the shape of the objective's metric, and the scales slowly take its stretches."""
        space, ordered = self._space, ~self._space.unordered
        shape = np.linalg.pinv(self.model.groups[0].process.metric[: space.n, : space.n])
        stretches = np.linalg.norm(shape, axis=0)
        mean = np.exp(np.log(stretches[ordered]).mean()) if ordered.any() else 1.0
        scale = self._scale * (stretches / mean) ** _RESHAPING
        scale = np.clip(scale, self._first_scale / _MOST_RESHAPED, self._first_scale * _MOST_RESHAPED)
        self._scale = np.minimum(scale, (space.upper - space.lower) / self.radius)
        self._shape = shape / mean * self._scale

    def _distances(self, points: Matrix) -> Vector:
        return np.linalg.norm(np.linalg.solve(self._shape.T, (points - self.centre).T), axis=0)

    def _spread(self) -> Vector:
        spread = self.radius * self._scale
        return np.where(self._space.integer, np.maximum(spread, 1.0), spread)

    def _are_allowed(self, points: Matrix) -> Mask:
        return self.may_choose | (points == self.centre)[:, self._space.unordered].all(axis=1)

    def _neighbours(self) -> Matrix:
        return self._around.neighbours(self.centre, self.may_choose)

    def _scattered(self, count: int, nearest: float, farthest: float) -> Matrix:
        lengths = self.radius * np.geomspace(nearest, farthest, count)
        return self._around.scattered(self.centre, self._neighbours(), self._shape, lengths)
