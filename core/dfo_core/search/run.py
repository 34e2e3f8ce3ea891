"""What a method is given, and what it gives back."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from dfo_core.arrays import Vector
from dfo_core.options import Options
from dfo_core.reduction.oracle import Oracle, Point
from dfo_core.state import Iterate

_MOST_IDLE = 2000  # iterations in a row; any step halves to nothing in fewer


@dataclass(frozen=True)
class Run:
    """One pass of a method from `start`, until its steps are at most `step_tol`."""

    oracle: Oracle
    options: Options
    random: np.random.Generator
    start: Point
    step_tol: float
    # The default mode takes over from the surrogate step with these. None means: the paper's own rule.
    first_step: float | None = None  # of the continuous variables
    weights: Vector | None = None  # a penalty per unit of excess, one per constraint, that is above its multiplier
    f_scale: float = 1.0  # what the papers' sufficient decrease and smoothing are multiples of


Algorithm: TypeAlias = Callable[[Run], Iterator[Iterate]]
"""Yields after every iteration, and returns once it has converged."""


def until_idle(algorithm: Algorithm, run: Run) -> Iterator[Iterate]:
    """Known points cost nothing, so the budget alone would not end a search that meets only those."""
    idle, paid = 0, run.oracle.nfev
    for iterate in algorithm(run):
        yield iterate
        idle, paid = idle + 1 if run.oracle.nfev == paid else 0, run.oracle.nfev
        if idle > _MOST_IDLE:
            return
