"""Tests a point on a kink: a direction leads down only if it does so along the gradients of all the pieces around it."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from dfo_core.arrays import Matrix, Vector
from dfo_core.models.shape import PROBE
from dfo_core.models.tangents import REACH, RESOLUTION, Tangents
from dfo_core.reduction.oracle import Oracle, Point
from dfo_core.reduction.stencil import gradients_at
from dfo_core.search.run import Iterate
from dfo_core.sqp.merit import Merit
from dfo_core.sqp.scaled import Scaled

_SPARE_SAMPLES, _MOST_SAMPLES = 3, 25  # n + 1 gradients can enclose zero, and rounding needs a few more
_LONGER = 4.0  # a step that gains is lengthened so much, since only its order of magnitude matters
# A stencil that straddles a kink mixes the pieces. So close samples move aside by a hundred of its widths.
_CLOSE_PROBE, _ASIDE, _CLOSE_WIDTH = 3e-6, 1e-7, 1e-9


class Sampling:
    """It ends `stationary`, or with a `lead` that gains `least_gain` further off than `near`, or undecided."""

    def __init__(
        self, oracle: Oracle, merit: Merit, least_gain: float, near: float, random: np.random.Generator
    ) -> None:
        self._oracle, self._judge, self._least_gain, self._near, self._random = oracle, merit, least_gain, near, random
        self._continuous = np.flatnonzero(~oracle.space.integer)
        self.stationary, self.steepness = False, 0.0  # the longest gradient of f that was met
        self.lead: Point | None = None

    def around(self, tangents: Tangents, width: float) -> Iterator[Iterate]:
        return self._run(tangents, PROBE, width, 0.0)

    def closely_around(self, point: Point, scaled: Scaled) -> Iterator[Iterate]:
        """Only for a steep function without noise, whose differences over so small a width keep their digits."""
        self.stationary, gradients = False, self._slopes_by(point, scaled, _CLOSE_WIDTH, _ASIDE)
        if gradients is not None:
            tangents = Tangents(self._oracle, scaled, point, gradients, self._near)
            yield from self._run(tangents, _CLOSE_PROBE, _CLOSE_WIDTH, _ASIDE)

    def _run(self, tangents: Tangents, probe: float, width: float, aside: float) -> Iterator[Iterate]:
        """Add the gradients from where the steepest step fails. At the distance `probe` they have turned by that share."""
        point, scaled = tangents.centre, tangents.scaled
        for samples_left in reversed(range(min(len(self._continuous) + _SPARE_SAMPLES, _MOST_SAMPLES) + 1)):
            steepest = tangents.steepest()
            if steepest is None:
                return
            self.steepness = max(self.steepness, steepest.gradient)
            flat = max(self._least_gain / REACH, RESOLUTION * steepest.gradient)
            self.stationary = tangents.rate_beyond(steepest, probe) <= flat
            if self.stationary or not samples_left:
                return
            farthest, beyond = self._along(point, scaled, probe * steepest.direction)
            if (
                self._judge.reduction(farthest, point) > self._least_gain
                and np.abs(farthest.z - point.z).max() > self._near
            ):
                self.lead = farthest
                return
            gradients = self._slopes_by(beyond, scaled, width, aside)
            if gradients is None:
                return
            tangents.add(gradients)
            yield Iterate(point, probe)

    def _along(self, point: Point, scaled: Scaled, d: Vector) -> tuple[Point, Point]:
        """Lengthen the step for as long as that gains. Returns the last point that did, and the next."""
        reached = point
        while True:
            trial = self._oracle(scaled.moved(point.z, d))
            if self._judge.reduction(trial, reached) <= 0:
                return reached, trial
            reached, d = trial, _LONGER * d

    def _slopes_by(self, point: Point, scaled: Scaled, width: float, aside: float) -> Matrix | None:
        if aside:
            point = self._oracle(scaled.moved(point.z, aside * self._random.normal(size=len(point.z))))
        if point.failed:
            return None
        return gradients_at(self._oracle, point, scaled.widths(width), self._continuous) * scaled.scale
