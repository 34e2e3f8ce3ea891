"""A fitted constraint is never exact. These steps correct a point by what its evaluation has shown."""

from __future__ import annotations

import numpy as np

from dfo_core.arrays import Vector
from dfo_core.reduction.polytope import nearest
from dfo_core.reduction.space import Space
from dfo_core.stochastic.regression import Regression

_OVERSHOOT = 0.5  # of the largest distance to a broken inequality: the step aims that far inside all of them


def restored(space: Space, model: Regression, z: Vector, outputs: Vector) -> Vector | None:
    """The nearest point at which the exact constraints hold, by their true values and their fitted gradients."""
    exact = np.flatnonzero(~model.random[model.pieces : model.outputs])
    c, lower, upper = outputs[model.pieces + exact], model.lower[exact], model.upper[exact]
    gradients = model.tangents(z)[1][model.pieces + exact] * ~space.integer
    lengths = np.linalg.norm(gradients, axis=1) + 1e-100
    distance = (np.maximum(lower - c, c - upper) / lengths).max()
    inset = np.minimum(_OVERSHOOT * distance, (upper - lower) / (2 * lengths))
    normals = gradients / lengths[:, None]
    rows = np.vstack((normals, -normals))
    room = np.concatenate(((upper - c) / lengths - inset, (c - lower) / lengths - inset))
    kept = np.isfinite(room) & rows.any(axis=1)
    near = nearest(
        z,
        np.where(space.integer, z, space.lower),
        np.where(space.integer, z, space.upper),
        np.vstack((rows[kept], space.rows)),
        np.concatenate((room[kept] + rows[kept] @ z, space.limits)),
    )
    return None if near is None or (near == z).all() else space.project(near)
