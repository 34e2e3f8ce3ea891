"""The smallest changes of the integers that keep their rows."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from dfo_core.arrays import Mask, Vector
from dfo_core.reduction.space import Space


def single_changes(
    x: Vector,
    integer: Mask,
    categorical: Mask,
    bounds: tuple[Vector, Vector],
    repaired: Callable[[Vector, Mask], Vector | None],
) -> list[Vector]:
    """Each integer one up and one down, and each category's every other value, with what else the rows then need."""
    found: dict[bytes, Vector] = {}
    for k in np.flatnonzero(integer).tolist():
        lower, upper, is_changed = bounds[0][k], bounds[1][k], np.arange(len(x)) == k
        for value in np.arange(lower, upper + 1) if categorical[k] else (x[k] + 1, x[k] - 1):
            if value != x[k] and lower <= value <= upper:
                target = repaired(np.where(is_changed, value, x) + 0.0, is_changed)
                if target is not None:
                    found.setdefault(target[integer].tobytes(), target)
    return list(found.values())


def neighbours(space: Space, z: Vector) -> list[Vector]:
    def repaired(target: Vector, changed: Mask) -> Vector | None:
        return space.integer_rows.repaired(target, int(changed.argmax()))

    return single_changes(z, space.integer, space.categorical, (space.lower, space.upper), repaired)
