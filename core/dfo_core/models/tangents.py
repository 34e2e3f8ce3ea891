"""The tangent planes at one point, and the steepest way down that they allow."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dfo_core.arrays import Matrix, Vector
from dfo_core.blas import one_thread
from dfo_core.reduction.oracle import Oracle, Point
from dfo_core.sqp.curvature import active_normals
from dfo_core.sqp.proposal import Proposal
from dfo_core.sqp.scaled import Scaled
from dfo_core.sqp.subproblem import Planes, Subproblem, lengths_of

REACH = 1e-2  # the neighbourhood that a verdict speaks for, in units
RESOLUTION = 1e-7  # of a rate, relative to the gradients that it is a combination of


class Steepest(NamedTuple):
    proposal: Proposal
    rate: float  # at which f falls along the step, per unit: zero at a stationary point
    gradient: float  # the rate if nothing were in the way

    @property
    def direction(self) -> Vector:
        return self.proposal.step.d / self.proposal.step.length


class Tangents:
    """Constraints, bounds and pieces within the distance `near` count as active, and a small violation as none.

    Slopes from points close by may be added. A step must then go down along all of them, as at a kink.
    """

    def __init__(self, oracle: Oracle, scaled: Scaled, centre: Point, gradients: Matrix, near: float) -> None:
        self.scaled, self.centre, self.gradients = scaled, centre, gradients
        count, lengths = centre.count, lengths_of(gradients)
        lower = np.concatenate((np.full(count, -np.inf), oracle.c_lower)) - centre.outputs
        upper = np.concatenate((np.full(count, centre.f), oracle.c_upper)) - centre.outputs
        self._lower, self._upper = (
            np.where(lower > -near * lengths, 0.0, lower),
            np.where(upper < near * lengths, 0.0, upper),
        )
        self._owners, self._planes = np.arange(len(gradients)), gradients
        region = scaled.region(centre.z, REACH, move_integers=False)
        self.region = region._replace(
            low=np.where(region.low > -near, 0.0, region.low),
            high=np.where(region.high < near, 0.0, region.high),
            room=np.where(region.room < near, 0.0, region.room),
        )

    def add(self, gradients: Matrix) -> None:
        """An equality keeps its first plane, since two would leave no room between them."""
        within_reach = np.minimum(-self._lower, self._upper) < REACH * np.abs(gradients).sum(axis=1)
        chosen = np.flatnonzero(within_reach & (self._lower < self._upper))
        owners, planes = np.concatenate((self._owners, chosen)), np.concatenate((self._planes, gradients[chosen]))
        order = owners.argsort(kind="stable")
        self._owners, self._planes = owners[order], planes[order]

    def steepest(self) -> Steepest | None:
        """The step is minus the shortest combination of the active gradients. None means that the solver has failed."""
        centre, owners, lengths = self.centre, self._owners, lengths_of(self._planes)
        pieces = int((owners < centre.count).sum())
        values = np.where(owners < centre.count, -self._upper[owners], 0.0)
        sides = self._lower[owners[pieces:]], self._upper[owners[pieces:]]
        planes = Planes(values, self._planes, lengths, pieces, *sides, np.ones(len(owners) - pieces))
        gradient = float(lengths[:pieces][values[:pieces] == 0].max())
        with one_thread:
            problem = Subproblem(planes, np.eye(len(centre.z)) * (gradient / REACH), self.region)
            step = problem.solve(self.region.low, self.region.high)
        if step is None:
            return None
        rate = gradient * float(np.linalg.norm(step.d)) / REACH
        multipliers = np.bincount(owners, step.multipliers, len(self.gradients)).astype(float)
        predicted = centre.outputs + self.gradients @ step.d
        return Steepest(Proposal(centre, self.scaled, step, multipliers, predicted, rate * REACH), rate, gradient)

    def rate_beyond(self, steepest: Steepest, share: float) -> float:
        """The rate, without that share of each variable's largest gradient. A steep variable then excuses no other."""
        weights = np.abs(steepest.proposal.multipliers)[self._owners]
        rates = np.abs(steepest.proposal.step.d) * steepest.gradient / REACH
        return float(
            np.linalg.norm(np.maximum(rates - share * (weights[:, None] * np.abs(self._planes)).max(axis=0), 0))
        )

    def normals(self, multipliers: Vector) -> Matrix:
        """Of all that is active: the outputs with these multipliers, the bounds, the rows and the integers."""
        region = self.region
        held = np.eye(len(region.low))[(region.low == 0) | (region.high == 0)]
        of_outputs = active_normals(self.gradients, multipliers, self.centre.count)
        return np.concatenate((of_outputs, held, region.rows[region.room == 0]))
