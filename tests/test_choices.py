"""Integers that only the formulas hold are chosen in the surrogate problem. Expected values come from enumeration."""

import itertools
import math

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction
from scipy.optimize import brentq, minimize_scalar

import casadi_dfo
import pyomo_dfo
from support import Recorded, solve_pyomo

forms = pytest.mark.parametrize("form", ["gdp.bigm", "gdp.hull"])


@forms
def test_a_job_shop(form):
    """Three jobs pass two machines in the same order, so some one order of the jobs is the best."""
    m, times = pyo.ConcreteModel(), [(5, 2), (1, 6), (4, 3)]
    m.start, m.end = pyo.Var(range(3), range(2), bounds=(0, 21)), pyo.Var(bounds=(0, 21))
    m.order = pyo.Constraint(range(3), rule=lambda m, j: m.start[j, 0] + times[j][0] <= m.start[j, 1])
    m.last = pyo.Constraint(range(3), rule=lambda m, j: m.start[j, 1] + times[j][1] <= m.end)
    m.apart = Disjunction(
        [(i, j, k) for i, j in itertools.combinations(range(3), 2) for k in range(2)],
        rule=lambda m, i, j, k: [[m.start[a, k] + times[a][k] <= m.start[b, k]] for a, b in ((i, j), (j, i))],
    )
    m.span = pyo.Objective(expr=m.end)
    pyo.TransformationFactory(form).apply_to(m)

    def span(order):
        first = second = 0
        for a, b in order:
            first, second = first + a, max(first + a, second) + b
        return second

    result = solve_pyomo(m).result
    assert result.success and result.fun == pytest.approx(min(map(span, itertools.permutations(times))))


@forms
def test_a_choice_of_heat_exchangers_with_concave_costs(form):
    kinds = (2500, 3000, 0, 10), (1500, 14000, 10, 25), (500, 45000, 25, 50)
    m = pyo.ConcreteModel()
    m.area, m.cost = pyo.Var(range(2), bounds=(1e-4, 50)), pyo.Var(range(2), bounds=(0, 1e5))
    m.duty = pyo.Constraint(expr=m.area[0] + 1.5 * m.area[1] >= 45)
    m.kind = Disjunction(
        range(2),
        rule=lambda m, i: [
            [m.cost[i] == a * m.area[i] ** 0.6 + b, m.area[i] >= low, m.area[i] <= high] for a, b, low, high in kinds
        ],
    )
    m.total = pyo.Objective(expr=sum(m.cost.values()))
    pyo.TransformationFactory(form).apply_to(m)

    def cost(area):
        return min(a * area**0.6 + b for a, b, low, high in kinds if low <= area <= high)

    # A concave cost is least at a corner: where an area is at the end of its kind's range.
    ends = [1e-4, 10, 25]
    corners = [(a, (45 - a) / 1.5) for a in ends] + [(45 - 1.5 * b, b) for b in ends]
    result = solve_pyomo(m).result
    assert result.success and result.fun == pytest.approx(min(cost(a) + cost(b) for a, b in corners), rel=1e-4)


@pytest.mark.parametrize(
    "name", ["eight_process_problem", "minlp2_simple", "minlp4_simple", "online_doc_example", "nonconvex3"]
)
def test_the_test_models_of_mindtpy(name):
    module = pytest.importorskip(f"pyomo.contrib.mindtpy.tests.{name}")
    (build,) = [each for each in vars(module).values() if getattr(each, "__module__", "") == module.__name__]
    m = build(convex=True) if name.startswith("eight") else build()
    result = solve_pyomo(m).result
    assert result.success and result.fun == pytest.approx(m.optimal_value, abs=1e-3)


def test_unit_commitment_pays_for_few_sets_of_plants():
    prices, shapes, demand = [1.0, 2.5, 1.5, 3.0, 0.8], [1.6, 0.6, 1.0, 0.5, 2.0], 3.0
    m, curves = pyo.ConcreteModel(), [Recorded(lambda load, a=a: math.exp(a * load) - 1) for a in shapes]
    m.power, m.built = pyo.Var(range(5), bounds=(0, 3), initialize=0.6), pyo.Var(range(5), domain=pyo.Binary)
    m.demand = pyo.Constraint(expr=sum(m.power.values()) == demand)
    m.only_if_built = pyo.Constraint(range(5), rule=lambda m, k: m.power[k] <= 3 * m.built[k])
    fuel = [pyo.ExternalFunction(lambda load, curve=curve: curve(load)) for curve in curves]
    m.cost = pyo.Objective(expr=sum(fuel[k](m.power[k]) + prices[k] * m.built[k] for k in range(5)))

    def cost(built):
        a = np.array([shapes[k] for k in built])

        def loads(price):
            return np.clip(np.log(price / a) / a, 0, 3)

        best = loads(brentq(lambda price: loads(price).sum() - demand + 1e-12, 1e-3, 1e6))
        return (np.exp(a * best) - 1).sum() + sum(prices[k] for k in built)

    result = solve_pyomo(m).result
    expected = min(cost(built) for count in range(1, 6) for built in itertools.combinations(range(5), count))
    assert result.success and result.fun == pytest.approx(expected, rel=1e-6)
    assert sum(len(curve.calls) for curve in curves) <= 120


def test_integers_beside_a_black_box_cost_no_calls():
    random, wear = np.random.default_rng(0), Recorded(lambda v: math.cosh(v[0] - 1))
    weights, values = random.integers(1, 20, 12), random.integers(1, 20, 12)
    x, picked = ca.MX.sym("x"), ca.MX.sym("picked", 12)
    cost = casadi_dfo.black_box("wear", wear, 1)(x) + x**2 - ca.dot(ca.DM(values), picked)
    nlp = {"x": ca.vertcat(x, picked), "f": cost, "g": ca.dot(ca.DM(weights), picked)}
    solver = casadi_dfo.nlpsol("s", "dfo", nlp, {"discrete": [False] + [True] * 12})
    found = solver(lbx=0, ubx=[3] + [1] * 12, ubg=50)
    packs = np.array(list(itertools.product((0, 1), repeat=12)))
    expected = minimize_scalar(lambda x: math.cosh(x - 1) + x**2).fun - (packs @ values)[packs @ weights <= 50].max()
    assert solver.stats()["success"] and float(found["f"]) == pytest.approx(expected, abs=1e-7)
    assert len(wear.calls) <= 15


def test_general_integers_without_bounds():
    x, goal = ca.SX.sym("x", 6), np.array([0.4, -3.7, 12.2, 5.5001, -0.6, 100.3])
    solver = casadi_dfo.nlpsol("s", "dfo", {"x": x, "f": ca.sumsqr(x - goal)}, {"discrete": [True] * 6})
    assert solver()["x"].nonzeros() == np.round(goal).tolist() and solver.stats()["success"]


def test_rows_of_integers_that_cannot_hold_are_infeasible():
    m = pyo.ConcreteModel()
    m.k = pyo.Var(range(2), domain=pyo.Integers, bounds=(0, 5))
    m.odd, m.cost = pyo.Constraint(expr=2 * m.k[0] + 4 * m.k[1] == 7), pyo.Objective(expr=m.k[0] ** 2)
    assert solve_pyomo(m).result.status == "infeasible"


def test_the_suffix_categorical():
    designs = {10: (3.0, 1), 20: (5.0, 8), 30: (6.0, 2), 40: (1.0, 9)}
    m = pyo.ConcreteModel()
    m.kind, m.x = pyo.Var(domain=pyo.Set(initialize=list(designs)), initialize=10), pyo.Var(bounds=(0, 10))
    m.simulate = pyomo_dfo.BlackBox(lambda v: designs[v[0]][0] + (v[1] - designs[v[0]][1]) ** 2)
    m.cost, m.categorical = pyo.Objective(expr=m.simulate(m.kind, m.x)), pyo.Suffix()
    m.categorical[m.kind] = True
    assert solve_pyomo(m).result.fun == pytest.approx(1, abs=1e-6) and m.kind.value == 40
    m.categorical[m.x] = True
    with pytest.raises(ValueError, match="'x' is marked categorical, but is continuous"):
        solve_pyomo(m)
