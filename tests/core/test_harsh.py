"""Simulators with flags, markers, failures, terraces and ripples. The user declares none of them."""

import math
import zlib

import numpy as np
import pytest

from dfo_core import Problem, solve
from support import Recorded, at_most

GRADIENT = np.array([1.0, 2.0, 2.0])  # its least product with a point of the unit ball is -3


def typical(problem, **options):
    """The median over seeds, since rounding alone can send one of these random searches another way."""
    return np.median([solve(problem, seed=seed, **options).fun for seed in range(5)])


@pytest.mark.parametrize("beyond", [math.nan, 1e20, 999999, float(np.finfo(np.float32).max)])
def test_an_edge_that_shows_as_a_failure_or_a_marker(beyond):
    assert (
        typical(Problem(lambda x: GRADIENT @ x if x @ x <= 1 else beyond, [0.3, 0.2, 0.1]), max_evals=100) < -3 + 3e-3
    )


def test_a_marker_at_the_start():
    result = solve(Problem(lambda x: 1e20 if x[0] < 2 else (x - [1, 3]) @ (x - [1, 3]), [1, 1], (0, 9)), max_evals=150)
    assert result.fun == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("told_apart", [True, False])
def test_a_corner_of_two_edges(told_apart):
    def evaluate(x):
        flags = [float(x[0] + 2 * x[1] > 3), float(2 * x[0] + x[1] > 3)]
        f = (x[2] - x[0]) ** 2 - x[0] - x[1]
        return (f, flags) if told_apart else (math.nan if any(flags) else f, [0, 0])

    assert typical(Problem(evaluate, [0.1, 0.3, 0], (-5, 5), at_most(0, 0)), max_evals=200) < -2 + 3e-3


def test_a_flag_that_is_broken_far_around_the_start():
    problem = Problem(lambda x: (x @ x, [float((x - 3) @ (x - 3) > 1)]), [0, 0], (-5, 5), at_most(0))
    result = solve(problem, max_evals=300)
    assert result.feasible and result.fun == pytest.approx((math.sqrt(18) - 1) ** 2, rel=1e-3)


def test_a_constraint_that_only_seems_to_be_a_flag():
    result = solve(Problem(lambda x: (-x[0] + x[1] ** 2, [x[0] - 6]), [5, 5], None, at_most(0)))
    assert result.success and result.fun == pytest.approx(-6, abs=1e-5) and result.nfev < 20 * 3


def bowl(x):
    return 10 + (x - [2, 1, 3]) @ (x - [2, 1, 3])


def test_ripples_do_not_hide_the_trend():
    rippled = Recorded(lambda x: bowl(x) * (1 + 0.02 * np.random.default_rng(zlib.crc32(x.tobytes())).uniform(-1, 1)))
    solve(Problem(rippled, [0.3, 0.2, 0.1]), max_evals=250)
    assert min(map(bowl, rippled.points)) < 10.005


def test_terraces_that_climb_against_the_trend():
    def cost(x):
        loads = 8 * np.array([x[0] + x[1], x[1] - x[2]])
        return bowl(x) + 0.5 * (np.ceil(loads) - loads).sum()

    assert typical(Problem(cost, [0.3, 0.2, 0.1]), max_evals=600) < 10.1
