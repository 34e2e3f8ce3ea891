"""Process design around an ODE simulator that fails in part of the box.

A cooled batch reactor runs A -> B -> C. A hot start or weak cooling makes it run away, and then there is no result.
"""

import numpy as np
import pyomo.environ as pyo
from scipy.integrate import solve_ivp

import pyomo_dfo


def batch(design: np.ndarray) -> tuple[float, float]:
    """The yield of B, and the highest temperature in K."""
    jacket, cooling, hours = design

    def rates(time: float, state: np.ndarray) -> list[float]:
        a, b, temperature = state
        if temperature > 450:
            raise RuntimeError("thermal runaway")
        first, second = np.exp(20 - 7000 / temperature) * a, np.exp(26 - 9800 / temperature) * b
        return [-first, first - second, 200 * first - cooling * (temperature - jacket)]

    run = solve_ivp(rates, (0, hours), [1, 0, jacket], rtol=1e-8, atol=1e-10, dense_output=True)
    return run.y[1, -1], run.sol(np.linspace(0, hours, 200))[2].max()


model = pyo.ConcreteModel()
model.jacket = pyo.Var(bounds=(300, 380), initialize=360)
model.cooling = pyo.Var(bounds=(1, 60), initialize=10)
model.hours = pyo.Var(bounds=(0.2, 8), initialize=2)
model.batch = pyomo_dfo.BlackBox(batch, outputs=2)
product, peak = model.batch(model.jacket, model.cooling, model.hours)
model.profit = pyo.Objective(expr=100 * product / (model.hours + 1) - 0.2 * model.cooling, sense=pyo.maximize)
model.safe = pyo.Constraint(expr=peak <= 365)

run = pyo.SolverFactory("dfn_con").solve(model).solver
print(f"{run.termination_condition} after {run.nfev} simulations, {run.nfailed} of them runaways")
print(f"jacket {model.jacket.value:.1f} K, cooling {model.cooling.value:.1f} /h, {model.hours.value:.2f} h")
print(f"profit {pyo.value(model.profit):.2f}, peak {pyo.value(peak):.1f} K")
