"""Runs one method on one problem."""

from __future__ import annotations

from typing import Any

import numpy as np

from dfo_core.driver import Driver
from dfo_core.evaluation.evaluator import Evaluator
from dfo_core.methods.table import Method, choose
from dfo_core.options import Options
from dfo_core.problem import Problem
from dfo_core.reduction.oracle import Oracle
from dfo_core.reduction.space import Space
from dfo_core.report.log import Log
from dfo_core.result import Progress, Result
from dfo_core.status import ADVICE, Status, Stop


def solve(problem: Problem, method: str = "dfo", **options: Any) -> Result:
    """Minimise `problem` from its start, using function values only. docs/options.md lists the options."""
    if not isinstance(problem, Problem):
        raise TypeError(f"solve takes a dfo_core.Problem, not {type(problem).__name__}. For a function, use minimize.")
    return _Solve(problem, method, Options.read(options)).run()


class _Solve:
    def __init__(self, problem: Problem, name: str, options: Options) -> None:
        self.problem, self.name, self.options = problem, name, options
        self.method = choose(name, problem, options)
        size = _checked_size(problem, options)
        self.evaluator = Evaluator(problem, options, _budget(self.method, options, size))
        self.log = Log(problem, options, name, self.evaluator.max_evals)
        self.driver: Driver | None = None
        self.nit = 0

    def run(self) -> Result:
        with self.log:
            try:
                with self.evaluator:
                    self._search()
                stop = Stop(Status.CONVERGED if self._progress().feasible else Status.NO_FEASIBLE_POINT)
            except Stop as early:
                stop = early
            except KeyboardInterrupt:
                stop = Stop(Status.INTERRUPTED)
            if self.evaluator.best is None and self.evaluator.nfailed and stop.status is not Status.INTERRUPTED:
                raise self._nothing_evaluates() from self.evaluator.first_error
            result = self._result(stop)
            self.log.summary(result)
        return result

    def _search(self) -> None:
        oracle = Oracle(Space(self.problem, scaled=not self.options.as_published), self.evaluator)
        self.driver = Driver(oracle, self.options)
        start = self.driver.working_point(oracle.space.start)
        if start is None:
            return
        self.method = choose(self.name, self.problem, self.options, pieces=start.count)
        if self.method.name != self.name:
            self.log.note(f"{self.name} runs {self.method.name} on this problem.")
        for iterate in self.driver.iterates(self.method, start):
            self.nit += 1
            self._report(iterate.step)

    def _report(self, step: float) -> None:
        if self.log.active:
            self.log.iteration(self._progress(), step)
        if self.options.callback is not None:
            try:
                stop = self.options.callback(self._progress())
            except StopIteration:
                stop = True
            if isinstance(stop, int | np.bool_) and stop:
                raise Stop(Status.STOPPED_BY_CALLBACK)

    def _progress(self) -> Progress:
        best, problem = self.evaluator.best, self.problem
        if best is None or best.outputs is None:
            x, fun, constraints, violation = problem.x0, np.nan, np.full(problem.m, np.nan), np.nan
        else:
            x, fun, violation = best.x, best.fun, best.violation
            constraints = best.outputs[len(best.outputs) - problem.m :][: problem.m]
        return Progress(
            x=x.copy(),
            fun=fun,
            constraints=constraints.copy(),
            violation=violation,
            feasible=violation <= self.options.feasibility_tol,
            nfev=self.evaluator.nfev,
            nit=self.nit,
        )

    def _result(self, stop: Stop) -> Result:
        progress, evaluator, problem = self._progress(), self.evaluator, self.problem
        message = f"{ADVICE[stop.status]} {stop.detail}".strip()
        if not progress.feasible and stop.status not in (Status.NO_FEASIBLE_POINT, Status.INFEASIBLE):
            message += " No feasible point was found."
        estimates = self.driver.multipliers() if self.driver and progress.feasible else None
        of_c, of_bounds, of_rows = estimates or (np.full(k, np.nan) for k in (problem.m, problem.n, len(problem.rows)))
        return Result(
            **vars(progress),
            status=stop.status,
            message=message,
            method=self.method.name,
            nfailed=evaluator.nfailed,
            multipliers=of_c,
            bound_multipliers=of_bounds,
            linear_multipliers=of_rows,
            calls=dict(evaluator.calls),
            first_failure=evaluator.first_failure,
            history=evaluator.history(),
        )

    def _nothing_evaluates(self) -> RuntimeError:
        error = self.evaluator.first_error
        cause = f"raised {type(error).__name__}: {error}" if error else "gave NaN, infinity or a complex value"
        return RuntimeError(
            f"The model failed at all {self.evaluator.nfev} points tried; the first {cause}. "
            "Correct the model, or start from a point where it evaluates."
        )


def _checked_size(problem: Problem, options: Options) -> int:
    size = int((problem.lower < problem.upper).sum())
    if size > options.max_variables:
        raise ValueError(
            f"The problem has {size} variables to search, and the limit is {options.max_variables}: without "
            "derivatives, every step costs about one evaluation per variable. Fix some variables, use a "
            "gradient-based solver, or raise the option max_variables."
        )
    return size


def _budget(method: Method, options: Options, size: int) -> int:
    if options.max_evals is not None:
        return options.max_evals
    return max(1, method.published_budget(size)) if options.as_published else 1000 * (size + 1)
