"""A global search along one variable, over its whole range: Brent-STEP (Baudiš and Pošík, 2015).

Where the variables act more or less apart, one such line for each finds an optimum among very many.
"""

from __future__ import annotations

import math
from collections.abc import Generator

import numpy as np

from dfo_core.arrays import Vector
from dfo_core.explore.visited import Visited
from dfo_core.problem import INFINITY
from dfo_core.reduction.oracle import Oracle, Point
from dfo_core.reduction.space import Space
from dfo_core.state import Iterate

_POINTS = 32  # on one line
_GRID = 12  # of them, spread evenly at first
_ROUNDS = 3  # that many workers get at least, so that the line is still refined
_FINEST = 2e-3  # of the range: what is finer is left to a descent
_SOUGHT_REDUCTION = 0.02  # a gap is judged by how easily it could hide a reduction of this share of the values' scatter
_LEAST_PREDICTED = 0.1  # a parabola must predict this share of that reduction


def scan(
    oracle: Oracle, visited: Visited, centre: Point, k: int, span: tuple[float, float], random: np.random.Generator
) -> Generator[Iterate, None, Point]:
    """The best point found with variable `k` within the span, and the others as near the centre as the rows allow."""
    space, line, (low, high) = oracle.space, {float(centre.z[k]): centre}, span
    whole, best = bool(space.integer[k]), centre
    is_short = whole and (space.categorical[k] or high - low < _POINTS / 2)
    if is_short:
        wanted = np.arange(np.ceil(low), np.floor(high) + 1)
    else:
        count = oracle.width * math.ceil(_GRID / oracle.width)
        wanted = low + (high - low) * (np.arange(count) + random.uniform(0.2, 0.8, count)) / count
    for _ in range(_POINTS):
        wanted = np.unique(np.round(wanted)) if whole else wanted
        points = visited.evaluate([changed(space, centre.z, k, place) for place in wanted])
        line.update(zip(wanted.tolist(), points, strict=True))
        best = min(best, *points, key=oracle.rank)
        yield Iterate(best, high - low)
        if is_short or len(line) >= max(_POINTS, _ROUNDS * oracle.width):
            break
        places = np.array(sorted(line))
        heights = _heights([line[place] for place in places.tolist()], oracle.tolerance)
        if best is centre and _has_one_dip(heights):
            break
        wanted = _next_places(places, heights, 1.0 if whole else _FINEST * (high - low))[: oracle.width]
        if not len(wanted):
            break
    return best


def changed(space: Space, z: Vector, k: int, value: float) -> Vector:
    """`z` with one variable set, and with what else the rows then need."""
    target = z.copy()
    target[k] = value
    repaired = space.integer_rows.repaired(target, k) if space.integer[k] else target
    return z if repaired is None else space.project(repaired)


def _heights(points: list[Point], tolerance: float) -> Vector:
    """Above the best point. What is infeasible or has failed lies as high as the worst that is feasible."""
    f, violation = np.array([(point.f, point.violation) for point in points]).T
    usable = (violation <= tolerance) & (f < INFINITY)
    if not usable.any():
        f, usable = violation, np.isfinite(violation)
    return np.where(usable, f, f[usable].max()) - f[usable].min()


def _has_one_dip(heights: Vector) -> bool:
    """Then the line shows no sign of another minimum."""
    changes, lowest = np.diff(heights), heights.argmin()
    return bool((changes[:lowest] <= 0).all() and (changes[lowest:] >= 0).all())


def _next_places(places: Vector, heights: Vector, finest: float) -> Vector:
    """First the vertices of parabolas that predict a new best. Then the gaps that need least curvature to hide one."""
    gaps, sought = np.diff(places), _SOUGHT_REDUCTION * np.median(heights) + 1e-300
    gradients = np.diff(heights) / gaps
    dips = np.flatnonzero((gradients[:-1] < 0) & (gradients[1:] > 0))
    curvatures = (gradients[dips + 1] - gradients[dips]) / (gaps[dips] + gaps[dips + 1])
    shifts = -(gradients[dips] + curvatures * gaps[dips]) / (2 * curvatures)
    floors = heights[dips + 1] - curvatures * shifts**2
    promising = (floors < -_LEAST_PREDICTED * sought) & (np.abs(shifts) > 0.5 * finest)
    vertices = (places[dips + 1] + shifts)[promising][floors[promising].argsort()]

    roots = np.sqrt(heights + sought)
    order = ((roots[:-1] + roots[1:]) / gaps).argsort(kind="stable")
    middles = (places[:-1] + gaps / 2)[order[gaps[order] >= 2 * finest]]
    return np.concatenate((vertices, middles))
