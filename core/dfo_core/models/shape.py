"""What kind of function the search has met, as a few points on a line show it."""

from __future__ import annotations

from enum import Enum, auto

import numpy as np

from dfo_core.models.tangents import Steepest, Tangents
from dfo_core.reduction.oracle import Oracle, Point
from dfo_core.sqp.scaled import Scaled

PROBE = 1e-4  # in units: well beyond the distance at which a converged search stays from a kink
_NEARER = 0.25
_RETRY = 0.95  # a failure may be bad luck
# The miss of the tangent at the probe over that at the nearer point is 16 for a curve, 4 for a kink and 1 for a jump.
_CURVED, _KINKED = 9.0, 2.0
_STRAIGHT = 0.1  # a miss below this share of the fall is none
_SCAN, _INTERVALS = 0.2, 6  # the length of the line that is searched for jumps, in units, and its parts
_RAGGED = 0.3  # the largest fourth difference of a smooth function on that line, over its largest second difference
_ZOOMS, _LASTING = 3, 0.3  # on each closer look a jump keeps its height, where a kink keeps a sixth


class Shape(Enum):
    SMOOTH = auto()
    KINK = auto()
    JUMP = auto()
    EDGE = auto()  # of the region where the simulator works
    NOISE = auto()
    INFEASIBLE = auto()  # no feasible point is known, so the objective's shape does not matter yet


def shape_along(oracle: Oracle, tangents: Tangents, steepest: Steepest) -> Shape:
    """Why the steepest step fails, from the order at which the Lagrangian leaves its tangent."""
    centre, scaled, misses = tangents.centre, tangents.scaled, []
    for length in (PROBE, _NEARER * PROBE):
        point = oracle(scaled.moved(centre.z, length * steepest.direction))
        if point.failed:
            point = oracle(scaled.moved(centre.z, _RETRY * length * steepest.direction))
        if point.failed:
            return Shape.EDGE
        tangent = centre.outputs + tangents.gradients @ ((point.z - centre.z) / scaled.scale)
        misses.append(float(steepest.proposal.multipliers @ (point.outputs - tangent)))
    far, near = misses
    if abs(far) < _STRAIGHT * steepest.rate * PROBE or far > _CURVED * abs(near):
        return Shape.SMOOTH
    return Shape.JUMP if 0 < far < _KINKED * near else Shape.KINK


def jump_nearby(oracle: Oracle, scaled: Scaled, centre: Point, least: float, random: np.random.Generator) -> float:
    """The height of a jump of f on a random line from the centre. Zero means that there is none above `least`."""
    space = oracle.space
    aim = np.where(space.integer, 0.0, _SCAN * random.choice([-1, 1], space.n) * random.uniform(0.5, 1, space.n))
    up, down = scaled.moved(centre.z, aim), scaled.moved(centre.z, -aim)
    ends = centre.z, space.project(np.where(np.abs(up - centre.z) >= np.abs(down - centre.z), up, down))
    height = 0.0
    for _ in range(_ZOOMS):
        line = np.linspace(*ends, _INTERVALS + 1)
        points = oracle.many(list(line))
        if any(point.failed for point in points):
            return 0.0
        values = np.array([point.outputs[centre.pieces.argmax()] for point in points])
        unusual = np.abs(np.diff(values) - np.median(np.diff(values)))
        ragged = np.abs(np.diff(values, 4)).max() > _RAGGED * np.abs(np.diff(values, 2)).max()
        if not ragged or unusual.max() <= max(least, _LASTING * height):
            return 0.0
        k = int(unusual.argmax())
        ends, height = (line[k], line[k + 1]), float(unusual[k])
    return height
