"""The quadratic programme that proposes a step."""

from __future__ import annotations

import math
from dataclasses import dataclass

import daqp
import numpy as np

from dfo_core import clock
from dfo_core.arrays import Matrix, Vector
from dfo_core.sqp.scaled import Region

_HUGE = 1e30  # DAQP's infinity
_TOLERANCE = 1e-9  # on rows of length one; far below any feasibility tolerance
_GRADIENT_ERROR = 1e-6  # of a forward difference, relative to the gradient
_LEAST_CURVATURE = 1e-6  # DAQP needs some in every variable; its effect vanishes with the step
# In a test it must hide no reduction: so in proportion to each variable's own cost, and far less to the largest.
_OWN_CURVATURE, _TRACE_OF_CURVATURE = 1e-7, 1e-10
_EPIGRAPH_CURVATURE = 1e-4  # likewise
_CURVATURE_AS_SCALE = 1e-4  # where the gradient vanishes, this share of the curvature sets the objective's scale
_SLACKS_PER_VARIABLE, _SPARE_SLACKS = 3, 20  # of a restoration; more rows than that cannot all be served anyway
_FAR_SIDE = 1e3  # in radii; a side further off would only spoil the scaling
_STEP_WEIGHT, _LEAST_SLACK_WEIGHT = 1e-5, 1e-8  # in a restoration, beside the worst row's weight of one
_WIDENING = 100 * _TOLERANCE  # so that the point that a restoration has reached is safely within the widened sides
_SHARE_TOWARDS_FEASIBILITY = 0.9  # of the box; the rest is left for the objective


@dataclass(slots=True)
class Planes:
    """Linear models: the first `count` are pieces of the objective, and the others are held within their bounds."""

    values: Vector
    gradients: Matrix
    lengths: Vector  # of the gradients
    count: int
    lower: Vector
    upper: Vector
    importance: Vector  # of each constraint's excess, when not all can be met


@dataclass(slots=True)
class Step:
    d: Vector
    multipliers: Vector  # one per plane
    duals: Vector  # of the region's box, then of its rows
    shortfall: float  # how far the constraints' planes stay from being met; zero if the region lets them

    @property
    def length(self) -> float:
        return max(map(abs, self.d.tolist()))


def lengths_of(gradients: Matrix) -> Vector:
    return np.sqrt(np.vecdot(gradients, gradients))


def _solve(
    hessian: Matrix, cost: Vector, rows: Matrix, above: Vector, below: Vector, tolerance: float = _TOLERANCE
) -> tuple[Vector | None, Vector]:
    """The solution, or None, and the duals."""
    u, _, flag, info = daqp.solve(hessian, cost, rows, above, below, primal_tol=tolerance)
    return (u if flag > 0 and math.isfinite(u @ u) else None), info["lam"]


class Subproblem:
    """Minimise max(pieces) + ½ d·H·d over the region, within the constraints' planes.

    It is stated in d / radius, with rows of length one and an objective of size one, so that DAQP's absolute
    tolerances mean the same for every problem. Several pieces bring an epigraph variable, which comes last.
    """

    def __init__(self, planes: Planes, hessian: Matrix, region: Region, is_exact: bool = False) -> None:
        self.planes, self.hessian, self.region = planes, hessian, region
        count, n, radius = planes.count, len(hessian), region.radius
        gradient = planes.lengths[planes.values[:count].argmax()]
        self._scale = scale = max(
            radius * gradient, _CURVATURE_AS_SCALE * radius * radius * hessian.trace() / n, 1e-100
        )
        curvature = hessian * (radius * radius / scale)
        self._divisor = np.maximum(planes.lengths[count:] * radius, 1e-100)
        self._normals = planes.gradients[count:] * (radius / self._divisor)[:, None]
        if len(region.rows):
            self._normals = np.concatenate((self._normals, region.rows))
        pieces = planes.gradients[:count] * (radius / scale)
        costs = np.abs(pieces).max(axis=0)
        curvature.flat[:: n + 1] += _OWN_CURVATURE * costs + _TRACE_OF_CURVATURE if is_exact else _LEAST_CURVATURE
        if count == 1:
            self._hessian, self._cost, self._matrix = curvature, pieces[0], self._normals
        else:
            self._hessian, self._cost = np.zeros((n + 1, n + 1)), np.zeros(n + 1)
            self._hessian[:n, :n], self._hessian[n, n], self._cost[n] = curvature, _EPIGRAPH_CURVATURE, 1.0
            self._matrix = np.zeros((len(self._normals) + count, n + 1))
            self._matrix[:-count, :n], self._matrix[-count:, :n], self._matrix[-count:, n] = self._normals, pieces, -1.0

    def solve(self, low: Vector, high: Vector, shift: Vector | None = None) -> Step | None:
        """Within a box, with `shift` added to the planes' values. None means that DAQP has failed."""
        clock.check()
        planes, count, radius = self.planes, self.planes.count, self.region.radius
        values = planes.values if shift is None else planes.values + shift
        n, m = len(low), len(self._divisor)
        end = n + len(self._normals)
        above, below = self._sides(low, high, values)
        u, duals = self._minimise(above, below)
        shortfall = 0.0
        if u is None:
            reached = self._relax(above[:end], below[:end], n, m)
            if reached is None:
                return None
            c = values[count:] + planes.gradients[count:] @ reached * radius
            excess = np.maximum(np.maximum(planes.lower - c, c - planes.upper), 0.0) * planes.importance
            shortfall = math.sqrt(excess @ excess) + 1e-100
            u, duals = self._minimise(above, below)
            if u is None:
                u, duals = reached, np.zeros(len(above))
        duals *= self._scale
        multipliers = np.empty(len(values))
        multipliers[:count] = duals[end:] / self._scale if count > 1 else 1.0
        multipliers[count:] = duals[n : n + m] / self._divisor
        of_region = np.concatenate((duals[:n], duals[n + m : end])) if end > n + m else duals[:n]
        return Step(np.minimum(np.maximum(u[:n] * radius, low), high), multipliers, of_region / radius, shortfall)

    def value(self, d: Vector) -> float:
        planes = self.planes
        return float((planes.values + planes.gradients @ d)[: planes.count].max() + 0.5 * d @ self.hessian @ d)

    def corrected(self, d: Vector, shift: Vector, most: float) -> Vector | None:
        """The second-order correction of `d`, unless that changes it by more than the share `most`."""
        step = self.solve(self.region.low, self.region.high, shift)
        if step is None:
            return None
        change = step.d - d
        return step.d if change @ change < most * most * (d @ d) else None

    def _sides(self, low: Vector, high: Vector, values: Vector) -> tuple[Vector, Vector]:
        planes, count, radius = self.planes, self.planes.count, self.region.radius
        c = values[count:]
        uppers = [high / radius, (planes.upper - c) / self._divisor]
        lowers = [low / radius, (planes.lower - c) / self._divisor]
        one_sided = len(self._matrix) - len(c)
        if one_sided:
            uppers.append(self.region.room / radius)
            lowers.append(np.full(one_sided, -_HUGE))
        if count > 1:
            uppers.append((values[:count].max() - values[:count]) / self._scale)
        return np.minimum(np.concatenate(uppers), _HUGE), np.maximum(np.concatenate(lowers), -_HUGE)

    def _minimise(self, above: Vector, below: Vector) -> tuple[Vector | None, Vector]:
        return _solve(self._hessian, self._cost, self._matrix, above, below)

    def _relax(self, above: Vector, below: Vector, n: int, m: int) -> Vector | None:
        """Take a least-squares step towards the constraints, and widen their sides in place to what it reaches."""
        normals, upper, lower = self._normals, above[n : n + m], below[n : n + m]
        start = np.minimum(np.maximum(0.0, below[:n]), above[:n])
        at_start = normals[:m] @ start
        excess, pull = np.maximum(lower - at_start, at_start - upper), self.planes.importance * self._divisor
        # The worst rows get a slack variable. The others only must not get worse.
        worst = (-excess * pull).argsort()[: _SLACKS_PER_VARIABLE * n + _SPARE_SLACKS]
        worst = worst[(excess[worst] > 0) | (lower[worst] == upper[worst])]
        held_above, held_below = above.copy(), below.copy()
        held_above[n : n + m], held_below[n : n + m] = np.maximum(upper, at_start), np.minimum(lower, at_start)
        held_above[n + worst] = np.maximum(upper[worst], -_FAR_SIDE)
        held_below[n + worst] = np.minimum(lower[worst], _FAR_SIDE)
        for side in (held_above, held_below):
            side[:n] = start + _SHARE_TOWARDS_FEASIBILITY * (side[:n] - start)
        matrix = np.zeros((len(normals), n + len(worst)))
        matrix[:, :n], matrix[worst, n + np.arange(len(worst))] = normals, 1.0
        pull = pull[worst] / pull[worst].max(initial=1e-300)
        weights = np.diag(np.concatenate((np.full(n, _STEP_WEIGHT), np.maximum(pull * pull, _LEAST_SLACK_WEIGHT))))
        u, _ = _solve(weights, np.zeros(len(weights)), matrix, held_above, held_below)
        if u is None:  # at a degenerate vertex, the gradients' own errors can close the room between parallel rows
            held_above[n : n + m] += _GRADIENT_ERROR
            held_below[n : n + m] -= _GRADIENT_ERROR
            u, _ = _solve(weights, np.zeros(len(weights)), matrix, held_above, held_below, _GRADIENT_ERROR)
        if u is None:
            return None
        reached = normals[:m] @ u[:n]
        np.maximum(upper, reached + _WIDENING, out=upper)
        np.minimum(lower, reached - _WIDENING, out=lower)
        return u[:n]
