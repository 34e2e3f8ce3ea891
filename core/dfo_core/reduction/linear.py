"""Removes the linear equalities, stated or implied, so that what is left has an interior."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dfo_core.arrays import Indices, Mask, Matrix, Vector
from dfo_core.problem import Problem
from dfo_core.reduction.milp import Linear, minimise
from dfo_core.reduction.polytope import THIN, largest_ball, solve_equalities
from dfo_core.status import Status, Stop


@dataclass(frozen=True)
class Sides:
    """One-sided rows `rows @ u <= limits` of length one.

    `origin` is a user's row, or the number of rows plus a variable; `factor` is what that was multiplied by.
    """

    rows: Matrix
    limits: Vector
    origin: Indices
    factor: Vector

    def __getitem__(self, chosen: Mask) -> Sides:
        return Sides(self.rows[chosen], self.limits[chosen], self.origin[chosen], self.factor[chosen])

    def substituted(self, rows: Matrix, limits: Vector) -> tuple[Sides, Mask]:
        """The same sides in other variables, without those that became constant; and which were kept."""
        lengths = np.linalg.norm(rows, axis=1)
        kept = lengths > 1e-11 * np.linalg.norm(self.rows, axis=1)
        broken = ~kept & (limits < -THIN * (1 + np.abs(self.limits)))
        if broken.any():
            raise _Inconsistent(self.origin[broken])
        lengths = lengths[kept]
        sides = Sides(
            rows[kept] / lengths[:, None], limits[kept] / lengths, self.origin[kept], self.factor[kept] / lengths
        )
        return sides, kept


@dataclass(frozen=True)
class Elimination:
    """u[dependent] = offset + coefficients @ z, with z = u[independent]; `sides` hold in z, beside its bounds."""

    independent: Indices
    dependent: Indices
    coefficients: Matrix
    offset: Vector
    sides: Sides
    centre: Vector  # of a ball inside the sides, and inside the bounds of the variables in them
    radius: float
    flat: Indices  # the origins that hold as equalities


class _Inconsistent(Exception):
    def __init__(self, origins: Indices) -> None:
        self.origins = np.unique(origins)


def eliminate(problem: Problem, start: Vector, scale: Vector) -> Elimination:
    """Work in u = x[free] / scale. Raises `Stop` where the rows and bounds contradict each other."""
    if not len(problem.rows):
        none, nothing = np.arange(0), np.zeros(0)
        sides = Sides(np.zeros((0, len(scale))), nothing, none, nothing)
        return Elimination(np.arange(len(scale)), none, sides.rows, nothing, sides, np.zeros(len(scale)), 1.0, none)
    try:
        return _eliminate(*_sides_of(problem, start, scale), len(problem.rows))
    except _Inconsistent as conflict:
        count, names = len(problem.rows), problem.description
        parts = [
            names.linear_row(k) if k < count else f"a bound of {names.variable(k - count)}" for k in conflict.origins
        ]
        raise Stop(Status.INFEASIBLE, f"The conflict involves: {', '.join(parts[:10])}.") from None


def _sides_of(problem: Problem, start: Vector, scale: Vector) -> tuple[Sides, Mask]:
    """Both sides of each row without integers and of the bounds of its variables; and which are equalities."""
    free, hard = problem.free, np.flatnonzero(~problem.integer_rows)
    involved = np.flatnonzero(free & problem.rows[hard].any(axis=0))
    axes = np.zeros((len(involved), problem.n))
    axes[np.arange(len(involved)), involved] = 1.0
    rows = np.vstack((problem.rows[hard], axes))
    lower = np.concatenate((problem.row_lower[hard], problem.lower[involved]))
    upper = np.concatenate((problem.row_upper[hard], problem.upper[involved]))
    origin = np.concatenate((hard, len(problem.rows) + involved))
    sign = np.repeat([1.0, -1.0], len(rows))
    limits, signed = np.concatenate((upper, -lower)), np.vstack((rows, -rows))
    finite = np.isfinite(limits)
    scaled = Sides(signed[:, free] * scale, limits, np.tile(origin, 2), sign)[finite]
    sides, kept = scaled.substituted(scaled.rows, scaled.limits - signed[finite][:, ~free] @ start[~free])
    return sides, np.tile(lower == upper, 2)[finite][kept]


def _eliminate(sides: Sides, flat: Mask, user_rows: int) -> Elimination:
    while True:
        independent, dependent, coefficients, offset = solve_equalities(sides.rows[flat], sides.limits[flat])
        through = sides.rows[:, dependent]
        try:
            reduced, kept = sides.substituted(
                sides.rows[:, independent] + through @ coefficients, sides.limits - through @ offset
            )
        except _Inconsistent as conflict:
            raise _Inconsistent(np.concatenate((conflict.origins, sides.origin[flat]))) from None
        centre, radius, duals = np.zeros(len(independent)), 1.0, np.zeros(0)
        if kept.any():
            centre, radius, duals = largest_ball(reduced.rows, reduced.limits)
        blocking = duals > 1e-9
        thin = THIN * (1 + np.abs(reduced.limits[blocking]).max(initial=0.0))
        if radius < -thin:
            raise _Inconsistent(np.concatenate((reduced.origin[blocking], sides.origin[flat])))
        if radius > thin or not blocking.any():
            own_bound = (reduced.origin >= user_rows) & ~through[kept].any(axis=1)
            return Elimination(
                independent, dependent, coefficients, offset, reduced[~own_bound], centre, radius, sides.origin[flat]
            )
        flat[np.flatnonzero(kept)[blocking]] = True  # no ball fits, so the rows that block it are equalities


def far_point(problem: Problem) -> Vector | None:
    """A point that truly meets the rows without integers, found without regard to the scales of the variables."""
    if not problem.free.any():
        return None
    hard = ~problem.integer_rows
    rows, lower, upper = problem.rows[hard], problem.row_lower[hard], problem.row_upper[hard]
    linear = Linear(rows, lower, upper, problem.lower, problem.upper, np.zeros(problem.n, bool))
    x = minimise(np.zeros(problem.n), linear).x
    if x is None:
        return None
    excess = np.maximum(lower - rows @ x, rows @ x - upper)
    return x if (excess <= THIN * np.abs(rows) @ np.abs(x)).all() else None
