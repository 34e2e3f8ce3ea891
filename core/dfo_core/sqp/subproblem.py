"""The quadratic programme that proposes a step."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from dfo_core import clock
from dfo_core.arrays import Matrix, Vector
from dfo_core.sqp.quadratic import Programme, Solution, minimise, with_slacks
from dfo_core.sqp.scaled import Region

_LEAST_CURVATURE = 1e-6  # DAQP needs some in every variable; its effect vanishes with the step
# In a test it must hide no reduction: so in proportion to each variable's own cost, and far less to the largest.
_OWN_CURVATURE, _TRACE_OF_CURVATURE = 1e-7, 1e-10
_EPIGRAPH_CURVATURE = 1e-4  # likewise
_CURVATURE_AS_SCALE = 1e-4  # where the gradient vanishes, this share of the curvature sets the objective's scale
_UNBLOCKED = 1e-8  # of the gradient: the least that counts as its part along the bounds
_SLACKS_PER_VARIABLE, _SPARE_SLACKS = 3, 20  # of a restoration; more rows than that cannot all be served anyway
_FAR_SIDE = 1e3  # in radii; a side further off would only spoil the scaling
_STEP_WEIGHT, _LEAST_SLACK_WEIGHT = 1e-5, 1e-8  # in a restoration, beside the worst row's weight of one
_WIDENING = 1e-7  # so that the point that a restoration has reached is safely within the widened sides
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
class QpStep:
    d: Vector
    multipliers: Vector  # one per plane
    duals: Vector  # of the region's box, then of its rows
    shortfall: float  # how far the constraints' planes stay from being met; zero if the region lets them

    @property
    def length(self) -> float:
        return max(map(abs, self.d.tolist()))


def lengths_of(gradients: Matrix) -> Vector:
    return np.sqrt(np.vecdot(gradients, gradients))


class Subproblem:
    """Minimise max(pieces) + ½ d·H·d over the region, within the constraints' planes.

    It is stated in d / radius, with rows of length one and an objective of size one, so that DAQP's absolute
    tolerances mean the same for every problem. Several pieces bring an epigraph variable, which comes last.
    """

    def __init__(self, planes: Planes, hessian: Matrix, region: Region, is_exact: bool = False) -> None:
        self.planes, self.hessian, self.region, self._is_exact = planes, hessian, region, is_exact
        count, n, radius = planes.count, len(hessian), region.radius
        gradient = planes.lengths[planes.values[:count].argmax()]
        if len(planes.values) == 1 and not len(region.rows):  # a steep pull against a bound must not hide the others
            is_blocked = np.where(planes.gradients[0] > 0, region.low, region.high) == 0
            gradient = max(lengths_of(planes.gradients * ~is_blocked)[0], _UNBLOCKED * gradient)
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

    def solve(self, low: Vector, high: Vector, shift: Vector | None = None) -> QpStep | None:
        """Within a box, with `shift` added to the planes' values. None means that the solver has failed."""
        clock.check()
        planes, count, radius = self.planes, self.planes.count, self.region.radius
        values = planes.values if shift is None else planes.values + shift
        n, m, sides = len(low), len(self._divisor), len(self._normals)
        programme = self._programme(low, high, values)
        is_met = self._is_exact and bool((programme.lower <= 0).all() and (programme.upper >= 0).all())
        solution, shortfall = minimise(programme, surely_feasible=is_met), 0.0
        if solution is None:
            reached = self._restoring_step(programme)
            if reached is None:
                return None
            c = values[count:] + planes.gradients[count:] @ reached * radius
            excess = np.maximum(np.maximum(planes.lower - c, c - planes.upper), 0.0) * planes.importance
            shortfall, at_end = math.sqrt(excess @ excess) + 1e-100, self._normals[:m] @ reached
            programme.lower[:m] = np.minimum(programme.lower[:m], at_end - _WIDENING)
            programme.upper[:m] = np.maximum(programme.upper[:m], at_end + _WIDENING)
            solution = minimise(programme) or Solution(reached, np.zeros(len(self._matrix)), np.zeros(n))
        u, of_rows, of_bounds = solution
        multipliers = np.empty(len(values))
        multipliers[:count] = of_rows[sides:] if count > 1 else 1.0
        multipliers[count:] = self._scale * of_rows[:m] / self._divisor
        of_region = np.concatenate((of_bounds[:n], of_rows[m:sides])) * (self._scale / radius)
        return QpStep(np.minimum(np.maximum(u[:n] * radius, low), high), multipliers, of_region, shortfall)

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

    def _programme(self, low: Vector, high: Vector, values: Vector) -> Programme:
        planes, count, radius = self.planes, self.planes.count, self.region.radius
        c, low, high = values[count:], low / radius, high / radius
        uppers = [(planes.upper - c) / self._divisor, self.region.room / radius]
        lowers = [(planes.lower - c) / self._divisor, np.full(len(self._matrix) - len(c), -np.inf)]
        if count > 1:
            uppers.append((values[:count].max() - values[:count]) / self._scale)
            low, high = np.append(low, -np.inf), np.append(high, np.inf)
        lower, upper = np.concatenate(lowers), np.concatenate(uppers)
        return Programme(self._hessian, self._cost, self._matrix, lower, upper, low, high)

    def _restoring_step(self, programme: Programme) -> Vector | None:
        """A least-squares step towards the constraints. The worst rows may be broken, and no other may get worse."""
        (sides, n), m = self._normals.shape, len(self._divisor)
        lower, upper = programme.lower[:sides].copy(), programme.upper[:sides].copy()
        start = np.minimum(np.maximum(0.0, programme.low[:n]), programme.high[:n])
        at_start, pull = self._normals[:m] @ start, self.planes.importance * self._divisor
        excess = np.maximum(lower[:m] - at_start, at_start - upper[:m])
        worst = (-excess * pull).argsort()[: _SLACKS_PER_VARIABLE * n + _SPARE_SLACKS]
        worst = worst[(excess[worst] > 0) | (lower[worst] == upper[worst])]
        soft, weights = np.zeros(sides, bool), np.zeros(sides)
        soft[worst], weights[worst] = True, (pull[worst] / pull[worst].max(initial=1e-300)) ** 2
        lower[:m] = np.minimum(lower[:m], np.where(soft[:m], _FAR_SIDE, at_start))
        upper[:m] = np.maximum(upper[:m], np.where(soft[:m], -_FAR_SIDE, at_start))
        box = (start + _SHARE_TOWARDS_FEASIBILITY * (side[:n] - start) for side in (programme.low, programme.high))
        plain = Programme(_STEP_WEIGHT * np.eye(n), np.zeros(n), self._normals, lower, upper, *box)
        solution = minimise(with_slacks(plain, soft, np.maximum(weights, _LEAST_SLACK_WEIGHT)), surely_feasible=True)
        return None if solution is None else solution.s[:n]
