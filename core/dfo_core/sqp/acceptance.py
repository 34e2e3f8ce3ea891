"""The merit function of one box, as its steps calibrate it, and the trials that no reduction of it can excuse."""

from __future__ import annotations

import math

import numpy as np

from dfo_core.arrays import Vector
from dfo_core.reduction.oracle import Oracle, Point
from dfo_core.sqp.merit import Merit

_DRIFT = 0.3  # the share by which a row's importance follows its gradient; at once, the iterates could cycle
_FLATTEST = 1e-8  # of the steepest constraint's gradient; a flatter one would take all the weight
_FARTHEST = 1.0  # the penalty is only exact nearby, so no step may lead further from feasibility than this
_PRICE = 10.0  # times the ratio of the gradients; fitted constraints are less exact than formulas


class Acceptance:
    """Calling it gives a point's merit."""

    def __init__(self, oracle: Oracle) -> None:
        self._oracle, self._lower, self._upper = oracle, oracle.c_lower, oracle.c_upper
        self.importance = np.ones(len(self._lower))  # one over the length of each constraint's gradient
        self.function = Merit(np.zeros(len(self._lower)))

    def __call__(self, point: Point) -> float:
        return self.of(point.f, point.c) if point.violation else point.f

    def of(self, f: float, c: Vector) -> float:
        return self.function.of(f, self._excess(c)) if len(c) else f

    def distance(self, c: Vector) -> float:
        """To feasibility, in scales."""
        excess = self._excess(c) * self.importance
        return math.sqrt(excess.dot(excess))

    def reduction(self, trial: Point, centre: Point) -> float:
        """The fall in merit; minus infinity for a trial that may not be accepted."""
        if not self._oracle.admits(trial, centre):
            return -math.inf
        if trial.violation and self.distance(trial.c) > max(self.distance(centre.c), _FARTHEST):
            return -math.inf
        return self._fall(centre, trial.f, trial.c)

    def predicted_reduction(self, centre: Point, f: float, c: Vector) -> float:
        """Of a step that reaches f and c. If it nears feasibility, the weights rise until this is positive."""
        if centre.violation:
            self.function = self.function.favouring(f - centre.f, self._excess(centre.c), self._excess(c))
        return self._fall(centre, f, c)

    def normalise(self, gradients: Vector) -> None:
        """Learn the lengths of the constraints' gradients. While steps restore, the merit function must hold still."""
        if len(gradients) and not self.function.restoring:
            wanted, is_first = 1 / np.maximum(gradients, _FLATTEST * gradients.max() or 1.0), not self.weights.any()
            self.importance = wanted if is_first else self.importance * (wanted / self.importance) ** _DRIFT

    def calibrate(self, multipliers: Vector, objective_gradient: float, restoring: bool) -> None:
        if len(multipliers):
            prices = max(objective_gradient, 1e-30) * self.importance
            if restoring:  # such a step has no multipliers, and weighs each excess by its importance
                self.function = Merit(prices * max(1.0, (self.weights / prices).max()), restoring=True)
            else:
                self.function = self.function.above(multipliers, _PRICE * prices)

    @property
    def weights(self) -> Vector:
        return self.function.weights

    def _fall(self, centre: Point, f: float, c: Vector) -> float:
        """Term by term, since a large f would round a small penalty away."""
        return (centre.f - f) + (self.of(0.0, centre.c) - self.of(0.0, c))

    def _excess(self, c: Vector) -> Vector:
        return np.maximum(np.maximum(self._lower - c, c - self._upper), 0.0)
