"""Under `as_published=True`, each method asks for the same points in every release."""

import json
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import LinearConstraint

from dfo_core import Problem, solve
from support import Recorded, at_most, solve_pyomo

RECORDED = Path(__file__).parents[1] / "data" / "published-points.json"
EVALUATIONS, EVERY = 160, 4
START, BOUNDS = [2.3, -0.7, 0.02], ([-4, -5, -np.inf], [6, 3, np.inf])
ROWS = LinearConstraint([[1, 2, 0.5], [1, -1, 1]], [-np.inf, 1], [0.5, 1])


def kinked(x):
    return abs(x[0] - 0.37) + 2 * (x[1] - 1.1) ** 2 + abs(x[2] + 0.3 * x[0] + 0.9)


def constrained(x):
    return kinked(x), [x[0] ** 2 + x[1] ** 2 - 0.8, x[2] - x[1]]


def pieces(x):
    return np.array([(x[0] - 0.3) ** 2 + x[1], x[2] ** 2 - x[1] + 0.2 * x[0], x[0] - x[2]])


CASES = {
    "dfn_simple": (kinked, {}),
    "cs_dfn": (kinked, {}),
    "dfn_con": (constrained, {"constraint_bounds": at_most(0, 0)}),
    "dfn_con with rows": (kinked, {"linear": ROWS}),
    "dfndfl": (kinked, {"integer": [1, 0, 0]}),
    "dfndfl_con": (constrained, {"constraint_bounds": at_most(0, 0), "integer": [1, 0, 0]}),
    "dfl": (constrained, {"constraint_bounds": at_most(0, 0)}),
    "df_minimax": (pieces, {}),
    "df_minimax with rows": (pieces, {"linear": ROWS}),
    "merit_ds": (constrained, {"constraint_bounds": at_most(0, 0), "unrelaxable": [0, 1]}),
    "dfn_con in Pyomo": (lambda *x: kinked(x), {}),
}


def points_of(case):
    function, features = CASES[case]
    function, method, options = Recorded(function), case.split()[0], {"as_published": True, "max_evals": EVALUATIONS}
    if "Pyomo" in case:
        m = pyo.ConcreteModel()
        m.x, m.box = pyo.Var(range(3), initialize=dict(enumerate(START))), pyo.ExternalFunction(lambda *x: function(*x))
        m.defined = pyo.Constraint(expr=m.x[2] == m.x[0] * m.x[1] - 1)
        m.cost = pyo.Objective(expr=m.box(*m.x.values()) + m.x[1] ** 2)
        solve_pyomo(m, method, **options)
    else:
        solve(Problem(function, START, BOUNDS, **features), method, **options)
    return function.points[::EVERY]


@pytest.mark.parametrize("case", CASES)
def test_the_points_do_not_move(case):
    assert points_of(case) == pytest.approx(np.array(json.loads(RECORDED.read_text())[case]), abs=1e-9)
