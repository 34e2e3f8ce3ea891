"""Evaluations at n = 200; memory and pace at n = 1,000 and over a million evaluations."""

from __future__ import annotations

import math
import resource
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from experiments.merit_function import problem_11
from problems.cases import SCALABLE, scalable

import dfo_core


def accuracy(n: int = 200) -> None:
    runs = {f"problem (11) from {x0}": (problem_11(np.full(n, x0)), -math.sqrt(3) * n, 1e-4) for x0 in (0, 3)}
    for name, optimum, tolerance in (("cb3-2", 2 * (n - 1), 1e-4), ("lq", -math.sqrt(2) * (n - 1), 1e-3)):
        case = scalable(name, n)
        for label, x0 in (("standard", np.resize(SCALABLE[name][1], n)), ("nudged", case.x0)):
            runs[f"chained {name}, {label} start"] = (
                dfo_core.Problem(case.evaluate, x0, (x0 - 10, x0 + 10)),
                optimum,
                tolerance,
            )
    for name, (problem, optimum, tolerance) in runs.items():
        result = dfo_core.solve(problem, target=optimum + tolerance * (1 + abs(optimum)), max_evals=200 * (n + 1))
        print(f"n = {n}, {name}: {result.status} ({tolerance:g}) after {result.nfev / (n + 1):.0f} (n+1) evaluations")


def long_run(n: int, evaluations: int) -> str:
    """Restarts keep the run going."""
    case, marks, count = scalable("lq", n), [time.perf_counter()], 0

    def evaluate(x: np.ndarray) -> tuple:
        nonlocal count
        if (count := count + 1) % (evaluations // 4) == 0:
            marks.append(time.perf_counter())
        return case.truth(x)

    dfo_core.solve(dfo_core.Problem(evaluate, case.x0, (case.lower, case.upper)), max_evals=evaluations, restarts=10**6)
    paces = " / ".join(f"{4e3 * seconds / evaluations:.2f}" for seconds in np.diff(marks))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return f"n = {n}, {count} evaluations: {peak:.0f} MB at most; ms per evaluation by quarter: {paces}"


def main() -> None:
    accuracy()
    with ProcessPoolExecutor(max_tasks_per_child=1) as pool:
        print(*pool.map(long_run, (1000, 100), (120_000, 1_000_000)), sep="\n")


if __name__ == "__main__":
    main()
