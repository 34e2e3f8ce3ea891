"""A model that Ipopt cannot take: it calls Python code that has a kink, and that fails at some points."""

import math

import pyomo.environ as pyo

import pyomo_dfo  # noqa: F401 - registers the solvers


def simulate(x: float, y: float) -> float:
    return abs(x - 2 * y) - math.log(x + y - 1)  # fails where x + y <= 1


model = pyo.ConcreteModel()
model.x = pyo.Var(bounds=(0, 5), initialize=0.2)
model.y = pyo.Var(bounds=(0, 5), initialize=1.0)
model.simulate = pyo.ExternalFunction(simulate)
model.cost = pyo.Objective(expr=model.simulate(model.x, model.y))
model.limit = pyo.Constraint(expr=model.x**2 + model.y**2 <= 5)

results = pyo.SolverFactory("dfn_con").solve(model, tee=True)
pyo.assert_optimal_termination(results)
print(f"x = {model.x.value:.3f}, y = {model.y.value:.3f}")
