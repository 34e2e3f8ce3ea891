"""Follows the trend of a rough function by Thompson sampling: each trial is the optimum of a fit that may be true."""

from __future__ import annotations

import math

import numpy as np

from dfo_core.arrays import Matrix, Vector
from dfo_core.blas import one_thread
from dfo_core.reduction.oracle import Oracle, Point
from dfo_core.sqp.convexity import active_normals, convexified, is_convex
from dfo_core.sqp.scaled import Scaled
from dfo_core.sqp.subproblem import Planes, Subproblem, lengths_of
from dfo_core.state import Iterate, Iterations
from dfo_core.surrogate.trend import Trend, terms_of

_FIRST_RADIUS, _LEAST_RADIUS, _MOST_RADIUS = 0.3, 0.1, 0.5  # in scales: wide enough to span several ripples
_ROUNDS = 30  # of n + 1 trials; the error of a fit falls only with the root of their number
_GRAIN = 0.01  # in scales; points that are closer lie on one ripple or terrace, and count as one
_SPARE_POINTS = 400  # beyond twice the number of terms, which bounds the time of a fit
_DARING = 4.0  # fits are drawn up to this many times as widely as the posterior, since wide trials teach most
_SCATTERED, _SCATTER = 0.3, 0.5  # the share of trials that are moved at random, so as not to lie in a plane; in radii
_REACHES = (1.0, 0.5, 0.25, 0.1, 0.03)  # in radii: of the quadratic programmes that find the optimum of one fit
_MOST_LOST = 3  # rounds in a row in which most trials fail: the trend leads over an edge


class TrendFollower:
    """The integers stay as they are. Its centre is the optimum of the fit, never the luckiest point."""

    def __init__(self, oracle: Oracle, start: Point, random: np.random.Generator) -> None:
        self._oracle, self._start, self._random = oracle, start, random
        self._free = np.flatnonzero(~oracle.space.integer)
        self._scaled, self._z, self._radius = Scaled(oracle.space, start.z), start.z, _FIRST_RADIUS
        self.trials: list[Point] = []

    def run(self) -> Iterations[None]:
        oracle, lost = self._oracle, 0
        batch = oracle.width * math.ceil((len(self._free) + 1) / oracle.width)
        for done in range(_ROUNDS):
            with one_thread:
                steps = self._steps(batch, may_wait=done < _ROUNDS / 2)
            paid, targets = oracle.nfev, [self._placed(d) for d in steps]
            points = [point for point in oracle.many(targets) if not point.failed]
            self.trials += points
            self._z, self._scaled = targets[0], Scaled(oracle.space, targets[0])
            yield Iterate(oracle.best(), self._radius)
            lost = lost + 1 if 2 * len(points) < batch else 0
            if oracle.nfev == paid or lost >= _MOST_LOST:
                return

    def _steps(self, batch: int, may_wait: bool) -> list[Vector]:
        """The first leads to the next centre. While the points nearby are too few for a fit, the others are random."""
        (offsets, outputs), size, count = self._data(), len(self._free), self._start.count
        nearby = np.count_nonzero(np.abs(offsets).max(axis=1) < 2 * self._radius)
        if (nearby if may_wait else len(offsets)) < terms_of(size) + 2 * size:
            return [np.zeros(size), *self._random.uniform(-self._radius, self._radius, (batch, size))]
        trend, random = Trend(offsets, outputs), self._random
        self._radius = float(np.clip(trend.ranges[:count].min(), _LEAST_RADIUS, _MOST_RADIUS))
        fits = [trend.coefficients, *(trend.drawn(count, _DARING * random.random(), random) for _ in range(batch - 1))]
        steps = [self._optimum(trend, fit) for fit in fits]
        for d in steps[1 : 1 + math.ceil(_SCATTERED * batch)]:
            d += _SCATTER * self._radius * random.normal(size=size)
        return steps

    def _data(self) -> tuple[Matrix, Matrix]:
        """The paid points with these integers, the latest of each grain, the nearest first."""
        space, paid = self._oracle.space, self._oracle.archive.paid(self._start.outputs)
        offsets = (space.from_user(paid.x) - self._z) / self._scaled.scale
        usable = ~paid.broken.any(axis=1) & ~offsets[:, space.integer].any(axis=1)
        offsets, outputs = offsets[usable][::-1, self._free], paid.outputs[usable][::-1]
        _, kept = np.unique(np.round(offsets / _GRAIN), axis=0, return_index=True)
        kept = kept[lengths_of(offsets[kept]).argsort()[: 2 * terms_of(len(self._free)) + _SPARE_POINTS]]
        return offsets[kept], outputs[kept]

    def _placed(self, d: Vector) -> Vector:
        step = np.zeros(len(self._z))
        step[self._free] = d
        return self._scaled.moved(self._z, step)

    def _optimum(self, trend: Trend, fit: Matrix) -> Vector:
        """By a few steps of sequential quadratic programming, one standard error inside each inequality."""
        oracle, free, count = self._oracle, self._free, self._start.count
        region, d = self._scaled.region(self._z, self._radius), np.zeros(len(free))
        rows, multipliers = region.rows[:, free], np.zeros(len(fit))
        multipliers[fit[:count, 0].argmax()] = 1.0
        for reach in np.multiply(_REACHES, self._radius):
            values, gradients, hessians = trend.expansion(fit, d)
            hessian, lengths = np.tensordot(multipliers, hessians, 1), lengths_of(gradients)
            if not is_convex(hessian):
                hessian = convexified(hessian, active_normals(gradients, multipliers, count))
            margins = np.minimum(trend.errors(d)[count:], (oracle.c_upper - oracle.c_lower) / 2)
            sides, importance = (oracle.c_lower + margins, oracle.c_upper - margins), 1 / (lengths[count:] + 1e-100)
            low, high = np.maximum(region.low[free] - d, -reach), np.minimum(region.high[free] - d, reach)
            left = region._replace(low=low, high=high, rows=rows, room=np.maximum(region.room - rows @ d, 0.0))
            step = Subproblem(Planes(values, gradients, lengths, count, *sides, importance), hessian, left).solve(
                low, high
            )
            if step is None:
                break
            d, multipliers = d + step.d, multipliers if step.shortfall else step.multipliers
        return d
