"""A lattice has many shallow minima. Descents from further and further off leave them."""

from __future__ import annotations

import numpy as np

from dfo_core.descent import FIRST_RADIUS, NEAR_RADIUS
from dfo_core.one_box import OneBox
from dfo_core.reduction.oracle import Point
from dfo_core.specialists.searches import Searches
from dfo_core.state import Iterations

_KICKS = (0.5, 1.0, 1.5, 0.5)  # standard deviations, in scales
_MOST_STENCILS = 30  # for all kicks in vain; most that pay do so sooner
_LEAST_STENCILS = 8  # a descent that comes back sooner has seen too little to suggest that there is one basin


def kicked(searches: Searches[Point], best: Point) -> Iterations[Point]:
    """Until a descent finds progress, or comes back."""
    model = searches.model
    assert isinstance(model, OneBox)
    oracle, space, random, began = model.oracle, model.oracle.space, model.random, model.oracle.nfev

    def has_spent(stencils: int) -> bool:
        return oracle.nfev - began > stencils * (space.n + 1)

    for deviation in _KICKS:
        step = deviation * model.scales(best) * random.normal(size=space.n)
        start = oracle(space.project(np.where(space.unordered, best.z, best.z + step)))
        if not oracle.admits(start, best) or (start.z == best.z)[space.integer].all():
            continue
        came_back, searches.is_scouting = False, True
        for iterate in searches.descend(start, FIRST_RADIUS / 4 ** random.random()):
            yield iterate
            came_back = bool((iterate.point.v[: space.n] == best.z)[space.integer].all())
            if came_back or (has_spent(_MOST_STENCILS) and not model.is_progress(oracle.best(), best)):
                break
        searches.is_scouting = False
        if model.is_progress(oracle.best(), best):
            return (yield from searches.descend(oracle.best(), NEAR_RADIUS))
        if has_spent(_LEAST_STENCILS if came_back else _MOST_STENCILS):
            break
    return best
