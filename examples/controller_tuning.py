"""PID tuning on an integrator, with a saturating actuator and a limit on the peak."""

import casadi as ca
import numpy as np

import casadi_dfo

TIMES = np.linspace(0.1, 15, 150)

state, gains = ca.SX.sym("state", 4), ca.SX.sym("gains", 3)
position, speed, force, integral = state.elements()
demand = gains[0] * (1 - position) + gains[1] * integral - gains[2] * speed
saturated = ca.fmin(ca.fmax(demand, -1.5), 1.5)
rates = ca.vertcat(speed, force - 0.4 * speed - position, (saturated - force) / 0.3, 1 - position)
loop = ca.integrator("loop", "cvodes", {"x": state, "p": gains, "ode": rates}, 0, TIMES, {"reltol": 1e-9})

tuned = ca.MX.sym("tuned", 3)
response = loop(x0=0, p=tuned)["xf"][0, :].T
nlp = {"x": tuned, "f": 0.1 * ca.dot(ca.DM(TIMES), (1 - response) ** 2), "g": ca.mmax(response)}
solver = casadi_dfo.nlpsol("tuner", "dfn_con", nlp)
solution = solver(x0=[1, 0.3, 1], lbx=0, ubx=8, ubg=1.02)

stats = solver.stats()
print(f"{stats['return_status']} after {stats['n_call_loop']} simulations")
print("gains", solution["x"].full().ravel().round(2))
print(f"time-weighted squared error {float(solution['f']):.3f}, peak {float(solution['g']):.3f}")
