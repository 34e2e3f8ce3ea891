"""Descends on one smooth piece of a function with jumps, by following the jumps around it as edges."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from dfo_core.arrays import Vector
from dfo_core.models.noise import Precision
from dfo_core.reduction.oracle import Oracle, Point
from dfo_core.reduction.stencil import gradients_at, stencil
from dfo_core.search.run import Iterate
from dfo_core.specialists.edge_follower import EdgeFollower
from dfo_core.sqp.merit import Merit
from dfo_core.sqp.scaled import Scaled

_OFF_TERRACE = 0.4  # of the jump's height: a larger miss of the terrace's plane is a jump
_WIDTH = 1e-3  # of the stencil, in units: few arms cross a jump, and six printed digits give gradients with three
_RADIUS, _LEAST_RADIUS = 0.03, 1e-5  # terraces that matter are small
_LEAST_GAIN = 3e-3  # of the jump's height; another terrace is then a better use of evaluations
_MOST_STENCILS = 20


class _Terrace(Oracle):
    """A point fails where f is a jump away from the plane through the nearest point of the terrace."""

    def __init__(self, whole: Oracle, centre: Point, gradient: Vector, height: float) -> None:
        super().__init__(whole.space, whole.evaluator)
        self._whole, self._gradient, self._height, self._on = whole, gradient, height, [centre]
        self.archive.add(self.space.to_user(centre.z), centre.outputs)

    def __call__(self, z: Vector, likely: Iterable[Vector] = ()) -> Point:
        point = self._whole(z, likely)
        if not point.failed:
            nearest = min(self._on, key=lambda known: np.abs(known.z - point.z).sum())
            if abs(point.f - nearest.f - self._gradient @ (point.z - nearest.z)) < _OFF_TERRACE * self._height:
                self._on.append(point)
            else:
                point = Point.failure(point.z)
        self.archive.add(self.space.to_user(point.z), None if point.failed else point.outputs)
        return point


def down_the_terrace(oracle: Oracle, start: Point, height: float, random: np.random.Generator) -> Iterator[Iterate]:
    free, piece = np.flatnonzero(~oracle.space.integer), start.pieces.argmax()
    widths = Scaled(oracle.space, start.z).widths(_WIDTH)
    crosses = np.abs(gradients_at(oracle, start, widths, free)[piece] * widths) > _OFF_TERRACE * height
    widths = np.where(crosses, -widths, widths)
    terrace = _Terrace(oracle, start, gradients_at(oracle, start, widths, free)[piece], height)
    stencil(terrace, start, widths, free)  # these points are paid for, and give the engine its first gradients
    precision = Precision(_WIDTH, _LEAST_RADIUS, _LEAST_GAIN * height / max(abs(start.f), height))
    limit = oracle.nfev + _MOST_STENCILS * (len(free) + 1)
    for iterate in EdgeFollower(terrace, Merit(terrace), start, _RADIUS, precision, random).run():
        yield iterate
        if oracle.nfev > limit:
            return
