"""Simulators that print few digits, or that jump. Expected values are SciPy's on the exact formulas."""

import math

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import least_squares, minimize, minimize_scalar

import casadi_dfo
import pyomo_dfo
from dfo_core import Problem, solve
from dfo_core.digits import Digits
from support import solve_pyomo

KELVIN = np.linspace(290, 370, 12)


@pytest.fixture
def m():
    return pyo.ConcreteModel()


def printed(values, digits=6):
    return np.array([float(f"{value:.{digits}g}") for value in np.atleast_1d(values)])


def antoine(p):
    return np.exp(p[0] - p[1] / (KELVIN + p[2]))


PRESSURES = antoine([23.2, 3816, -46]) * (1 + 0.002 * np.random.default_rng(0).normal(size=12))


def misfits(pressures):
    return (pressures - PRESSURES) / (0.002 * PRESSURES)


LEAST = 2 * least_squares(lambda p: misfits(antoine(p)), [23, 3800, -45], x_scale="jac").cost
starts = pytest.mark.parametrize("start", [[17, 2500, 0], [20, 3000, 0], [23, 4000, 0]])


@starts
@pytest.mark.parametrize("factor", [1, math.pi], ids=["as printed", "in other units"])
def test_a_narrow_valley_of_a_fit_is_followed_through_the_rounding(m, start, factor):
    m.p = pyo.Var(range(3), initialize=dict(enumerate(start)))
    m.box = pyomo_dfo.BlackBox(lambda p: factor * printed(antoine(p) / factor), outputs=12)
    m.cost = pyo.Objective(expr=sum(each**2 for each in misfits(np.array(m.box(m.p), dtype=object))))
    result = solve_pyomo(m).result
    assert result.success and result.fun == pytest.approx(LEAST, rel=0.01)
    assert result.nfev <= (250 if factor == 1 else 2000)  # printed digits are read, but other rounding must be measured


@starts
def test_and_so_is_that_of_an_opaque_function(start):
    result = solve(Problem(lambda p: printed(np.sum(misfits(antoine(p)) ** 2))[0], start))
    assert result.fun == pytest.approx(LEAST, rel=0.01)


@pytest.mark.parametrize(
    ("form", "last_place"), [("%.6g", [1e-3, 1e-8]), ("%.4f", [1e-4, 1e-4]), ("%.17g", [0, 0]), ("%.2g", [0, 0])]
)
def test_the_digits_are_read_off_the_values(form, last_place):
    digits = Digits(1)
    for inputs in np.random.default_rng(0).uniform(1, 9, (6, 2, 1)) * [[100], [1e-3]]:
        values = np.array([[float(form % value)] for value in inputs.ravel()])
        digits.learn(inputs, values)
    assert digits.last_place(values).ravel() == pytest.approx(last_place)


def test_round_inputs_are_no_evidence_of_rounding():
    digits = Digits(1)
    for x in (2.02, 2.04, 1.98, 3.0):
        digits.learn(np.array([[x]]), np.array([[round(x * x, 4)]]))
    assert not digits.last_place(np.array([[4.0804]])).any()


@pytest.mark.parametrize("start", [0.5, 0.7])
def test_samples_from_beyond_a_jump_do_not_confirm_a_point_on_its_slope(m, start):
    def loss(diameter, flow):
        reynolds = 4 * 900 * flow / (math.pi * diameter * 0.02)
        friction = 64 / reynolds if reynolds < 2300 else 0.316 / reynolds**0.25
        return friction * 7.2e6 * flow**3 / (math.pi**2 * diameter**5)

    def least(flow):
        edge = 4 * 900 * flow / (math.pi * 0.02 * 2300)
        sides = (0.03, edge), (edge, 0.8)
        found = (
            minimize_scalar(lambda d: 3e4 * d**1.3 + 2 * loss(d, flow), bounds=side, options={"xatol": 1e-12})
            for side in sides
        )
        return min(each.fun for each in found)

    flows = 0.004, 0.006, 0.02
    m.d, m.loss = pyo.Var(range(3), bounds=(0.03, 0.8), initialize=start), pyo.ExternalFunction(loss)
    m.cost = pyo.Objective(expr=sum(3e4 * m.d[k] ** 1.3 + 2 * m.loss(m.d[k], flows[k]) for k in m.d))
    assert solve_pyomo(m).result.fun == pytest.approx(sum(map(least, flows)), rel=3e-6 if start == 0.5 else 1e-5)


def test_a_commitment_on_a_rounded_fuel_curve():
    plants = [(20, 0.05, 300, 20, 120), (25, 0.02, 150, 10, 80), (30, 0.01, 50, 5, 60), (22, 0.04, 220, 30, 100)]
    a, b, fixed, low, high = np.array(plants).T

    def fuel(power, a, b):
        return a * power + b * power**2 + 5 * np.exp(power / 100) - 5

    box, x = casadi_dfo.black_box("fuel", lambda v: printed(fuel(*v)), 3), ca.MX.sym("x", 8)
    power, on = x[:4], x[4:]
    cost = sum(box(ca.vertcat(power[k], a[k], b[k])) + fixed[k] * on[k] for k in range(4))
    nlp = {"x": x, "f": cost, "g": ca.vertcat(ca.sum1(power) - 230, power - high * on, low * on - power)}
    solver = casadi_dfo.nlpsol("s", "dfo", nlp, {"discrete": [False] * 4 + [True] * 4})
    solver(x0=[67, 120, 48, 120, 0, 0, 0, 1], lbx=0, ubx=[150] * 4 + [1] * 4, lbg=[0] + [-np.inf] * 8, ubg=0)
    on = np.array([1, 1, 0, 1])  # by enumeration
    demand, bounds = {"type": "eq", "fun": lambda p: p.sum() - 230}, list(zip(low * on, high * on, strict=True))
    best = minimize(lambda p: fuel(p, a, b).sum() + fixed @ on, 76 * on, bounds=bounds, constraints=demand, tol=1e-12)
    assert solver.result.success and solver.result.fun == pytest.approx(best.fun, abs=0.05)
    assert solver.result.calls["fuel"] <= 200


def test_implicit_states_meet_their_rows_exactly_around_a_rounded_rate(m):
    m.x, m.u = pyo.Var(range(9), initialize=300), pyo.Var(bounds=(0, 200), initialize=50)
    m.x[0].fix(300)
    m.loss = pyo.ExternalFunction(lambda x: printed(40 * math.log(x / 100))[0])
    m.euler = pyo.Constraint(range(8), rule=lambda m, k: m.x[k + 1] - m.x[k] == m.u - m.loss(m.x[k + 1]))
    m.cost = pyo.Objective(expr=(m.x[8] - 500) ** 2 / 100 + m.u)
    result = solve_pyomo(m).result
    assert result.success and result.nfev <= 80
    assert max(abs(row.body() - row.upper()) for row in m.euler.values()) <= 1e-6


def test_equalities_that_the_digits_cannot_meet_end_soon_and_name_the_remedy(m):
    m.x, m.y = pyo.Var(initialize=1), pyo.Var(initialize=1)
    m.box = pyo.ExternalFunction(lambda x, y: printed(100 * (math.exp(x) + y**2))[0])
    m.level = pyo.Constraint(expr=m.box(m.x, m.y) == 100 * math.pi)
    m.cost = pyo.Objective(expr=(m.x - 2) ** 2 + (m.y - 2) ** 2)
    result = solve_pyomo(m).result
    assert result.status == "no_feasible_point" and "set feasibility_tol to" in result.message and result.nfev <= 100
    assert solve_pyomo(m, feasibility_tol=1e-3).result.success
