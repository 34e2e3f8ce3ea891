"""Gratton and Vicente, A merit function approach for direct search (2013).

Where the paper is silent or we depart from it:
- A poll ends at the first direction that decides the iteration.
- A poll point outside the bounds or the `linear` rows is projected onto them, not dropped.
- An unrelaxable constraint that the start breaks is relaxable until it is first met.
- The run ends when the step is at most `step_tol`.
"""

from __future__ import annotations

from collections.abc import Iterator
from enum import Enum, auto

import numpy as np

from dfo_core.reduction.oracle import Point
from dfo_core.search.run import Run
from dfo_core.search.sweep import first_steps
from dfo_core.state import Iterate


class _Phase(Enum):
    MAIN = auto()  # Algorithm 2.1
    RESTORATION = auto()  # Algorithm 2.2
    CLOSING = auto()  # section 6: a restoration that only feasibility ends
    CLOSED = auto()  # section 6: f alone, with every constraint behind the extreme barrier


def merit_ds(run: Run) -> Iterator[Iterate]:
    search, options = _MeritSearch(run), run.options
    while True:
        reached = search.iterate()
        if reached is None:
            search.step *= options.contraction
        else:
            travelled = float(np.linalg.norm(reached.z - search.x.z))  # less than the step where it was projected
            search.x, search.step = reached, max(search.step, options.expansion * travelled)
        yield Iterate(search.x, search.step)
        if search.step <= run.step_tol:
            return


class _MeritSearch:
    def __init__(self, run: Run) -> None:
        self._oracle, self._options, self._random = run.oracle, run.options, run.random
        options = run.options
        self._squares = (options.violation_measure or ("squares" if options.as_published else "sum")) == "squares"
        self._weight = max(options.merit_weight, 0.0 if run.weights is None else run.weights.max(initial=0.0))  # μ̄
        self._decrease = (options.sufficient_decrease or 1e-5) * run.f_scale
        self._phase, self._restorations = _Phase.MAIN, 0
        self.x, self.step = run.start, float(first_steps(run, 1.0).max())

    def iterate(self) -> Point | None:
        """One poll: the new point if it is successful."""
        if self._phase is _Phase.CLOSING and self.x.violation <= self._oracle.tolerance:
            self._phase = _Phase.CLOSED
        if self._phase is _Phase.MAIN:
            return self._main()
        return self._behind_barrier() if self._phase is _Phase.CLOSED else self._restoration()

    def _main(self) -> Point | None:
        x, rho = self.x, self._forcing()
        for trial in self._poll():
            if self._restores(trial):
                if self._merit(trial, self._weight) < self._merit(x, self._weight):
                    return trial
                self._restorations += 1
                limit = self._options.max_restorations
                self._phase = _Phase.CLOSING if limit is not None and self._restorations > limit else _Phase.RESTORATION
                return trial  # which is also restoration's first success
            weight = max(self._weight, (trial.f - x.f) / (self._options.feasibility_margin * rho))  # (4)
            if self._merit(trial, weight) < self._merit(x, weight) - rho:
                return trial
        return None

    def _restoration(self) -> Point | None:
        merit_falls = False
        for trial in self._poll():
            if self._restores(trial):
                return trial
            merit_falls |= self._merit(trial, self._weight) < self._merit(self.x, self._weight)
        if merit_falls and self._phase is _Phase.RESTORATION:
            self._phase = _Phase.MAIN
        return None

    def _behind_barrier(self) -> Point | None:
        goal = self.x.f - self._forcing()
        return next(
            (trial for trial in self._poll() if trial.violation <= self._oracle.tolerance and trial.f < goal), None
        )

    def _poll(self) -> Iterator[Point]:
        space = self._oracle.space
        directions = self._random.normal(size=(self._options.poll_directions or 2 * space.n, space.n))
        targets = self.x.z + self.step * directions / np.linalg.norm(directions, axis=1, keepdims=True)
        for k, z in enumerate(targets):
            trial = self._oracle(space.project(z), map(space.project, targets[k + 1 :]))
            if self._oracle.admits(trial, self.x):
                yield trial

    def _restores(self, trial: Point) -> bool:
        """The violation falls by enough, from a point that is well away from feasibility."""
        violation, rho = self._violation(self.x), self._forcing()
        if self._phase is _Phase.CLOSING:  # it must reach the feasible set, which the margin would prevent
            return self._violation(trial) < violation - min(rho, violation / 2)
        return self._violation(trial) < violation - rho and violation > self._options.feasibility_margin * rho

    def _forcing(self) -> float:
        return self._decrease * max(min(1.0, self.step) ** 2, 1e-200)

    def _violation(self, point: Point) -> float:
        """Measure (9) or (2)."""
        excess = np.clip(self._oracle.excess(point), 0.0, 1e150)
        return float(excess @ excess if self._squares else excess.sum())

    def _merit(self, point: Point, weight: float) -> float:
        return point.f + weight * self._violation(point)
