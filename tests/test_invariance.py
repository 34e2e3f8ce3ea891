"""No variable and no objective has favourite units or a favourite zero."""

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import LinearConstraint

import casadi_dfo
from dfo_core import Problem, minimize, solve
from support import Recorded


def beale(x):
    """Its least value is zero, at (3, 0.5)."""
    return sum((c - x[0] * (1 - x[1] ** k)) ** 2 for k, c in enumerate((1.5, 2.25, 2.625), 1))


def as_one_box(f, start):
    return solve(Problem(f, start))


def as_formulas(f, start):
    x = ca.SX.sym("x", len(start))
    solver = casadi_dfo.nlpsol("s", "dfo", {"x": x, "f": f(x)})
    solver(x0=start)
    return solver.result


forms = pytest.mark.parametrize("form", [as_one_box, as_formulas])
START = np.array([2.0, 0.8])


@forms
@pytest.mark.parametrize(("of_x", "of_f"), [([1e-10, 1e-10], 1), ([1e8, 1e-7], 1e-20), ([1, 1e9], 1e15)])
def test_other_units(form, of_x, of_f):
    result = form(lambda x: of_f * beale(x / np.array(of_x)), START * of_x)
    assert result.success and result.x / of_x == pytest.approx([3, 0.5], rel=1e-4)


def test_powers_of_two_change_no_point():
    units, plain = np.array([2.0**20, 2.0**-9]), Recorded(beale)
    scaled = Recorded(lambda x: 2.0**-30 * beale(x / units))
    solve(Problem(plain, START), max_evals=30)
    solve(Problem(scaled, START * units), max_evals=30)
    assert scaled.points / units == pytest.approx(plain.points, rel=1e-6)


@forms
@pytest.mark.parametrize(("zero", "fixed_cost"), [([0, 0], 1e8), ([2e4, -3e5], 0), ([1e3, 0], -1e5)])
def test_other_zeros(form, zero, fixed_cost):
    result = form(lambda x: fixed_cost + beale(x - np.array(zero)), START + zero)
    assert result.success and beale(result.x - zero) < 1e-4


def test_a_constant_objective_does_not_round_the_constraints_away():
    result = solve(Problem(lambda x: (50.0, [x[0] * x[1], x[0] - x[1]]), [1, 1], None, ([6, 1], [6, 1])))
    assert result.success and result.x == pytest.approx([3, 2], abs=1e-5) and result.nfev < 60


@forms
def test_a_start_on_a_wall_in_other_variables_loosens_nothing(form):
    result = form(lambda x: beale(x[:2]) + x[2] ** 2, np.append(START, 1e10))
    assert beale(result.x) < 1e-6 or not result.success


def test_the_option_scale_sets_the_first_steps():
    for run in (lambda f: solve(Problem(f, START), scale=[0.1, 0.01]), lambda f: minimize(f, START, scale=[0.1, 0.01])):
        assert run(seen := Recorded(beale)).success
        assert np.abs(seen.points[1:3] - START).max(axis=0) == pytest.approx([0.04, 0.004])


def test_a_start_that_is_moved_onto_linear_rows_avoids_the_bounds():
    def entropy(x):
        return float(x @ np.log(x)) if (x > 0).all() else np.nan

    result = solve(Problem(entropy, [9, 1, 1], (0, 9), linear=LinearConstraint([1, 1, 1], 1, 1)))
    assert result.success and result.x == pytest.approx([1 / 3] * 3, abs=1e-3)
