"""Pays for points: each at most once, within the budget, keeping the best."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from dfo_core.arrays import Vector
from dfo_core.evaluation.calls import current_tally
from dfo_core.options import Options
from dfo_core.problem import INFINITY, Problem
from dfo_core.status import Status, Stop


@dataclass(slots=True)
class Evaluation:
    """One point in the user's variables. `outputs` holds the pieces of f, then c; it is None where the call failed."""

    x: Vector
    outputs: Vector | None
    fun: float = math.inf
    violation: float = math.inf


class Evaluator:
    """Raises `Stop` when the run must end. Used as a context manager around the whole run."""

    def __init__(self, problem: Problem, options: Options, max_evals: int) -> None:
        self.problem, self.options, self.max_evals = problem, options, max_evals
        self.width = 1  # how many points are evaluated at a time
        self.nfev = self.nfailed = 0
        self.best: Evaluation | None = None
        self.calls: dict[str, int] = {}
        self.first_error: BaseException | None = None
        self.first_failure: str | None = None
        self._cache: dict[bytes, Evaluation] = {}
        self._history: list[tuple[float, float]] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._cache.clear()

    def __call__(self, x: Vector) -> Evaluation:
        key = (x + 0.0).tobytes()
        if key not in self._cache:
            if self.nfev >= self.max_evals:
                raise Stop(Status.MAX_EVALS)
            self._cache[key] = evaluation = self._run(x + 0.0)
            self._record(evaluation)
        return self._cache[key]

    def many(self, points: Sequence[Vector]) -> list[Evaluation]:
        """Evaluate the points together; they count in the order given."""
        return [self(x) for x in points]

    def history(self) -> np.recarray:
        return np.array(self._history, dtype=[("fun", float), ("violation", float)]).view(np.recarray)

    def _run(self, x: Vector) -> Evaluation:
        token = current_tally.set(self.calls)
        try:
            returned = self.problem.evaluate(x.copy())
        except Exception as error:
            if self.options.on_error == "raise":
                raise
            self.first_error = self.first_error or error
            return Evaluation(x, None)
        finally:
            current_tally.reset(token)
        f, c = returned if isinstance(returned, tuple) else (returned, ())
        outputs = np.concatenate((f, c), axis=None, dtype=float)
        if not np.isfinite(outputs).all():
            return Evaluation(x, None)
        pieces = len(outputs) - self.problem.m
        c = outputs[pieces:]
        violation = np.maximum(self.problem.c_lower - c, c - self.problem.c_upper).max(initial=0.0)
        return Evaluation(x, outputs, float(outputs[:pieces].max()), float(violation))

    def _record(self, evaluation: Evaluation) -> None:
        self.nfev += 1
        self._history.append((evaluation.fun, evaluation.violation))
        if evaluation.outputs is None:
            self.nfailed += 1
        elif self.best is None or self._rank(evaluation) < self._rank(self.best):
            self.best = evaluation
            if evaluation.violation <= self.options.feasibility_tol and evaluation.fun < -INFINITY:
                raise Stop(Status.UNBOUNDED)

    def _rank(self, evaluation: Evaluation) -> tuple[float, float]:
        return max(evaluation.violation, self.options.feasibility_tol), evaluation.fun
