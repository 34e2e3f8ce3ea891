"""The best point of a regression, within a ball and with a margin on each constraint."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy

from dfo_core import clock
from dfo_core.arrays import Matrix, Vector
from dfo_core.reduction.space import Space
from dfo_core.stochastic.regression import Regression

_PENALTY = 100.0  # per unit of excess, with each output in units of its change across the ball
_ACTIVE = 1e-2  # in the same units
_ITERATIONS = 25


class Minimum(NamedTuple):
    z: Vector
    values: Vector  # of the regression's columns
    multipliers: Vector  # one per column


class FittedProblem:
    """Minimise t + penalty · s, where each piece is at most t and each constraint is broken by at most s."""

    def __init__(self, space: Space, model: Regression, ball: Matrix, variations: Vector, margins: Vector) -> None:
        """`ball` maps the unit ball onto the allowed steps; `variations` are the outputs' changes across it."""
        self._space, self._model, count = space, model, model.pieces
        self._free = np.flatnonzero(~space.integer)
        self._ball = ball[np.ix_(self._free, self._free)]
        self._scale = np.linalg.norm(self._ball, axis=0)
        self._inverse = np.linalg.inv(self._ball / self._scale)
        margins = np.minimum(margins[count:], (model.upper - model.lower) / 2)
        level = model.predict(model.coordinates.centre[None])[0, :count]
        limits = np.concatenate((np.full(count, level.max()), model.upper - margins, model.lower + margins))
        columns = np.concatenate((np.arange(len(variations)), np.arange(count, len(variations))))
        variations = np.concatenate((np.full(count, variations[level.argmax()]), variations[count:]))
        factors = np.repeat([1.0, -1.0], [len(variations), len(margins)]) / variations[columns]
        finite = np.isfinite(limits)
        self._columns, self._limits, self._factors = columns[finite], limits[finite], factors[finite]
        self._is_piece = self._columns < count
        self._size = variations[0]

    def sides(self, values: Matrix) -> Matrix:
        """The pieces, then how far each bound of a constraint is broken, all in their units."""
        return (values[..., self._columns] - self._limits) * self._factors

    def merits(self, values: Matrix) -> Vector:
        sides, count = self.sides(values), self._model.pieces
        return sides[..., :count].max(axis=-1) + _PENALTY * sides[..., count:].max(axis=-1, initial=0.0)

    def solve(self, start: Vector) -> Minimum:
        """The integers keep their values."""
        return self.at(self._space.project(self._descend(start)) if len(self._free) else start)

    def at(self, z: Vector) -> Minimum:
        return Minimum(z, self._model.predict(z[None])[0], self._multipliers(z))

    def _descend(self, start: Vector) -> Vector:
        space, free, scale = self._space, self._free, self._scale
        slacks = np.stack((self._is_piece, ~self._is_piece), axis=1).astype(float)
        rows = space.rows[:, free] * scale
        lengths = np.linalg.norm(rows, axis=1) + 1e-300
        rows, room = rows / lengths[:, None], (space.limits - space.rows @ start) / lengths
        latest: dict[bytes, tuple[Vector, Matrix]] = {}

        def placed(y: Vector) -> Vector:
            z = start.copy()
            z[free] += scale * y[:-2]
            return z

        def held(y: Vector) -> tuple[Vector, Matrix]:
            """What must not be negative, and its gradients."""
            if y.tobytes() not in latest:
                clock.check()
                sides, gradients = self._linearised(placed(y))
                inside = y[:-2] @ self._inverse
                values = np.concatenate((slacks @ y[-2:] - sides, room - rows @ y[:-2], [1 - inside @ inside]))
                jacobian = np.zeros((len(values), len(y)))
                jacobian[:, :-2] = -np.vstack((gradients, rows, 2 * self._inverse @ inside))
                jacobian[: len(slacks), -2:] = slacks
                latest.clear()
                latest[y.tobytes()] = values, jacobian
            return latest[y.tobytes()]

        sides, cost = self._linearised(start)[0], np.append(np.zeros(len(free)), (1.0, _PENALTY))
        first = np.append(np.zeros(len(free)), (sides[self._is_piece].max(), sides[~self._is_piece].max(initial=0.0)))
        low, high = ((bound - start)[free] / scale for bound in (space.lower, space.upper))
        end = scipy.optimize.minimize(
            lambda y: (cost @ y, cost),
            first,
            jac=True,
            method="SLSQP",
            bounds=scipy.optimize.Bounds(np.append(low, (-np.inf, 0.0)), np.append(high, (np.inf, np.inf))),
            constraints={"type": "ineq", "fun": lambda y: held(y)[0], "jac": lambda y: held(y)[1]},
            options={"maxiter": _ITERATIONS, "ftol": 1e-6},
        ).x
        if not np.isfinite(end).all():
            return start
        return placed(end / max(1.0, float(np.linalg.norm(end[:-2] @ self._inverse))))

    def _linearised(self, z: Vector) -> tuple[Vector, Matrix]:
        values, gradients = self._model.tangents(z)
        return self.sides(values), gradients[self._columns][:, self._free] * self._scale * self._factors[:, None]

    def _multipliers(self, z: Vector) -> Vector:
        """Those that come nearest to stationarity, by least squares on the active sides, bounds and rows."""
        space, free, piece = self._space, self._free, self._is_piece
        sides, gradients = self._linearised(z)
        top, excess = sides[piece].max(), sides[~piece].max(initial=0.0)
        active = sides >= np.where(piece, top, excess) - _ACTIVE
        weights = np.where(active, np.where(piece, 1.0, _PENALTY), 0.0)
        if excess <= _ACTIVE:
            normals = np.vstack((np.eye(space.n), -np.eye(space.n), space.rows))[:, free] * self._scale
            room = np.concatenate((space.upper - z, z - space.lower, space.limits - space.rows @ z))
            normals = normals[room < _ACTIVE * np.linalg.norm(normals, axis=1)]
            matrix = np.vstack((np.c_[gradients[active], 10.0 * piece[active]], np.c_[normals, np.zeros(len(normals))]))
            wanted = np.append(np.zeros(len(free)), 10.0)  # the pieces' multipliers add up to one
            found = scipy.optimize.lsq_linear(matrix.T, wanted, (0, np.inf), "bvls").x if len(matrix) > 1 else [1.0]
            weights[active] = found[: active.sum()]
        weights /= weights[piece].sum() or 1.0
        return np.bincount(self._columns, weights * self._factors * self._size, len(self._model.random)).astype(float)
