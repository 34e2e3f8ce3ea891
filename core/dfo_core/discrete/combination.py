"""Changes of the integers that are made together, on the assumption that their effects add up."""

from __future__ import annotations

import numpy as np

from dfo_core.arrays import Vector
from dfo_core.reduction.milp import Linear, minimise
from dfo_core.reduction.oracle import Oracle, Point

_NODES = 200  # the prediction is rough, so its exact optimum is not worth a long search


def best_combination(oracle: Oracle, centre: Point, singles: list[Point]) -> Vector | None:
    """Any number of the changes, chosen by a MILP that keeps the rows and the predicted constraints.

    Its variables are one binary per change, and last the rise of the largest piece of f.
    """
    space, count, size = oracle.space, centre.count, len(singles)
    changes = np.array([point.z for point in singles]) - centre.z
    effects = (np.array([point.outputs for point in singles]) - centre.outputs).T
    scale = np.abs(effects[:count]).max() or 1.0
    whole, categories = space.integer, (changes[:, space.categorical] != 0).T
    blocks = (
        (effects[:count] / scale, np.full(count, -np.inf), (centre.f - centre.pieces) / scale),
        (effects[count:], oracle.c_lower - centre.c - oracle.tolerance, oracle.c_upper - centre.c + oracle.tolerance),
        (changes[:, whole].T, (space.lower - centre.z)[whole], (space.upper - centre.z)[whole]),
        (categories, np.zeros(len(categories)), np.ones(len(categories))),
        space.integer_rows.on_changes(centre.z, changes),
    )
    rows, row_lower, row_upper = (np.concatenate(part) for part in zip(*blocks, strict=True))
    rise = np.zeros(len(rows))
    rise[:count] = -1.0
    is_change = np.arange(size + 1) < size
    lower, upper = np.where(is_change, 0.0, -np.inf), np.where(is_change, 1.0, np.inf)
    linear = Linear(np.c_[rows, rise], row_lower, row_upper, lower, upper, is_change)
    chosen = minimise(np.where(is_change, 0.0, 1.0), linear, _NODES).x
    return None if chosen is None else centre.z + chosen[:size] @ changes
