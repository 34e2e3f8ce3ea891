"""Changes of the integers that are made together, on the assumption that their effects add up."""

from __future__ import annotations

import itertools

import numpy as np

from dfo_core.arrays import Vector
from dfo_core.reduction.milp import Linear, minimise
from dfo_core.reduction.oracle import Oracle, Point
from dfo_core.reduction.space import Space
from dfo_core.sqp.merit import Merit

_MOST_PAIRED = 100  # of the best single changes, which keeps the pairs to a few thousand
_NODES = 200  # the prediction is rough, so its exact optimum is not worth a long search


def pairs(space: Space, centre: Point, singles: list[Point], merit: Merit) -> list[Vector]:
    """Two changes together, the most promising first."""

    def predicted(pair: tuple[Point, Point]) -> float:
        outputs = pair[0].outputs + pair[1].outputs - centre.outputs
        return float(outputs[: centre.count].max()) + merit.weight * merit.distance(outputs[centre.count :])

    targets = []
    for a, b in sorted(itertools.combinations(sorted(singles, key=merit)[:_MOST_PAIRED], 2), key=predicted):
        z = a.z + (b.z - centre.z)
        adds_categories = (space.categorical & (a.z != centre.z) & (b.z != centre.z)).any()
        if (z != centre.z).any() and not adds_categories and space.integer_rows.hold_at(space.clip(z)):
            targets.append(z)
    return targets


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
