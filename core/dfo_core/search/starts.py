"""Points to start from."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from dfo_core.arrays import Mask, Vector
from dfo_core.reduction.oracle import Oracle, Point
from dfo_core.reduction.space import Space
from dfo_core.search.dense import cube_points

_FORMAL = 1e3  # times that reach
_REACH = 10.0  # how far a start may lie from the first one where there is no bound, in scales


def box_around(x: Vector, scales: Vector, lower: Vector, upper: Vector, integer: Mask) -> tuple[Vector, Vector]:
    """The bounds, unless they are so far away as to say nothing. An integer's ends get as much room as other values."""
    reach = _REACH * scales
    low = np.where(lower > x - _FORMAL * reach, lower - 0.499 * integer, x - reach)
    return low, np.where(upper < x + _FORMAL * reach, upper + 0.499 * integer, x + reach)


def points_in(lower: Vector, upper: Vector, sequence: str, random: np.random.Generator) -> Iterator[Vector]:
    """A low-discrepancy sequence."""
    return (lower + point * (upper - lower) for point in cube_points(len(lower), sequence, random))


def spread_starts(space: Space, sequence: str, random: np.random.Generator) -> Iterator[Vector]:
    box = box_around(space.start, np.maximum(np.abs(space.start), 1.0), space.lower, space.upper, space.integer)
    return map(space.project, points_in(*box, sequence, random))


def working_point(oracle: Oracle, z: Vector, random: np.random.Generator, effort: int = 20) -> Point | None:
    """The point `z`; if that fails, the first that evaluates on the way out from it to the whole box."""
    space, point = oracle.space, oracle(z)
    if point.failed and space.n:
        tries = effort * (min(space.n, 10) + 3)
        shares = np.minimum(1.0, np.geomspace(0.01, 100, tries))
        goals = spread_starts(space, "sobol", random)
        targets = [space.project(z + share * (next(goals) - z)) for share in shares]
        for k, target in enumerate(targets):
            point = oracle(target, targets[k + 1 :])
            if not point.failed:
                break
    return None if point.failed else point
