"""When runs end by themselves, and how often a fresh start from a reported success clearly improves on it."""

from __future__ import annotations

import statistics
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from compare import cases_of
from problems.suites import COLLECTIONS, SUITES

import dfo_core


def judged(job: tuple[str, str, int]) -> tuple[float, bool, bool]:
    """The length of the run in units of n + 1, its success, and whether it is then improved by the case's accuracy."""
    collection, suite, index = job
    case = cases_of(collection)[suite][index]

    def solve(x0: np.ndarray, seed: int) -> tuple[dfo_core.Result, float]:
        problem = dfo_core.Problem(
            case.evaluate, x0, (case.lower, case.upper), (case.c_lower, case.c_upper), case.integer
        )
        result = dfo_core.solve(problem, seed=seed, max_evals=case.budget)
        return result, float(np.max(case.truth(result.x)[0]))

    first, value = solve(case.x0, 0)
    improved = first.success and solve(first.x, 1)[1] < value - case.accuracy * (1 + abs(value))
    return first.nfev / (case.n + 1), first.success, improved


def main() -> None:
    with ProcessPoolExecutor() as pool:
        for suite in SUITES:
            jobs = [(name, suite, k) for name in COLLECTIONS for k in range(len(cases_of(name)[suite]))]
            lengths, successes, improved = zip(*pool.map(judged, jobs), strict=True)
            print(
                f"{suite:10} {len(jobs):3} problems, median end after {statistics.median(lengths):3.0f} (n+1); "
                f"{sum(successes)} successes, {sum(improved)} improved by a fresh start"
            )


if __name__ == "__main__":
    main()
