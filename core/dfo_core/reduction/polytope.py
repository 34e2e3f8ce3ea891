"""Linear algebra on a set lower <= z <= upper, rows @ z <= limits, with rows of length one."""

from __future__ import annotations

import daqp
import numpy as np
import scipy

from dfo_core import clock
from dfo_core.arrays import Indices, Matrix, Vector

THIN = 1e-10  # a set that is no thicker than this is flat
_TIGHT = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


def solve_equalities(rows: Matrix, values: Vector) -> tuple[Indices, Indices, Matrix, Vector]:
    """Split the variables so that u[dependent] = offset + coefficients @ u[independent] solves consistent rows."""
    n = rows.shape[1]
    if not rows.size:
        return np.arange(n), np.arange(0), np.zeros((0, n)), np.zeros(0)
    q, r, order = scipy.linalg.qr(rows, mode="economic", pivoting=True)
    rank = int((np.abs(np.diag(r)) > 1e-11).sum())
    solved = scipy.linalg.solve_triangular(r[:rank, :rank], np.c_[r[:rank, rank:], q[:, :rank].T @ values])
    by_index = np.argsort(order[rank:])
    coefficients = -solved[:, :-1][:, by_index]
    coefficients[np.abs(coefficients) < 1e-15] = 0.0
    return order[rank:][by_index], order[:rank], coefficients, solved[:, -1]


def largest_ball(rows: Matrix, limits: Vector) -> tuple[Vector, float, Vector]:
    """Centre and radius (at most 1, negative for an empty set) of a ball inside the rows, and the rows' duals."""
    n = rows.shape[1]
    cost, bounds = np.append(np.zeros(n), -1.0), [(None, None)] * n + [(None, 1.0)]
    matrix = scipy.sparse.csr_array(np.c_[rows, np.ones(len(rows))])
    for tolerances in (_TIGHT, {}):
        options = tolerances | {"time_limit": clock.seconds_left()}
        ball = scipy.optimize.linprog(cost, matrix, limits, bounds=bounds, options=options)
        if ball.success:
            return ball.x[:n], float(ball.x[n]), -ball.ineqlin.marginals
        clock.check()
    raise ValueError(f"The linear rows cannot be analysed ({ball.message}). Bring their numbers to similar magnitudes.")


def nearest(
    z: Vector, lower: Vector, upper: Vector, rows: Matrix, limits: Vector, metric: Matrix | None = None
) -> Vector | None:
    """The point of the set that is nearest to `z`; None if the solver finds none."""
    room = limits - rows @ z
    size = max(-room.min(initial=0.0), (lower - z).max(), (z - upper).max())
    if size <= 0:
        return z
    above = np.concatenate((upper - z, room)) / size
    below = np.concatenate((lower - z, np.full(len(room), -np.inf))) / size
    step, _, flag, _ = daqp.solve(
        np.eye(len(z)) if metric is None else metric,
        np.zeros(len(z)),
        np.ascontiguousarray(rows),
        np.minimum(above, 1e30),
        np.maximum(below, -1e30),
        primal_tol=1e-12,
    )
    return z + size * step if flag > 0 else None
