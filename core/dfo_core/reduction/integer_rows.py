"""The linear rows of integers alone. No point that breaks them is ever evaluated."""

from __future__ import annotations

import numpy as np

from dfo_core.arrays import Indices, Mask, Matrix, Vector
from dfo_core.problem import Problem
from dfo_core.reduction.milp import Linear, nearest_whole
from dfo_core.status import Status, Stop

_NODES = (1000, 100_000)  # of the first search for a start, and of the last
_ROUNDING = 1e-13
_MOST_SLACK = 0.25  # of a row's smallest coefficient: a loose tolerance must not let a whole unit through


def of_integers_alone(problem: Problem) -> Mask:
    return problem.integer_rows & ~problem.rows[:, problem.free & ~problem.integer].any(axis=1)


def whole_start(problem: Problem, x: Vector, tolerance: float) -> Vector:
    """`x`, or the nearest integers if it breaks their rows. Raises `Stop` where there are none."""
    if not problem.integer_rows.any():
        return x
    alone = of_integers_alone(problem)
    every = _widened(problem.rows, problem.row_lower, problem.row_upper, problem, tolerance)
    own = every._replace(rows=every.rows[alone], row_lower=every.row_lower[alone], row_upper=every.row_upper[alone])
    if _meets(every, x):
        return x
    # The integers that suit all the rows are the better start, but only their own rows must hold.
    for linear, nodes in ((every, _NODES[0]), (own, _NODES[1])):
        near, proven_empty = nearest_whole(x, linear, nodes)
        if proven_empty:
            raise Stop(Status.INFEASIBLE, "No whole values of the integer variables satisfy them.")
        if _meets(own, x):
            return x
        if near is not None and _meets(own, near):
            return np.where(problem.integer, near, x)
    raise Stop(Status.NO_FEASIBLE_POINT, "No start was found that meets the linear rows of the integers. Give one.")


class IntegerRows:
    """In the searched variables, where an integer has the scale one. `start` is a user's point that meets them."""

    def __init__(self, problem: Problem, searched: Indices, start: Vector, tolerance: float) -> None:
        alone = of_integers_alone(problem)
        fixed = problem.rows[alone][:, ~problem.free] @ start[~problem.free]
        rows, lower, upper = problem.rows[alone][:, searched], problem.row_lower[alone], problem.row_upper[alone]
        lower, upper = lower - fixed, upper - fixed
        self.involved = np.count_nonzero(rows, axis=0) > 0
        self.tied: Mask = rows[lower == upper].any(axis=0)  # none of these can change alone
        self._variables = variables = searched[self.involved]
        self._linear = _widened(rows[:, self.involved], lower, upper, problem, tolerance, variables)
        self._known = start[variables]
        binary = (problem.lower[searched] == 0) & (problem.upper[searched] == 1)
        groups = (_group(*row, binary) for row in zip(rows, lower, upper, strict=True))
        self._groups = [group for group in groups if len(group) > 1]
        self.alternatives = np.zeros(len(searched), bool)  # the binaries of a row that allows at most one of them
        for group in self._groups:
            self.alternatives[group] = True
        limits = np.concatenate((self._linear.row_upper, -self._linear.row_lower))
        kept = np.isfinite(limits) & np.tile(lower < upper, 2)
        self.sides, self.limits = (
            np.vstack((rows, -rows))[kept],
            limits[kept],
        )  # the inequalities, as sides @ z <= limits

    def __bool__(self) -> bool:
        return bool(len(self._variables))

    def hold_at(self, z: Vector) -> bool:
        return not self or _meets(self._linear, z[self.involved])

    def nearest(self, wanted: Vector) -> Vector:
        """Whole values for the variables that are involved. `wanted` lies within the bounds, and may be fractional."""
        z = np.where(self.involved, np.round(wanted), wanted)
        if self.hold_at(z):
            return z
        for group in self._groups:  # the usual case needs no solver
            if z[group].sum() > 1 or self.tied[group].all():
                z[group] = 0.0
                z[group[wanted[group].argmax()]] = 1.0
        if not self.hold_at(z):
            near = nearest_whole(wanted[self.involved], self._linear).x
            z[self.involved] = near if near is not None and _meets(self._linear, near) else self._known
        return z

    def repaired(self, z: Vector, changed: int) -> Vector | None:
        """The least further change that restores the rows after a change of one variable: a swap, or else a MILP's."""
        if self.hold_at(z):
            return z
        linear, y, held = self._linear, z[self.involved], np.count_nonzero(self.involved[:changed])
        lower, upper = linear.lower.copy(), linear.upper.copy()
        lower[held] = upper[held] = y[held]
        near = self._swapped(y, lower, upper)
        if near is None:
            near = nearest_whole(y, linear._replace(lower=lower, upper=upper)).x
        if near is None or not _meets(linear, near):
            return None
        z = z.copy()
        z[self.involved] = near
        return z

    def on_changes(self, z: Vector, changes: Matrix) -> tuple[Matrix, Vector, Vector]:
        """The rows and their bounds, for the weights of a sum of changes from `z`."""
        linear = self._linear
        values = linear.rows @ z[self.involved]
        return linear.rows @ changes[:, self.involved].T, linear.row_lower - values, linear.row_upper - values

    def _swapped(self, y: Vector, lower: Vector, upper: Vector) -> Vector | None:
        """The first unit change of one variable that meets all the rows."""
        linear = self._linear
        for sign in (-1.0, 1.0):
            values = linear.rows @ y + sign * linear.rows.T
            fits = ((values >= linear.row_lower) & (values <= linear.row_upper)).all(axis=1)
            fits &= (lower <= y + sign) & (y + sign <= upper)
            if fits.any():
                return y + sign * (np.arange(len(y)) == fits.argmax())
        return None


def _widened(
    rows: Matrix, lower: Vector, upper: Vector, problem: Problem, tolerance: float, columns: Indices | None = None
) -> Linear:
    """Whole values cannot be adjusted to a row such as 0.3333 (x + y) = 1, so it holds within the tolerance."""
    chosen = slice(None) if columns is None else columns
    smallest = np.abs(rows).min(axis=1, where=rows != 0, initial=np.inf)
    slack = np.minimum(tolerance, _MOST_SLACK * smallest)
    slack = np.maximum(slack, _ROUNDING * np.abs(rows).sum(axis=1))
    return Linear(
        rows, lower - slack, upper + slack, problem.lower[chosen], problem.upper[chosen], problem.integer[chosen]
    )


def _meets(linear: Linear, x: Vector) -> bool:
    values = linear.rows @ x
    return bool(((values >= linear.row_lower) & (values <= linear.row_upper)).all())


def _group(row: Vector, lower: float, upper: float, binary: Mask) -> Indices:
    """The binaries of a row that lets one of them be chosen, and no more. Any other row has none."""
    members = np.flatnonzero(row)
    weight = row[members[0]]
    most = max(lower / weight, upper / weight)
    return members if binary[members].all() and (row[members] == weight).all() and 1 <= most < 2 else members[:0]
