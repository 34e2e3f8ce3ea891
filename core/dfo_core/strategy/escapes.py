"""Descents that start a little way off, to leave a shallow minimum of the integers or a degenerate point."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from dfo_core.arrays import Mask, Vector
from dfo_core.reduction.oracle import Point
from dfo_core.search.run import Iterate
from dfo_core.sqp.scaled import Scaled
from dfo_core.strategy.descent import FIRST_RADIUS, NEAR_RADIUS, Descent

_KICKS = (0.5, 1.0, 1.5, 0.5)  # deviations in units, of which one is at least eight steps of an integer
_MOST_STENCILS = 30  # for all kicks in vain; most that pay do so sooner
_LEAST_STENCILS = 8  # a descent that comes back sooner has seen too little to suggest that there is one basin


def kick_integers(descent: Descent, random: np.random.Generator) -> Iterator[Iterate]:
    """A lattice has many shallow minima. Descend from further and further off, until a descent comes back."""
    oracle, progress = descent.oracle, descent.progress
    best, space, began = oracle.best(), oracle.space, oracle.nfev

    def has_spent(stencils: int) -> bool:
        return oracle.nfev - began > stencils * (space.n + 1)

    for deviation in _KICKS:
        step = deviation * Scaled(space, best.z).scale * random.normal(size=space.n)
        start = oracle(space.project(np.where(space.unordered, best.z, best.z + step)))
        if not oracle.admits(start, best) or (start.z == best.z)[space.integer].all():
            continue
        came_back = False
        for iterate in descent.run(start, descent.some_radius(), exact=False):
            yield iterate
            came_back = bool((iterate.point.z == best.z)[space.integer].all())
            if came_back or (has_spent(_MOST_STENCILS) and not progress(oracle.best(), best)):
                break
        if progress(oracle.best(), best):
            yield from descent.run(oracle.best(), NEAR_RADIUS, wide=False)
            return
        if has_spent(_LEAST_STENCILS if came_back else _MOST_STENCILS):
            return


def switch_on(descent: Descent, idle: Mask, first_start: Vector) -> Iterator[Iterate]:
    """A variable without any effect may be switched off by another, as a temperature is by a flow of zero.

    The point is then degenerate. So descend with that other variable held at its start, and then let it go.
    """
    oracle = descent.oracle
    best, space = oracle.best(), oracle.space
    origin, scaled = space.from_user(first_start), Scaled(space, best.z)
    on_bound = np.minimum(best.z - space.lower, space.upper - best.z) <= descent.precision.near * scaled.scale
    suspects = on_bound & ~space.integer & ~idle & (np.abs(origin - best.z) > NEAR_RADIUS * scaled.scale)

    def wakes(chosen: Mask) -> Point | None:
        point = oracle(space.project(np.where(chosen, origin, best.z)))
        probes = (oracle(scaled.moved(point.z, np.where(idle, arm, 0.0))) for arm in (FIRST_RADIUS, -FIRST_RADIUS))
        felt = not point.failed and any(not oracle.are_alike(probe, point) for probe in probes)
        return point if felt else None

    if not suspects.any() or not wakes(suspects):
        return
    for k in np.flatnonzero(suspects):
        switch = np.arange(space.n) == k
        start = wakes(switch)
        if start:
            with space.holding(switch):
                yield from descent.run(start, FIRST_RADIUS)
            yield from descent.run(descent.centre, NEAR_RADIUS)
            return
