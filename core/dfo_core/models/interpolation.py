"""Quadratic models of every output, through points that are already paid for.

The models are the posterior mean of a Gaussian process whose prior is a Taylor series about the centre: a free
gradient, a Hessian near the previous one, and higher terms as an error that grows with the distance. Far points
therefore fade without a rule for replacing them, and the posterior variance tells where a new point is needed.
"""

from __future__ import annotations

import numpy as np
import scipy

from dfo_core.arrays import Mask, Matrix, Vector
from dfo_core.reduction.oracle import Point

# Prior variances at the distance one, where that of the quadratic term is ¼: of the cubic term that all points share,
# and of the errors that each has on its own.
_CUBIC, _THIRD_ORDER, _FOURTH_ORDER = 0.05, 3e-4, 3e-3
_BLUR = 0.02  # in radii; what lies far inside the radius may be noise
_SAME_POINT = 1e-6  # in radii; a point this near to the centre says nothing
_SPARE_POINTS = 4  # beyond those that determine a quadratic, so that one bad point does not decide the fit
_POINTS_PER_VARIABLE, _MORE_POINTS = 8, 10  # at most, which bounds the time of a fit
_MEMORY = 0.8  # the share of the old curvature that a fit starts from, if the points suffice to replace it
_SLOPE_PRIOR = 1e-8  # its precision, so that a gradient that no point informs keeps its old value


class Interpolation:
    """`gradients` and `hessians` hold one model per output, about the centre and in steps of `unit`."""

    def __init__(self, centre: Point, unit: Vector) -> None:
        n, outputs = len(unit), len(centre.outputs)
        self._unit, self._centre = unit, centre
        determining = (n + 1) * (n + 2) // 2
        self._fitted = min(determining + _SPARE_POINTS, _POINTS_PER_VARIABLE * n + _MORE_POINTS)  # the nearest
        self._memory = _MEMORY if self._fitted >= determining else 1.0
        self._z, self._outputs = np.empty((2 * self._fitted, n)), np.empty((2 * self._fitted, outputs))
        self._size = 0
        self.gradients, self.hessians = np.zeros((outputs, n)), np.zeros((outputs, n, n))
        self.add(centre)

    @property
    def points(self) -> Matrix:
        return self._z[: self._size]

    def add(self, point: Point) -> None:
        if not point.failed:
            self.add_outputs(point.z, point.outputs)

    def add_outputs(self, z: Vector, outputs: Vector) -> None:
        """When the store is full, the farthest point gives way."""
        slot = self._size
        if slot == len(self._z):
            slot = int(np.abs((self._z - self._centre.z) / self._unit).sum(axis=1).argmax())
        else:
            self._size += 1
        self._z[slot], self._outputs[slot] = z, outputs

    def rescale(self, unit: Vector) -> None:
        ratio = unit / self._unit
        self.gradients *= ratio
        self.hessians *= ratio[:, None] * ratio
        self._unit = unit

    def fit(self, centre: Point, radius: float) -> None:
        n = len(self._unit)
        if centre is not self._centre:
            self.gradients += self.hessians @ ((centre.z - self._centre.z) / self._unit)
            self._centre = centre
        self.hessians *= self._memory
        offsets = (self.points - centre.z) / self._unit
        squares = np.vecdot(offsets, offsets)
        order = squares.argsort()
        chosen = order[squares[order].searchsorted((_SAME_POINT * radius) ** 2) :][: self._fitted]

        # Each equation is divided by its squared distance, which keeps near and far points on one scale.
        offsets, squares, p = offsets[chosen], squares[chosen], len(chosen)
        directions, linear = offsets / np.sqrt(squares)[:, None], offsets / squares[:, None]
        quadratic = ((0.5 * linear)[:, :, None] * offsets[:, None, :]).reshape(p, n * n)
        flat = self.hessians.reshape(-1, n * n)
        misfit = np.zeros((p + n, len(flat)))
        misfit[:p] = (
            (self._outputs[chosen] - centre.outputs) / squares[:, None] - linear @ self.gradients.T - quadratic @ flat.T
        )
        system = _system(offsets, directions, squares, radius)
        system[:p, p:] = linear * radius
        system[p:, :p] = system[:p, p:].T
        self._factors, self._pivots, solution, _ = scipy.linalg.lapack.dgesv(system, misfit)
        self.gradients += radius * solution[p:].T
        flat += solution[:p].T @ quadratic

    def blind_spots(self, movable: Mask) -> tuple[Vector, Matrix]:
        """Directions by falling uncertainty of the gradients along them. A stencil at the radius leaves ½."""
        n, size = len(self._unit), len(self._pivots)
        inverse, _ = scipy.linalg.lapack.dgetrs(self._factors, self._pivots, np.eye(size, n, n - size))
        variances, directions, _ = scipy.linalg.lapack.dsyevd(inverse[-n:][movable][:, movable])
        return np.sqrt(np.abs(variances)), directions.T @ np.eye(n)[movable]


def _system(offsets: Matrix, directions: Matrix, squares: Vector, radius: float) -> Matrix:
    """The saddle-point matrix, without its blocks for the gradients."""
    p, n = directions.shape
    cosines = directions @ directions.T
    kernel = (_CUBIC * offsets) @ offsets.T + 0.25
    system = np.zeros((p + n, p + n))
    system[:p, :p] = kernel * cosines * cosines
    blur = (_BLUR * radius) ** 2 / squares
    diagonal = system.reshape(-1)[:: p + n + 1]
    diagonal[:p] += squares * (_THIRD_ORDER + _FOURTH_ORDER * squares) + blur * blur + 1e-12
    diagonal[p:] = -_SLOPE_PRIOR * min(radius, 1.0) ** 2
    return system
