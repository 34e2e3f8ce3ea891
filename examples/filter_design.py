"""Minimax design of a linear-phase low-pass filter, with linear constraints. It draws filter.png."""

import matplotlib.pyplot as plt
import numpy as np
import pyomo.environ as pyo

import pyomo_dfo

TAPS = 9  # the filter is symmetric, with 17 in all
PASS, STOP = np.linspace(0, 0.3, 25), np.linspace(0.5, 1, 40)


def gain(taps: object, frequency: float) -> object:
    return taps[0] + 2 * sum(taps[k] * np.cos(np.pi * frequency * k) for k in range(1, TAPS))


m = pyo.ConcreteModel()
m.taps = pyo.Var(range(TAPS), bounds=(-1, 1), initialize=0)
errors = [abs(gain(m.taps, f) - 1) for f in PASS] + [abs(gain(m.taps, f)) for f in STOP]
m.ripple = pyo.Objective(expr=pyomo_dfo.maximum(errors))
m.exact_at_zero = pyo.Constraint(expr=gain(m.taps, 0) == 1)
m.notch = pyo.Constraint(expr=(-1e-3, gain(m.taps, 0.6), 1e-3))

results = pyo.SolverFactory("df_minimax").solve(m)
ripple = pyo.value(m.ripple)
print(f"{results.solver.termination_condition} after {results.solver.nfev} evaluations: ripple {ripple:.5f}")

frequencies = np.linspace(0, 1, 600)
plt.semilogy(frequencies, np.abs(gain([tap.value for tap in m.taps.values()], frequencies)), label="gain")
plt.hlines(ripple, STOP[0], STOP[-1], "C1", "dashed", label="ripple")
plt.gca().set(xlabel="frequency / Nyquist frequency", ylim=(1e-4, 2))
plt.legend()
plt.savefig("filter.png")
