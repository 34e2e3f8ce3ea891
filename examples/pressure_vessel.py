"""Mixed-integer design with catalogue sizes: a pressure vessel whose plates come in sixteenths of an inch."""

import math

import pyomo.environ as pyo

import pyomo_dfo  # noqa: F401 - registers the solvers

KNOWN_OPTIMUM = 6059.714

m = pyo.ConcreteModel()
m.plates = pyo.Set(initialize=[sixteenths / 16 for sixteenths in range(1, 33)])
m.shell = pyo.Var(domain=m.plates, initialize=1.5)
m.head = pyo.Var(domain=m.plates, initialize=1.5)
m.radius = pyo.Var(bounds=(10, 200), initialize=50)
m.length = pyo.Var(bounds=(10, 200), initialize=100)
material = 0.6224 * m.shell * m.radius * m.length + 1.7781 * m.head * m.radius**2
welding = 3.1661 * m.shell**2 * m.length + 19.84 * m.shell**2 * m.radius
m.cost = pyo.Objective(expr=material + welding)
m.shell_stress = pyo.Constraint(expr=m.shell >= 0.0193 * m.radius)
m.head_stress = pyo.Constraint(expr=m.head >= 0.00954 * m.radius)
m.volume = pyo.Constraint(expr=math.pi * m.radius**2 * (m.length + 4 / 3 * m.radius) >= 1_296_000)

results = pyo.SolverFactory("dfo").solve(m)
print(f"{results.solver.name}: {results.solver.termination_condition} after {results.solver.nfev} evaluations")
print(
    f"shell {m.shell.value} in, head {m.head.value} in, radius {m.radius.value:.3f} in, length {m.length.value:.2f} in"
)
print(f"cost {pyo.value(m.cost):.2f}; the known optimum is {KNOWN_OPTIMUM:.2f}")
