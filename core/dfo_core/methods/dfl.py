"""Liuzzi, Lucidi and Sciandrone, Sequential penalty derivative-free methods for nonlinear constrained
optimization (2010).

Where the paper is silent or we depart from it:
- The Expansion Step tests the enlarged step; the listing misprints it.
- The paper gives no η_k. We take 2^-k.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from dfo_core.search.line import LineSearch
from dfo_core.search.merit import Penalty
from dfo_core.search.run import Run
from dfo_core.search.sweep import AxisSweep, first_steps
from dfo_core.state import Iterate

_POWER = 2  # p


def dfl(run: Run) -> Iterator[Iterate]:
    """Algorithm DFL, with one ε per constraint as in section 5."""
    penalty = Penalty(run, run.options.penalty_exponent)
    sweep = AxisSweep(run, LineSearch(run, penalty), first_steps(run))
    x = run.start
    for k in itertools.count():
        tentative, violation = sweep.step, np.linalg.norm(penalty.excess(x))
        x = sweep(x)  # Step 1
        step = max(tentative, sweep.step)
        if step <= penalty.epsilon.max(initial=0.0) ** _POWER and violation > 0.5**k:  # Step 2
            penalty.tighten(run.options.contraction)
        yield Iterate(x, step)
        if step <= run.step_tol:
            return
