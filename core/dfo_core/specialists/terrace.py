"""Functions with jumps: how a jump is found, and the descent on one smooth piece between them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from dfo_core.arrays import Vector
from dfo_core.one_box import OneBox
from dfo_core.reduction.oracle import Oracle, Point
from dfo_core.specialists.edge_follower import EdgeFollower
from dfo_core.state import Iterate, Iterations

_LINE, _INTERVALS = 0.2, 6  # the length of the line that is searched for jumps, in scales, and its parts
_LEAST_JUMP = 10.0  # times the least progress
_RAGGED = 0.3  # the largest fourth difference of a smooth function on that line, over its largest second difference
_ZOOMS, _LASTING = 3, 0.3  # on each closer look a jump keeps its height, where a kink keeps a sixth
_TERRACES, _RADIUS = 4, 0.03  # how many are descended; and their size in scales, since those that matter are small
_OFF_TERRACE = 0.4  # of the jump's height: a larger miss of the terrace's plane is a jump
_STEP = 1e-3  # of the differences, in scales: few cross a jump, and six printed digits give gradients with three
_LEAST_REDUCTION = 3e-3  # of the jump's height; another terrace is then a better use of evaluations
_MOST_STENCILS = 20  # on one terrace


def jump_nearby(model: OneBox, centre: Point, lines: int) -> float:
    """The height of a jump of f on one of that many random lines from the centre, or zero."""
    heights = (_jump_on_a_line(model, centre) for _ in range(lines if model.movable.any() else 0))
    return next(filter(None, heights), 0.0)


def down_the_terraces(model: OneBox, points: list[Point], height: float) -> Iterations[None]:
    """From the best point, and from the best of the others that lie apart."""
    starts = [model.oracle.best()]
    for point in sorted(points, key=model.oracle.rank):
        if len(starts) < _TERRACES and all(model.distance(point.v, start) > _RADIUS for start in starts):
            starts.append(point)
    for start in starts:
        yield from _down_the_terrace(model, start, height)


def _jump_on_a_line(model: OneBox, centre: Point) -> float:
    ends = centre.v, model.towards(centre, _LINE * model.random_direction(centre, _LINE))
    height, least = 0.0, _LEAST_JUMP * model.least_progress(centre)
    for _ in range(_ZOOMS):
        line = np.linspace(*ends, _INTERVALS + 1)
        values = np.array([point.pieces[centre.pieces.argmax()] for point in model.evaluate(list(line)) if point])
        if len(values) < len(line):
            return 0.0
        unusual = np.abs(np.diff(values) - np.median(np.diff(values)))
        is_ragged = np.abs(np.diff(values, 4)).max() > _RAGGED * np.abs(np.diff(values, 2)).max()
        if not is_ragged or unusual.max() <= max(least, _LASTING * height):
            return 0.0
        k = int(unusual.argmax())
        ends, height = (line[k], line[k + 1]), float(unusual[k])
    return height


def _down_the_terrace(model: OneBox, start: Point, height: float) -> Iterator[Iterate]:
    """The jumps around it are followed as edges."""
    oracle, piece = model.oracle, start.pieces.argmax()
    gradient = model.jacobian(start, _STEP)[piece]
    crosses = np.abs(gradient * _STEP * model.scales(start)) > _OFF_TERRACE * height
    if crosses.any():
        gradient = np.where(crosses, model.jacobian(start, -_STEP)[piece], gradient)
    terrace, limit = (
        model.on(_Terrace(oracle, start, gradient, height)),
        oracle.nfev + _MOST_STENCILS * (len(start.z) + 1),
    )
    terrace.jacobian(start, _STEP)  # these points are paid for, and give the follower its first samples
    for iterate in EdgeFollower(terrace, start, _RADIUS, _LEAST_REDUCTION * height).run():
        yield iterate
        if oracle.nfev > limit:
            return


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
