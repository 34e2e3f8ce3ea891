"""Liuzzi, Lucidi and Sciandrone, A derivative-free algorithm for linearly constrained finite minimax problems (2006).

Where the paper is silent or we depart from it:
- Bounds alone are handled as the unconstrained case, with steps that stop at them.
- The paper only cites its extra direction. We take the one from the worst to the best of the trials that the
  sweep rejected, with a step of its own.
- In the default mode, μ and the cone's reach follow the step down, and each generator is tried at the full step.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from dfo_core.reduction.oracle import Point
from dfo_core.search.cone import cone_generators
from dfo_core.search.line import LineSearch
from dfo_core.search.merit import SmoothedMax
from dfo_core.search.run import Run
from dfo_core.search.sweep import AxisSweep, first_steps
from dfo_core.state import Iterate


def df_minimax(run: Run) -> Iterator[Iterate]:
    """Algorithm DF. The options `smoothing` and `fixed_smoothing` give its three modified versions."""
    options = run.options
    smoothed = SmoothedMax(min(options.smoothing, run.first_step or math.inf) * run.f_scale)
    steps_1_and_2 = _on_cones if len(run.oracle.space.limits) else _on_axes
    for x, next_step, largest_step in steps_1_and_2(run, LineSearch(run, smoothed)):
        if not options.fixed_smoothing:
            smoothed.mu = min(smoothed.mu, math.sqrt(largest_step) * run.f_scale)  # Step 3
        yield Iterate(x, next_step)
        if next_step <= run.step_tol:
            return


def _on_cones(run: Run, search: LineSearch) -> Iterator[tuple[Point, float, float]]:
    """As listed: one tentative step, handed from each generator of the ε-active cones to the next."""
    y, step = run.start, float(first_steps(run, 1.0).max())
    while True:
        largest = step
        reach = min(run.options.active_distance, step if run.first_step else math.inf)
        for direction in cone_generators(run.oracle.space, y.z, reach):
            y, taken, _ = search.forward(y, direction, largest if run.first_step else step)
            step = taken or run.options.contraction * step
            largest = max(largest, taken)
        yield y, step, largest


def _on_axes(run: Run, search: LineSearch) -> Iterator[tuple[Point, float, float]]:
    """Section 5: a step per axis, then a search along the extra direction."""
    sweep = AxisSweep(run, search, first_steps(run, 1.0))
    y, extra_step = run.start, sweep.step
    while True:
        tentative = sweep.step
        y = sweep(y)
        rejected = sorted((point for point in sweep.rejected if not point.failed), key=search.merit)
        direction = rejected[0].z - rejected[-1].z if rejected else np.zeros(0)
        if direction.any():
            y, taken, _ = search.forward(y, direction / np.linalg.norm(direction), extra_step)
            extra_step = taken or run.options.contraction * extra_step
        yield y, sweep.step, max(tentative, sweep.step)
