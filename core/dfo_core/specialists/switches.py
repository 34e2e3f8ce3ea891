"""A variable without any effect may be switched off by another, as a temperature is by a flow of zero."""

from __future__ import annotations

import numpy as np

from dfo_core.arrays import Mask
from dfo_core.descent import FIRST_RADIUS, NEAR_RADIUS
from dfo_core.one_box import OneBox
from dfo_core.reduction.oracle import Point
from dfo_core.specialists.searches import Searches
from dfo_core.sqp.scaled import Scaled
from dfo_core.state import Iterations

_IDLE = 1e-7  # of an output's variation, per scale


def switched_on(searches: Searches[Point], point: Point, origin: Point) -> Iterations[Point]:
    """The point is then degenerate. So descend with that other variable held at its `origin`, and then let it go."""
    model = searches.model
    assert isinstance(model, OneBox)
    oracle, space, scaled = model.oracle, model.oracle.space, Scaled(model.oracle.space, point.z)
    changes = np.abs(model.fits.each[0].gradients[0]) * scaled.scale
    idle = model.movable & (changes <= _IDLE * model.noise.variations[model.outputs, None]).all(axis=0)
    on_bound = np.minimum(point.z - space.lower, space.upper - point.z) <= 10 * model.step_tol * scaled.scale
    suspects = on_bound & model.movable & ~idle & (np.abs(origin.z - point.z) > NEAR_RADIUS * scaled.scale)

    def wakes(chosen: Mask) -> Point | None:
        start = oracle(space.project(np.where(chosen, origin.z, point.z)))
        probes = (oracle(scaled.moved(start.z, idle * step)) for step in (FIRST_RADIUS, -FIRST_RADIUS))
        is_felt = not start.failed and any(not oracle.are_alike(probe, start) for probe in probes)
        return start if is_felt else None

    for k in np.flatnonzero(suspects) if idle.any() and suspects.any() and wakes(suspects) else ():
        if start := wakes(switch := np.arange(space.n) == k):
            oracle.forget_best(start)
            with space.holding(switch):
                held = yield from searches.descend(start, FIRST_RADIUS)
            reached = yield from searches.descend(held, NEAR_RADIUS)
            oracle.forget_best(min(point, reached, key=oracle.rank))
            return reached
    return point
