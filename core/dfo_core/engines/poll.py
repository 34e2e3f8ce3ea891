"""Wide steps along each axis. They see what gradients cannot: plateaus, stairs, and the far side of a saddle."""

from __future__ import annotations

import numpy as np

from dfo_core import clock
from dfo_core.arrays import Mask, Vector
from dfo_core.reduction.oracle import Oracle, Point
from dfo_core.sqp.scaled import Scaled

_WIDE = 1.0  # in units, like the first step of the papers' searches
_LONGER = (4.0, 16.0, 256.0, 1e4, 1e6)  # multiples of that for a plateau, which ends at a bound at the latest
_BISECTIONS = 4  # between the plateau and the first rise, where a dip may hide
_QUADRATIC = (3.5, 4.5)  # how much a smooth rise shrinks when its step is halved


class Poll:
    """It only evaluates: the oracle keeps the best point. A change of f below `least_gain` counts as none."""

    def __init__(self, oracle: Oracle, scaled: Scaled, least_gain: float, shortest: float) -> None:
        self._oracle, self._scaled, self._least_gain, self._shortest = oracle, scaled, least_gain, shortest
        self.saw_stairs = self.saw_plateau = False
        self.idle = np.zeros(oracle.space.n, bool)  # the variables that have no effect on any output

    def around(self, centre: Point, without_slope: Mask) -> list[Point]:
        """`without_slope` marks the variables along which a narrow stencil has left f exactly as it was."""
        oracle, n = self._oracle, self._oracle.space.n
        variables = np.flatnonzero(~oracle.space.integer).tolist()
        arms = [sign * _WIDE * np.eye(1, n, k)[0] for k in variables for sign in (1.0, -1.0)]
        points = oracle.many([self._moved(centre, arm) for arm in arms])
        for index, k in enumerate(variables):
            sides = list(zip(arms[2 * index : 2 * index + 2], points[2 * index : 2 * index + 2], strict=True))
            self.idle[k] = all(oracle.are_alike(point, centre) for _, point in sides)
            self._cross_plateau(centre, sides, bool(without_slope[k]))
            if without_slope[k] and any(point.f != centre.f for _, point in sides):
                self._descend_stairs(centre, sides[0][0])
        return points

    def _cross_plateau(self, centre: Point, sides: list[tuple[Vector, Point]], without_slope: bool) -> None:
        """A level side is followed to its end. On the other, the wide step may have passed over a dip."""
        is_plateau = without_slope
        for arm, point in sides:
            if self._is_level(point, centre) and (point.z != centre.z).any():
                self._leave_plateau(centre, arm)
                is_plateau = True
        rising = [(arm, point) for arm, point in sides if not self._is_level(point, centre)]
        if is_plateau and len(rising) == 1:
            arm, point = rising[0]
            self._bisect(centre, arm, 0.0, 1.0, point)

    def _is_level(self, point: Point, centre: Point) -> bool:
        oracle = self._oracle
        as_feasible = abs(oracle.rank(point)[0] - oracle.rank(centre)[0]) <= oracle.tolerance
        return as_feasible and (centre.violation > oracle.tolerance or abs(point.f - centre.f) <= self._least_gain)

    def _at(self, centre: Point, d: Vector) -> Point:
        return self._oracle(self._moved(centre, d))

    def _moved(self, centre: Point, d: Vector) -> Vector:
        clock.check()  # each projection onto many rows takes its time
        return self._scaled.moved(centre.z, d)

    def _leave_plateau(self, centre: Point, arm: Vector) -> None:
        level, self.saw_plateau = 1.0, True
        for beyond in _LONGER:
            point = self._at(centre, beyond * arm)
            if not self._is_level(point, centre):
                break
            level = beyond
        else:
            return
        self._bisect(centre, arm, level, beyond, point)

    def _bisect(self, centre: Point, arm: Vector, level: float, beyond: float, point: Point) -> None:
        """Between a multiple of `arm` that is still `level`, and one `beyond` the plateau, which has led to `point`."""
        beyond = min(beyond, float(np.abs((point.z - centre.z) / self._scaled.scale).max()) / _WIDE)
        for _ in range(_BISECTIONS):
            if self._oracle.rank(point) < self._oracle.rank(centre) and not self._is_level(point, centre):
                return
            middle = (level * beyond) ** 0.5 if level else beyond / 2
            point = self._at(centre, middle * arm)
            level, beyond = (middle, beyond) if self._is_level(point, centre) else (level, middle)

    def _descend_stairs(self, centre: Point, arm: Vector) -> None:
        """A compass search along one axis, until both steps end on the same stair or f proves smooth."""
        share, rise = 1.0, 0.0
        while share * _WIDE > self._shortest:
            ends = self._oracle.many([self._moved(centre, sign * share * arm) for sign in (1.0, -1.0)])
            best = min(ends, key=self._oracle.rank)
            if self._oracle.rank(best) < self._oracle.rank(centre) and not self._is_level(best, centre):
                centre, self.saw_stairs = best, True
                continue
            changes = [abs(point.f - centre.f) for point in ends if not point.failed]
            if len(changes) == 2 and not sum(changes):
                self.saw_stairs |= rise > self._least_gain
                return
            if _QUADRATIC[0] * sum(changes) < rise < _QUADRATIC[1] * sum(changes):
                return
            share, rise = share / 2, sum(changes)
