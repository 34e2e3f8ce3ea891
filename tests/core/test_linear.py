"""Linear rows, and the cones of directions along them."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint, lsq_linear, minimize

from dfo_core import Problem, Status, solve
from dfo_core.reduction.space import Space
from dfo_core.search.cone import cone_generators
from support import Recorded


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.integers(2, 6), st.integers(1, 8))
def test_random_polytopes_are_never_left_and_their_optimum_is_found(seed, n, count):
    random = np.random.default_rng(seed)
    rows, inside, goal = random.integers(-2, 3, (count, n)), random.integers(0, 3, n), 3 * random.normal(size=n)
    lower, upper = rows @ inside - random.choice([0, 1, np.inf], count), rows @ inside + random.choice([0, 0, 2], count)
    function, linear = Recorded(lambda x: (x - goal) @ (x - goal)), LinearConstraint(rows, lower, upper)
    result = solve(Problem(function, 5 * random.normal(size=n), (0, 4), linear=linear))
    values = function.points @ rows.T
    assert (values >= lower - 1e-9).all() and (values <= upper + 1e-9).all()
    assert function.points.min() >= 0 and function.points.max() <= 4
    sides = {"type": "ineq", "fun": lambda x: np.minimum(np.r_[rows @ x - lower, upper - rows @ x], 1e3) + 1e-9}
    expected = minimize(function.function, inside, bounds=[(0, 4)] * n, constraints=sides, tol=1e-12).fun
    assert result.success and result.fun == pytest.approx(expected, abs=1e-5)


def off_the_cone(generators, direction):
    """What is left of the direction after its projection onto their cone: its projection onto the polar cone."""
    return direction - generators.T @ lsq_linear(generators.T, direction, (0, np.inf), "bvls", tol=1e-14).x


def test_a_start_is_projected_only_if_it_must_be():
    simplex = LinearConstraint([1, 1, 1], 1, 1)
    kept, moved = (
        solve(Problem(lambda x: x[0], start, (0, 1), linear=simplex), max_evals=1).x
        for start in ([0.2, 0.3, 0.5], [1, 1, -5])
    )
    assert kept.tolist() == [0.2, 0.3, 0.5]
    assert moved == pytest.approx([0.5, 0.5, 0], abs=0.02) and moved.sum() == pytest.approx(1) and moved.min() > 1e-4


def test_rows_that_leave_one_point():
    result = solve(Problem(lambda x: x @ x, [5, 5], (1, 9), linear=LinearConstraint([1, 1], -np.inf, 2)))
    assert (result.success, result.nfev, result.fun) == (True, 1, pytest.approx(2))


def test_rows_with_integers_are_constraints():
    linear = LinearConstraint([[2, 2, 0], [1, 0, 1]], [-np.inf, 4.5], [7, 4.5])
    result = solve(Problem(lambda x: -x[0] - 2 * x[1] + abs(x[2]), [0, 0, 0], (0, 9), integer=[1, 1, 0], linear=linear))
    assert result.success and result.fun == pytest.approx(-1.5, abs=1e-5)
    odd = LinearConstraint([2, 2], 3, 3)
    assert solve(Problem(lambda x: 0, [0, 0], (0, 9), integer=True, linear=odd)).status == Status.INFEASIBLE


def test_multipliers_of_rows_and_bounds():
    linear = LinearConstraint([[1, 1, 0, 0], [0, 0, 1, 1], [1, -1, 0, 0]], [-np.inf, 1, -9], [2, 1, 9])
    result = solve(Problem(lambda x: (x - [3, 3, 5, 0]) @ (x - [3, 3, 5, 0]), [0] * 4, (0, 20), linear=linear))
    assert result.linear_multipliers == pytest.approx([4, np.nan, 0], abs=1e-4, nan_ok=True)
    assert result.bound_multipliers == pytest.approx([0, 0, 0, -8], abs=1e-4)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.integers(2, 4), st.integers(1, 8))
def test_the_generators_span_every_near_cone_even_a_degenerate_one(seed, n, count):
    random = np.random.default_rng(seed)
    rows = np.c_[random.integers(-2, 3, (count, n - 1)), np.ones(count)]
    distances = random.choice([0, 0, 0.2, 0.5], count)
    linear = LinearConstraint(rows, -np.inf, distances * np.linalg.norm(rows, axis=1))
    generators = cone_generators(
        Space(Problem(sum, np.zeros(n), linear=linear), np.ones(n), np.zeros(n)), np.zeros(n), 1.0
    )
    for epsilon in (0, 0.2, 0.5):
        near = rows[distances <= epsilon]
        inside = generators[(generators @ near.T <= 1e-9).all(axis=1)]
        for direction in random.normal(size=(10, n)):
            projected = off_the_cone(near, direction) if len(near) else direction
            assert np.abs(off_the_cone(inside, projected)).max() < 1e-6


@pytest.mark.parametrize(
    ("row", "x0", "upper", "integer", "tolerance", "least"),
    [
        (LinearConstraint([[1e-9, 1]], lb=5), [5e9, 1], [1e10, 3], [0, 1], 1e-6, 0),
        (LinearConstraint([[1e-9, 1]], lb=5), [1e9, 1], [4e9, 3], [0, 1], 1e-6, 1),
        (LinearConstraint([[1, -1e15]], ub=0), [5, 0], [10, 1], [0, 1], 1e-6, 0),
        (LinearConstraint([[1e-10, 1]], lb=5), [0, 0], [np.inf, 3], None, 1e-6, 0),
        (LinearConstraint([[0.3333, 0.3333]], 1, 1), [0, 0], 2, [1, 1], 1e-2, 1),
    ],
)
def test_rows_with_extreme_numbers_are_not_proven_infeasible(row, x0, upper, integer, tolerance, least):
    result = solve(Problem(lambda x: x[1], x0, (0, upper), integer=integer, linear=row), feasibility_tol=tolerance)
    assert result.feasible and result.fun == pytest.approx(least, abs=1e-6)


def test_thousands_of_near_rows_give_a_bounded_set_of_generators():
    k, rows = np.arange(2000), np.zeros((2000, 10))
    rows[k, k % 10], rows[k, (k + 1) % 10] = 1, 2 + k / 2000
    space = Space(Problem(sum, np.zeros(10), linear=LinearConstraint(rows, ub=1)), np.ones(10), np.zeros(10))
    assert 20 <= len(cone_generators(space, np.zeros(10), 1.0)) < 1500
