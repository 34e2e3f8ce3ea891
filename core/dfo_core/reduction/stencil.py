"""The steps of a stencil, one per variable, within the space."""

from __future__ import annotations

import numpy as np

from dfo_core.arrays import Indices, Matrix, Vector
from dfo_core.reduction.space import Space

_BLOCKED = 0.1  # a step that the rows cut to this share is bent inwards instead
_INSIDE = 0.99  # of the margin, so that rounding leaves a bent step inside


def axis_offsets(space: Space, z: Vector, steps: Vector, variables: Indices) -> Matrix:
    """Along the axes of continuous variables, towards the side with room. One that rows block is bent inwards."""
    up, down = space.upper - z, z - space.lower
    if len(space.limits):
        up, down = np.minimum((up, down), _room(space.rows, space.limits, z))
    wanted = np.abs(steps)
    up, down = np.minimum(up, wanted), np.minimum(down, wanted)
    lengths = np.where((up > down) | ((up == down) & (steps > 0)), up, -down)
    offsets = np.zeros((len(variables), space.n))
    offsets[np.arange(len(variables)), variables] = lengths[variables]
    blocked = np.flatnonzero(((np.abs(lengths) < _BLOCKED * wanted) & space.in_rows)[variables])
    if len(blocked):
        margin = min(wanted[variables[blocked]].min(), space.thickness) / 2
        offsets[blocked] = inward = space.project(z, margin) - z
        offsets[blocked, variables[blocked]] += np.copysign(_INSIDE * margin, inward[variables[blocked]])
    return offsets


def _room(rows: Matrix, limits: Vector, z: Vector) -> tuple[Vector, Vector]:
    """How far each variable can go up, and down, within rows @ z <= limits."""
    slack = np.maximum(limits - rows @ z, 0.0)[:, None]
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        reach = slack / np.abs(rows)
    return reach.min(axis=0, where=rows > 0, initial=np.inf), reach.min(axis=0, where=rows < 0, initial=np.inf)
