"""Data and performance profiles, after Moré and Wild, Benchmarking derivative-free optimization algorithms (2009)."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np


def evaluations_to_reach(trace: Sequence[Sequence[float]], goal: float) -> float:
    return next((count for count, value in trace if value <= goal), math.inf)


def draw(costs: Mapping[str, Sequence[float]], sizes: Sequence[int], title: str, path: Path) -> None:
    """`costs` holds each solver's evaluations per problem; the first solver is drawn in bold."""
    from matplotlib.figure import Figure

    table = np.array(list(costs.values()), dtype=float)
    fewest = np.where(np.isfinite(table).any(axis=0), table.min(axis=0), 1.0)
    figure = Figure(figsize=(10, 4), layout="constrained")
    data, performance = figure.subplots(1, 2, sharey=True)
    for axes, ratios in ((data, table / (np.array(sizes) + 1)), (performance, table / fewest)):
        grid = np.geomspace(1, max(2, ratios[np.isfinite(ratios)].max(initial=1)), 400)
        for rank, (solver, row) in enumerate(zip(costs, ratios, strict=True)):
            solved = 100 * (row[:, None] <= grid).mean(axis=0)
            axes.step(grid, solved, where="post", label=solver, linewidth=1.3 if rank else 2.6)
        axes.set(xscale="log", xlim=(1, grid[-1]), ylim=(0, 100))
        axes.grid(alpha=0.3)
    data.set(title="Data profile", xlabel="evaluations / (n + 1)", ylabel="problems solved, %")
    performance.set(title="Performance profile", xlabel="evaluations / fewest of any solver")
    data.legend(loc="upper left")
    figure.suptitle(title)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)
