"""Points around a centre, one per variable, that lie in the space and evaluate."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from dfo_core.arrays import Indices, Matrix, Vector
from dfo_core.blas import one_thread
from dfo_core.reduction.oracle import Oracle, Point
from dfo_core.reduction.space import Space

_RETRIES = (-1.0, 0.5, -0.5, 0.2, -0.2, 0.02, -0.02)  # what a failed arm is multiplied by, in turn
_BLOCKED = 0.1  # an arm that the rows cut to this share is bent inwards instead
_INSIDE = 0.99  # of the margin, so that rounding leaves a bent arm inside


def stencil(oracle: Oracle, centre: Point, widths: Vector, variables: Indices) -> list[Point]:
    """A point for each of the variables. It is a failed one only if the other side and shorter arms fail too."""
    space = oracle.space
    arms = _arms(space, centre.z, widths, variables)
    points = oracle.many(list(centre.z + arms))
    for factor in _RETRIES:
        failed = [k for k, point in enumerate(points) if point.failed]
        if not failed:
            break
        retries = factor * arms[failed]
        targets = space.clip(centre.z + np.where(space.integer, np.round(retries), retries))
        for k, point in zip(failed, oracle.many(list(targets)), strict=True):
            if (point.z != centre.z).any():
                points[k] = point
    return points


def stencil_targets(oracle: Oracle, z: Vector, widths: Vector, variables: Indices) -> Iterator[Vector]:
    """Where a stencil at `z` would look first. Nothing is computed until an idle worker asks."""
    yield from z + _arms(oracle.space, z, widths, variables)


def _arms(space: Space, z: Vector, widths: Vector, variables: Indices) -> Matrix:
    """Along the axes, towards the side with room. An axis that linear rows block is bent inwards."""
    up, down = space.upper - z, z - space.lower
    if len(space.limits):
        up, down = np.minimum((up, down), _room(space.rows, space.limits, z))
    if len(space.integer_rows.limits):
        up, down = np.minimum((up, down), np.floor(_room(space.integer_rows.sides, space.integer_rows.limits, z)))
    size = np.abs(widths)
    up, down = np.minimum(up, size), np.minimum(down, size)
    lengths = np.where((up > down) | ((up == down) & (widths > 0)), up, -down)
    arms = np.zeros((len(variables), space.n))
    arms[np.arange(len(variables)), variables] = lengths[variables]
    blocked = np.flatnonzero(((np.abs(lengths) < _BLOCKED * size) & space.in_rows)[variables])
    if len(blocked):
        margin = min(size[variables[blocked]].min(), space.thickness) / 2
        arms[blocked] = inward = space.project(z, margin) - z
        arms[blocked, variables[blocked]] += np.copysign(_INSIDE * margin, inward[variables[blocked]])
    return arms


def _room(rows: Matrix, limits: Vector, z: Vector) -> tuple[Vector, Vector]:
    """How far each variable can go up, and down, within rows @ z <= limits."""
    slack = np.maximum(limits - rows @ z, 0.0)[:, None]
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        reach = slack / np.abs(rows)
    return reach.min(axis=0, where=rows > 0, initial=np.inf), reach.min(axis=0, where=rows < 0, initial=np.inf)


def gradients_at(oracle: Oracle, centre: Point, widths: Vector, variables: Indices) -> Matrix:
    """Forward differences of every output; zero along a variable that is left out or has no point that evaluates."""
    gradients = np.zeros((len(centre.outputs), len(centre.z)))
    found = [
        (k, point)
        for k, point in zip(variables, stencil(oracle, centre, widths, variables), strict=True)
        if not point.failed
    ]
    if found:
        columns = [k for k, _ in found]
        arms = np.array([point.z for _, point in found])[:, columns] - centre.z[columns]
        changes = np.array([point.outputs for _, point in found]) - centre.outputs
        if len(oracle.space.limits):
            lengths = np.abs(arms).max(axis=1, keepdims=True) + 1e-300
            with one_thread:
                gradients[:, columns] = np.linalg.lstsq(arms / lengths, changes / lengths)[0].T
        else:
            lengths = arms.diagonal()
            gradients[:, columns] = changes.T / np.where(lengths == 0, np.inf, lengths)
    return gradients
