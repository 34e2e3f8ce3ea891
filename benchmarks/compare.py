"""Runs dfo beside its peers, prints how many problems each solves, and draws the profiles.

Every finished run of a peer is kept in benchmarks/runs and not repeated. dfo itself is always run again.
"""

from __future__ import annotations

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import argparse
import json
import math
import statistics
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from pathlib import Path

import meter
import profiles
from problems.cases import Case
from problems.suites import COLLECTIONS, SUITES
from solvers import SOLVERS
from tqdm import tqdm

RUNS = Path(__file__).with_name("runs")
BUDGETS = (10, 25, 200)  # in units of n + 1 evaluations
SECONDS = 240


@cache
def cases_of(collection: str) -> dict[str, list[Case]]:
    return COLLECTIONS[collection]()


def record(job: tuple[str, str, int, str]) -> dict:
    collection, suite, index, solver = job
    case = cases_of(collection)[suite][index]
    path = RUNS / collection / suite / case.name / f"{solver}.json"
    if solver == "dfo" or not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(".part")
        draft.write_text(json.dumps(meter.run(SOLVERS[solver], case, SECONDS)))
        draft.replace(path)
    return json.loads(path.read_text())


def costs_of(case: Case, runs: dict[str, dict]) -> dict[str, float]:
    """Evaluations that each run took to come within the case's accuracy of the best value of any run."""
    best = min((run["trace"][-1][1] for run in runs.values() if run["trace"]), default=-math.inf)
    goal = best + case.accuracy * (1 + abs(best))
    return {solver: profiles.evaluations_to_reach(run["trace"], goal) for solver, run in runs.items()}


def print_table(title: str, cases: list[Case], runs: list[dict[str, dict]]) -> None:
    print(f"\n{title}: of {len(cases)}, solved within {' / '.join(map(str, BUDGETS))} times (n+1) evaluations")
    costs = [costs_of(case, row) for case, row in zip(cases, runs, strict=True)]
    for solver in runs[0]:
        spent = [row[solver] / (case.n + 1) for case, row in zip(cases, costs, strict=True)]
        solved = " ".join(f"{sum(cost <= budget for cost in spent):3}" for budget in BUDGETS)
        own = [row[solver] for row in runs if row[solver]["evals"]]
        pace = statistics.median(1e3 * run["seconds"] / run["evals"] for run in own) if own else math.nan
        faults = {fault: sum(bool(run[fault]) for run in own) for fault in ("error", "outside", "timed_out")}
        print(f"  {solver:9} {solved} {pace:8.2f} ms/eval", *(f"  {k}: {v}" for k, v in faults.items() if v))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--collection", choices=COLLECTIONS, default="test")
    parser.add_argument("--suites", nargs="+", choices=SUITES, default=SUITES)
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    parser.add_argument("--problems", nargs="+", metavar="NAME", help="only these")
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    parser.add_argument("--plot", type=Path, default=RUNS / "profiles.png")
    arguments = parser.parse_args()

    chosen = [
        (suite, index, case)
        for suite in arguments.suites
        for index, case in enumerate(cases_of(arguments.collection)[suite])
        if not arguments.problems or case.name in arguments.problems
    ]
    if not chosen:
        parser.error("no problem of that name is in the chosen collection and suites")
    jobs = [(arguments.collection, suite, index, solver) for suite, index, _ in chosen for solver in arguments.solvers]
    with ProcessPoolExecutor(arguments.jobs) as pool:
        records = iter(list(tqdm(pool.map(record, jobs), total=len(jobs), disable=None)))
    runs = [{solver: next(records) for solver in arguments.solvers} for _ in chosen]

    cases = [case for _, _, case in chosen]
    for suite in arguments.suites:
        if rows := [k for k, (name, _, _) in enumerate(chosen) if name == suite]:
            print_table(suite, [cases[k] for k in rows], [runs[k] for k in rows])
    print_table("all", cases, runs)
    costs = [costs_of(case, row) for case, row in zip(cases, runs, strict=True)]
    by_solver = {solver: [row[solver] for row in costs] for solver in arguments.solvers}
    profiles.draw(by_solver, [case.n for case in cases], f"{len(cases)} problems", arguments.plot)
    print(f"\nThe profiles are in {arguments.plot}")


if __name__ == "__main__":
    main()
