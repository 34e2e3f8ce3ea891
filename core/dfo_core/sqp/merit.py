"""The exact penalty by which the surrogate's steps are accepted."""

from __future__ import annotations

import math

import numpy as np

from dfo_core.arrays import Vector
from dfo_core.reduction.oracle import Oracle, Point

_SAFETY = 1.5  # how far μ stays above the least value that works
_DRIFT = 0.3  # the share by which a row's weight follows its gradient; at once, the iterates could cycle
_LEAST_WEIGHT = 0.1  # of the objective's gradient, so that a constraint without a multiplier is not free to break
_FLATTEST = 1e-8  # of the steepest constraint's gradient; a flatter one would take all the weight
_FARTHEST = 1.0  # the penalty is only exact nearby, so no step may lead further from feasibility than this


class Merit:
    """f + μ · distance. The distance to feasibility is the norm of each excess over its constraint's gradient."""

    def __init__(self, oracle: Oracle) -> None:
        self._oracle, self._lower, self._upper = oracle, oracle.c_lower, oracle.c_upper
        self.importance = np.ones(len(self._lower))
        self.weight = 0.0  # μ
        self._restoring = False  # the last step could not reach feasibility, so the merit function must hold still

    def distance(self, c: Vector) -> float:
        if not len(c):
            return 0.0
        excess = np.maximum(np.maximum(self._lower - c, c - self._upper), 0.0) * self.importance
        return math.sqrt(excess.dot(excess))

    def __call__(self, point: Point) -> float:
        return point.f + self.weight * self._distance_of(point)

    def reduction(self, trial: Point, centre: Point) -> float:
        """The fall in merit; minus infinity for a trial that may not be accepted."""
        if not self._oracle.admits(trial, centre):
            return -math.inf
        before, after = self._distance_of(centre), self._distance_of(trial)
        return -math.inf if after > max(before, _FARTHEST) else centre.f - trial.f + self.weight * (before - after)

    def predicted_reduction(self, centre: Point, f: float, c: Vector) -> float:
        """Of a step that reaches f and c. If it nears feasibility, μ rises until this is positive."""
        nearer = self._distance_of(centre) - self.distance(c)
        if nearer > 0 and f > centre.f:
            self.weight = max(self.weight, _SAFETY * (f - centre.f) / nearer)
        return centre.f - f + self.weight * nearer

    def normalise(self, gradients: Vector) -> None:
        """Learn the lengths of the constraints' gradients."""
        if len(gradients) and not self._restoring:
            wanted = 1 / np.maximum(gradients, _FLATTEST * gradients.max() or 1.0)
            self.importance = self.importance * (wanted / self.importance) ** _DRIFT if self.weight else wanted

    def calibrate(self, multipliers: Vector, objective_gradient: float, restoring: bool) -> None:
        """Keep μ above the multipliers, and let it fall gradually when they do."""
        if len(multipliers):
            scaled = multipliers / self.importance
            least = objective_gradient * (1.0 if restoring else _LEAST_WEIGHT)
            needed = max(_SAFETY * math.sqrt(scaled @ scaled), least, 1e-30)
            self.weight = max(needed, self.weight if restoring else math.sqrt(needed * self.weight))
            self._restoring = restoring

    def weights(self) -> Vector:
        """The penalty per unit of each constraint's excess."""
        return np.maximum(self.weight * self.importance, 1e-30)

    def _distance_of(self, point: Point) -> float:
        return self.distance(point.c) if point.violation else 0.0
