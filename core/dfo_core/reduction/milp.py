"""Mixed-integer linear programmes, stated so that HiGHS's thresholds cannot change their meaning."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dfo_core import clock, highs
from dfo_core.arrays import Mask, Matrix, Vector

# HiGHS drops coefficients below 1e-9 and refuses those from 1e15. Within this range it reads the rows as they are.
_SMALLEST, _LARGEST = 1e-8, 1e8
_BALANCING_ROUNDS = 4  # geometric scaling improves little after a few
_GAP = 1e-3  # a step or a projection need not be the very best


class Linear(NamedTuple):
    """The set row_lower <= rows @ x <= row_upper, lower <= x <= upper, x[integer] whole."""

    rows: Matrix
    row_lower: Vector
    row_upper: Vector
    lower: Vector
    upper: Vector
    integer: Mask


class MilpSolution(NamedTuple):
    x: Vector | None
    proven_empty: bool  # without a point and without this proof, the solver has only given up


def minimise(cost: Vector, linear: Linear, nodes: int = 1000) -> MilpSolution:
    """The best point that is found within that many nodes of branch and bound."""
    by_row, by_column = _balance(linear.rows, linear.integer)
    rows = by_row[:, None] * linear.rows * by_column
    sides = rows, by_row * linear.row_lower, by_row * linear.row_upper
    bounds = linear.lower / by_column, linear.upper / by_column
    search = highs.solve(cost * by_column, sides, bounds, linear.integer, mip_max_nodes=nodes, mip_rel_gap=_GAP)
    if search.x is not None:
        x = np.where(linear.integer, np.round(search.x), search.x * by_column)
        return MilpSolution(np.clip(x, linear.lower, linear.upper) + 0.0, False)
    clock.check()
    sizes = np.abs(rows[rows != 0])
    faithful = bool(((sizes >= _SMALLEST) & (sizes <= _LARGEST)).all())
    return MilpSolution(None, faithful and search.infeasible)


def nearest_whole(target: Vector, linear: Linear, nodes: int = 1000) -> MilpSolution:
    """The point of the set whose integers are nearest to those of `target`, in the sum of their distances."""
    n, whole = len(target), np.flatnonzero(linear.integer)
    # The distance of a binary is linear in it. Any other integer gets a variable that bounds its distance.
    binary = linear.integer & (linear.upper - linear.lower == 1)
    cost = np.where(binary, np.abs(linear.upper - target), 0.0) - np.where(binary, np.abs(linear.lower - target), 0.0)
    wide = whole[~binary[whole]]
    count = len(wide)
    picked, distances = np.zeros((count, n)), np.eye(count)
    picked[np.arange(count), wide] = 1.0
    extended = Linear(
        np.block([[linear.rows, np.zeros((len(linear.rows), count))], [picked, distances], [-picked, distances]]),
        np.concatenate((linear.row_lower, target[wide], -target[wide])),
        np.concatenate((linear.row_upper, np.full(2 * count, np.inf))),
        np.concatenate((linear.lower, np.zeros(count))),
        np.concatenate((linear.upper, np.full(count, np.inf))),
        np.concatenate((linear.integer, np.zeros(count, bool))),
    )
    x, proven_empty = minimise(np.concatenate((cost, np.ones(count))), extended, nodes)
    return MilpSolution(None if x is None else x[:n], proven_empty)


def _balance(rows: Matrix, integer: Mask) -> tuple[Vector, Vector]:
    """Powers of two for the rows and the continuous columns, which bring the coefficients near to one."""
    present = rows != 0
    logarithms = np.log2(np.abs(rows), out=np.zeros(rows.shape), where=present)
    by_row, by_column = np.zeros(len(rows)), np.zeros(rows.shape[1])
    for _ in range(_BALANCING_ROUNDS):
        by_row = -_midrange(logarithms + by_column, present, axis=1)
        by_column = np.where(integer, 0.0, -_midrange(logarithms + by_row[:, None], present, axis=0))
    return np.exp2(np.round(by_row)), np.exp2(np.round(by_column))


def _midrange(values: Matrix, present: Mask, axis: int) -> Vector:
    """Zero where nothing is present."""
    far = 1e6  # beyond any logarithm of a float
    return (values.max(axis, where=present, initial=-far) + values.min(axis, where=present, initial=far)) / 2
