"""One black box, solved through each of the three interfaces."""

from dataclasses import dataclass

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from scipy.optimize import LinearConstraint

import casadi_dfo
import dfo_core
import pyomo_dfo


@dataclass
class Task:
    """`simulate` returns the objective, then the constraints, which must be at most zero."""

    simulate: object
    x0: tuple = (2.0, 1.0, 0.0)
    lower: tuple = (-3.0, -4.0, -np.inf)
    upper: tuple = (4.0, 5.0, np.inf)
    constraints: int = 0
    integer: tuple = (False, False, False)
    linear: tuple = ()  # of (coefficients, lower, upper)
    unrelaxable: bool = False


def through_core(task, method, **options):
    def evaluate(x):
        values = task.simulate(x)
        return (values[0], values[1:]) if np.ndim(values) else values

    limits = [-np.inf] * task.constraints, [0] * task.constraints
    linear = LinearConstraint(*zip(*task.linear, strict=True)) if task.linear else None
    problem = dfo_core.Problem(
        evaluate, task.x0, (task.lower, task.upper), limits, task.integer, linear, task.unrelaxable
    )
    return dfo_core.solve(problem, method, **options)


def through_pyomo(task, method, **options):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(
        range(len(task.x0)),
        initialize=lambda m, k: task.x0[k],
        domain=lambda m, k: pyo.Integers if task.integer[k] else pyo.Reals,
    )
    for variable, lower, upper in zip(m.x.values(), task.lower, task.upper, strict=True):
        variable.bounds = lower, upper
    m.simulate = pyomo_dfo.BlackBox(task.simulate, outputs=1 + task.constraints)
    f, *c = m.simulate(m.x) if task.constraints else [m.simulate(m.x)]
    m.cost, m.rows, m.unrelaxable = pyo.Objective(expr=f), pyo.ConstraintList(), pyo.Suffix()
    for body in c:
        m.unrelaxable[m.rows.add(body <= 0)] = task.unrelaxable
    for coefficients, lower, upper in task.linear:
        m.rows.add((lower, sum(a * x for a, x in zip(coefficients, m.x.values(), strict=True)), upper))
    result = pyo.SolverFactory(method).solve(m, options=options).result
    assert [x.value for x in m.x.values()] == list(task.x0 if np.isnan(result.fun) else result.x)
    return result


def through_casadi(task, method, **options):
    x = ca.MX.sym("x", len(task.x0))
    outputs = casadi_dfo.black_box("simulate", task.simulate, len(task.x0), 1 + task.constraints)(x)
    g = ca.vertcat(*ca.vertsplit(outputs)[1:], *(ca.dot(ca.DM(row[0]), x) for row in task.linear))
    marks = [task.unrelaxable] * task.constraints + [False] * len(task.linear)
    options |= {"discrete": task.integer, "unrelaxable": marks}
    solver = casadi_dfo.nlpsol("s", method, {"x": x, "f": outputs[0], "g": g}, options)
    lbg = [-np.inf] * task.constraints + [row[1] for row in task.linear]
    ubg = [0] * task.constraints + [row[2] for row in task.linear]
    solution = solver(x0=task.x0, lbx=task.lower, ubx=task.upper, lbg=lbg, ubg=ubg)
    assert solution["x"].nonzeros() == list(solver.result.x)
    return solver.result


INTERFACES = {"core": through_core, "pyomo": through_pyomo, "casadi": through_casadi}
