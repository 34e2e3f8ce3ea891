"""The text that `verbose` prints."""

from __future__ import annotations

import math
import sys
import time
from collections.abc import Mapping
from typing import Any, Self, TextIO

import numpy as np

from dfo_core.evaluation.ledger import Ledger
from dfo_core.problem import Problem
from dfo_core.report.bar import Bar
from dfo_core.result import Result

_HEADING = f"{'iter':>6} {'evals':>8} {'best objective':>16} {'violation':>10} {'step':>9} {'seconds':>9}"
_QUIET_SECONDS = 10.0
_WORST_SHOWN = 5


class Log:
    """Silent unless `verbose` is set. A context manager around the whole run."""

    def __init__(self, problem: Problem, ledger: Ledger, verbose: bool | TextIO, max_evals: int) -> None:
        self._problem, self._ledger, self._max_evals = problem, ledger, max_evals
        self._stream = (sys.stdout if verbose else None) if isinstance(verbose, bool) else verbose
        self._sign = -1.0 if problem.description.maximise else 1.0
        self._bar: Bar | None = None
        self._began = self._printed = time.monotonic()
        self._next_row = 0

    def __enter__(self) -> Self:
        if self._stream is not None:
            self._bar = Bar.if_watched(self._stream, self._max_evals)
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bar:
            self._bar.close()

    @property
    def active(self) -> bool:
        return self._stream is not None

    def say(self, text: str) -> None:
        if self._bar:
            self._bar.write(text)
        elif self._stream is not None:
            self._stream.write(text + "\n")
            self._stream.flush()

    def opening(self, method: str, published: bool) -> None:
        problem = self._problem
        bounded = np.isfinite(problem.c_lower) | np.isfinite(problem.c_upper)
        kinds: Mapping[str, Any] = {"integer": problem.integer & problem.free, "fixed": ~problem.free}
        self.say(f"dfo-solvers: {method}{' as published' * published}, at most {self._max_evals} evaluations")
        self.say(f"  variables    {problem.n}{_of_which(kinds)}")
        kinds = {"equality": problem.c_lower == problem.c_upper, "unrelaxable": problem.unrelaxable}
        self.say(f"  constraints  {bounded.sum()}{_of_which(kinds)}")
        kinds = {"equality": problem.row_lower == problem.row_upper, "with integers": problem.integer_rows}
        self.say(f"  linear rows  {len(problem.rows)}{_of_which(kinds)}")
        for finding in problem.description.findings:
            self.say(finding)

    def evaluated(self) -> None:
        if self._bar and (best := self._ledger.best):
            self._bar.show(self._ledger.nfev, self._sign * best.fun, best.violation > self._ledger.tolerance)

    def iteration(self, number: int, step: float) -> None:
        """Rows thin out as the run grows, but a slow run shows every iteration."""
        best, now = self._ledger.best, time.monotonic()
        if not self.active or best is None or (number < self._next_row and now - self._printed < _QUIET_SECONDS):
            return
        if not self._next_row:
            self.say("\n" + _HEADING)
        self._next_row, self._printed = math.ceil(1.25 * number), now
        self.say(
            f"{number:6} {self._ledger.nfev:8} {self._sign * best.fun + 0.0:16.9g} {best.violation:10.2e} {step:9.1e} "
            f"{now - self._began:9.1f}"
        )

    def closing(self, result: Result, replayed: int) -> None:
        if not self.active:
            return
        self.say(f"\n{result.status}: {result.message}")
        self.say(f"  method       {result.method}")
        self.say(f"  objective    {self._sign * result.fun + 0.0:.10g}")
        self.say(f"  violation    {result.violation:.2e}")
        journal = f", {replayed} replayed from the journal" if replayed else ""
        self.say(f"  evaluations  {result.nfev} ({result.nfailed} failed{journal})")
        self.say(f"  seconds      {time.monotonic() - self._began:.2f}")
        for name, count in result.calls.items():
            self.say(f"  black box    {name}: {count} calls")
        self._worst_constraints()
        if result.first_failure:
            self.say(f"The first failure:\n{result.first_failure.rstrip()}")

    def _worst_constraints(self) -> None:
        ledger, problem, names = self._ledger, self._problem, self._problem.description
        if ledger.best is None or ledger.best.outputs is None or ledger.best.violation <= ledger.tolerance:
            return
        c = ledger.best.outputs[ledger.pieces :]
        excess = np.maximum(ledger.c_lower - c, c - ledger.c_upper)
        rows = np.flatnonzero(problem.integer_rows).tolist()
        self.say("The most violated constraints:")
        for k in np.argsort(-excess)[: min(_WORST_SHOWN, int((excess > ledger.tolerance).sum()))].tolist():
            name = names.constraint(k) if k < problem.m else names.linear_row(rows[k - problem.m])
            self.say(
                f"  {name}: {c[k]:.6g} is outside [{ledger.c_lower[k]:g}, {ledger.c_upper[k]:g}] by {excess[k]:.2e}"
            )


def _of_which(kinds: Mapping[str, Any]) -> str:
    counts = ", ".join(f"{mask.sum()} {kind}" for kind, mask in kinds.items() if mask.any())
    return f" ({counts})" if counts else ""
