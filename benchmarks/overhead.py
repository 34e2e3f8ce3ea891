"""Time per evaluation on the smooth problems, beside SLSQP with finite differences and COBYQA, in one run."""

from __future__ import annotations

import statistics

import meter
from problems.cases import smooth
from problems.suites import HOCK_SCHITTKOWSKI
from solvers import SOLVERS

REPEATS = {"dfo": 3, "SLSQP-FD": 3, "COBYQA": 1}
SECONDS = 3  # a slow run shows its pace long before it ends


def main() -> None:
    paces: dict[str, list[float]] = {solver: [] for solver in REPEATS}
    for case in map(smooth, HOCK_SCHITTKOWSKI):
        for solver, repeats in REPEATS.items():
            runs = [meter.run(SOLVERS[solver], case, SECONDS) for _ in range(repeats)]
            paces[solver].append(min(1e3 * run["seconds"] / run["evals"] for run in runs))
    medians = {solver: statistics.median(pace) for solver, pace in paces.items()}
    for solver, median in medians.items():
        print(f"{solver:9} {median:6.3f} ms per evaluation; dfo takes {medians['dfo'] / median:.2f} times that")


if __name__ == "__main__":
    main()
