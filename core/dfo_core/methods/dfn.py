"""Fasano, Liuzzi, Lucidi and Rinaldi, A linesearch-based derivative-free approach for nonsmooth constrained
optimization (2014).

Where the paper is silent or we depart from it:
- Each direction of the orthonormal basis keeps a tentative step of its own.
- The stopping rule (4.1) and the penalty rule read the largest of all the steps, not only the dense direction's.
- Bounds may be infinite, and `linear` rows are searched as `AxisSweep` describes.
"""

from __future__ import annotations

from collections.abc import Iterator

from dfo_core.search.line import LineSearch
from dfo_core.search.merit import Penalty, objective
from dfo_core.search.run import Run
from dfo_core.search.sweep import DenseSweep, NonsmoothSweep, first_steps
from dfo_core.state import Iterate


def dfn_simple(run: Run) -> Iterator[Iterate]:
    """Algorithm DFN_simple, with the choice of the next iterate from section 4."""
    sweep = DenseSweep(run, LineSearch(run, objective), float(first_steps(run).mean()))
    x = run.start
    while True:
        x = sweep(x)
        yield Iterate(x, sweep.step)
        if sweep.step <= run.step_tol:
            return


def dfn_con(run: Run) -> Iterator[Iterate]:
    """Algorithm DFN_con, with the penalty rule of section 4.2. Without constraints it is Algorithm CS-DFN."""
    penalty = Penalty(run)
    sweep = NonsmoothSweep(run, LineSearch(run, penalty), first_steps(run))
    x = run.start
    while True:
        x = sweep(x)
        penalty.adapt(x, sweep.step)
        yield Iterate(x, sweep.step)
        if sweep.step <= run.step_tol:
            return
