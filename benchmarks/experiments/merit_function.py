"""Problems (11) and (12) of Gratton and Vicente (2013), at n = 50."""

from __future__ import annotations

import numpy as np

import dfo_core


def problem_11(x0: np.ndarray) -> dfo_core.Problem:
    return dfo_core.Problem(lambda x: (x.sum(), [x @ x]), x0, constraint_bounds=([-np.inf], [3 * len(x0)]))


def problem_12(x0: np.ndarray) -> dfo_core.Problem:
    limits = [-np.inf, len(x0) ** 2], [len(x0) ** 2, np.inf]
    return dfo_core.Problem(lambda x: (x[-1], [(x - 1) @ (x - 1), (x + 1) @ (x + 1)]), x0, constraint_bounds=limits)


def main() -> None:
    n = 50
    first, last = n * np.eye(n)[[0, -1]]
    runs = {
        "(11), feasible start": (problem_11(np.zeros(n)), -np.sqrt(3) * n),
        "(11), infeasible start": (problem_11(np.full(n, 3)), -np.sqrt(3) * n),
        "(12), feasible start": (problem_12(first), 1 - n),
        "(12), infeasible start": (problem_12(first - last), 1 - n),
    }
    print("2013, section 8: distance from the optimum after 600n evaluations. The paper's figures show convergence.")
    print(f"{'directions':24}{'n/2':>12}{'n+1':>12}{'2n':>12}")
    for name, (problem, optimum) in runs.items():
        results = [
            dfo_core.solve(problem, "merit_ds", as_published=True, poll_directions=k) for k in (n // 2, n + 1, 2 * n)
        ]
        print(f"{name:24}" + "".join(f"{1 - r.fun / optimum:12.3%}" if r.feasible else "  infeasible" for r in results))
