"""The data profiles of Fasano and others (2014) and of Giovannelli and others (2021)."""

from __future__ import annotations

import math
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from pathlib import Path

import meter
import profiles
from problems.cases import FAMILIES, SCALABLE, Case, constrained, hidden_max, lattice, scalable
from solvers import ours

ACCURACY = 1e-3  # the papers' τ
BUDGETS = (25, 100, 500, math.inf)
SEQUENCES = ("sobol", "halton")
# collection: its methods, its budget, and what the paper found
COMPARISONS = {
    "bounds": (("dfn_simple", "cs_dfn"), 20_000, "2014: Sobol beats Halton, and CS-DFN beats DFN_simple"),
    "constraints": (("dfn_con",), 20_000, "2014: uses Sobol"),
    "lattice": (("dfndfl",), 5000, "2021: uses Sobol"),
    "lattice with constraints": (("dfndfl_con",), 5000, "2021: uses Sobol"),
}


@cache
def collections() -> dict[str, list[Case]]:
    bounded = [scalable(name, n) for n in (6, 20) for name in SCALABLE]
    maxima = "CB2 CB3 DEMYMALO KIWCRESC MAKELA1 MAKELA2 MIFFLIN1 MIFFLIN2 POLAK1 ROSENMMX MINMAXBD HALDMADS".split()
    limited = [constrained(scalable(name, 6), family) for name in SCALABLE for family in FAMILIES]
    cases = [*bounded, *map(hidden_max, maxima)], limited, [*map(lattice, bounded)], [*map(lattice, limited)]
    return dict(zip(COMPARISONS, cases, strict=True))


def trace_of(job: tuple[str, int, str, str]) -> list:
    collection, index, method, sequence = job
    case, budget = collections()[collection][index], COMPARISONS[collection][1]
    return meter.run(ours, case, budget=budget, method=method, sequence=sequence, as_published=True)["trace"]


def costs_of(traces: list[list]) -> list[float]:
    """The papers' test: most of the way from the worst feasible value of any run to the best."""
    values = [value for trace in traces for _, value in trace] or [math.nan]
    goal = min(values) + ACCURACY * (max(values) - min(values))
    return [profiles.evaluations_to_reach(trace, goal) for trace in traces]


def main() -> None:
    folder = Path(__file__).parents[1] / "runs"
    print(f"2014 and 2021: solved to τ = {ACCURACY} within 25 / 100 / 500 times (n+1) evaluations / the paper's budget")
    for collection, (methods, _, finding) in COMPARISONS.items():
        cases = collections()[collection]
        variants = [(method, sequence) for method in methods for sequence in SEQUENCES]
        with ProcessPoolExecutor() as pool:
            traces = pool.map(trace_of, [(collection, k, *variant) for k in range(len(cases)) for variant in variants])
            rows = [costs_of([next(traces) for _ in variants]) for _ in cases]
        costs = dict(zip(map(" ".join, variants), zip(*rows, strict=True), strict=True))
        print(f"{collection}, {len(cases)} problems ({finding})")
        for name, row in costs.items():
            spent = [cost / (case.n + 1) for cost, case in zip(row, cases, strict=True) if cost < math.inf]
            print(f"  {name:20}", " / ".join(str(sum(cost <= budget for cost in spent)) for budget in BUDGETS))
        profiles.draw(costs, [case.n for case in cases], collection, folder / f"{collection.replace(' ', '-')}.png")
    print(f"The profiles are in {folder}")
