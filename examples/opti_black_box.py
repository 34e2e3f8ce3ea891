"""Opti with a black box, beside what Ipopt does on the same model."""

import contextlib
import io

import casadi as ca
import numpy as np

import casadi_dfo

TOWNS = np.array([[0, 0], [8, 1], [3, 7], [9, 6], [5, 2]])


def road_distances(depot: np.ndarray) -> list[float]:
    """The total and the longest way to the towns, on a grid of roads."""
    distances = np.abs(TOWNS - depot).sum(axis=1)
    return [distances.sum(), distances.max()]


opti = ca.Opti()
depot = opti.variable(2)
total, longest = ca.vertsplit(casadi_dfo.black_box("roads", road_distances, inputs=2, outputs=2)(depot))
opti.minimize(total)
opti.subject_to([longest <= 7.6, opti.bounded(0, depot, 10)])
opti.set_initial(depot, [1, 8])

opti.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes"})
try:
    with contextlib.redirect_stderr(io.StringIO()):
        print("Ipopt:", opti.solve().value(total))
except RuntimeError as error:
    print("Ipopt:", str(error).splitlines()[-1].rpartition(": ")[2])

solution = casadi_dfo.solve(opti, "dfo")
evaluations = solution.stats()["nfev"]
print(f"dfo: total {solution.result.fun:.3f} at {solution.value(depot).round(3)}, after {evaluations} evaluations")
