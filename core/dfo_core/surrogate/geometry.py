"""Points that settle the fits' gradients. Like every point, each lies within the bounds and the linear rows."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from dfo_core import clock
from dfo_core.arrays import Vector
from dfo_core.lifted.linear_rows import LinearRows
from dfo_core.surrogate.fit import Fits

_LEAST_MOVE = 0.05  # of the arm; where the rows let a site move less, they block it
_IDLE_PASSES = 2  # the signs of a pass are random, so one that finds nothing may have been unlucky
_MOST_PASSES = 6


class Probes:
    def __init__(self, fits: Fits, rows: LinearRows, random: np.random.Generator) -> None:
        self._fits, self._rows, self._random = fits, rows, random

    def are_needed(self, doubt: float) -> bool:
        doubts = [fit.doubts for fit in self._fits.each]
        return bool(self._wanted(doubts, [np.ones(each.shape[:2], bool) for each in doubts], doubt).any())

    def plan(self, v: Vector, units: Vector, gradients: Any, arm: float, doubt: float, most: float) -> list[Vector]:
        """Points `arm` away that leave no gradient in more `doubt` than that; at most so many, the most telling first.

        One point moves one input of every doubtful site. `gradients` are those of all variables in the model's own.
        """
        doubts = [fit.doubts.copy() for fit in self._fits.each]
        points: list[Vector] = []
        idle = 0
        for attempt in range(_MOST_PASSES):
            before = len(points)
            untried = [np.ones(each.shape[:2], bool) for each in doubts]
            while len(points) < most:
                wanted = self._wanted(doubts, untried, doubt)
                if not wanted.any():
                    break
                clock.check()
                target = arm * units * wanted * self._signs(v, arm * units, attempt)
                point = self._rows.moved_towards(v, units, gradients, target)
                if point is not None and self._tells(doubts, gradients @ (point - v) / units, arm, doubt):
                    points.append(point)
            idle = idle + 1 if len(points) == before else 0
            if idle == _IDLE_PASSES or len(points) == most:
                break
        return points

    def together(self, v: Vector, units: Vector, gradients: Any, arms: Vector, attempts: Iterable[int]) -> list[Vector]:
        """A point for each attempt, which moves all inputs by their `arms`. From attempt 1 on, the signs are random."""
        targets = (arms * units * self._signs(v, arms * units, attempt) for attempt in attempts)
        points = (self._rows.moved_towards(v, units, gradients, target) for target in targets)
        return [point for point in points if point is not None]

    def _wanted(self, doubts: list[Any], untried: list[Any], doubt: float) -> Any:
        """The most doubtful input of each site that this pass has not tried."""
        wanted = np.zeros(len(self._rows.limits.lower), bool)
        for fit, covariances, open_ in zip(self._fits.each, doubts, untried, strict=True):
            if open_.size:
                inputs = fit.box.inputs
                variances = np.where(open_ & self._rows.can_move[inputs], covariances.diagonal(axis1=1, axis2=2), 0.0)
                axes = variances.argmax(axis=1)
                sites = np.flatnonzero(variances.max(axis=1) > doubt**2)
                open_[sites, axes[sites]] = False
                wanted[inputs[sites, axes[sites]]] = True
        return wanted

    def _signs(self, v: Vector, arms: Vector, attempt: int) -> Vector:
        """Away from a bound that is near. At first all are alike, so that sites with equal inputs share a call.

        Later they vary, so that sites with a common input move in new directions.
        """
        random, limits = self._random, self._rows.limits
        signs = random.choice((-1.0, 1.0), len(v)) if attempt else np.ones(len(v))
        up, down = np.minimum(limits.upper - v, arms), np.minimum(v - limits.lower, arms)
        return np.where(up == down, signs, np.sign(up - down)) * (random.uniform(0.6, 1.0, len(v)) if attempt else 1.0)

    def _tells(self, doubts: list[Any], moves: Vector, arm: float, doubt: float) -> bool:
        """Whether a site moves in a doubtful direction. If so, the doubts become what the sample will leave."""
        updates = []
        for fit, covariances in zip(self._fits.each, doubts, strict=True):
            move = moves[fit.box.inputs]
            squares = np.vecdot(move, move)
            pushed = (covariances @ move[..., None])[..., 0]
            along = np.vecdot(move, pushed)
            telling = (squares > (_LEAST_MOVE * arm) ** 2) & (along > doubt**2 * squares)
            spread = np.where(squares > 0, along + 0.25 * squares**2, 1.0)  # the curvature blurs a difference
            updates.append((telling.any(), pushed[..., None] * pushed[:, None] / spread[:, None, None]))
        if not any(telling for telling, _ in updates):
            return False
        for covariances, (_, change) in zip(doubts, updates, strict=True):
            covariances -= change
        return True
