"""The stage that sees a problem as one black box: the default mode's engines, or a paper's method as published."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from dfo_core.arrays import Vector
from dfo_core.evaluation.allowance import check_spending
from dfo_core.evaluation.evaluator import Evaluator
from dfo_core.methods.table import choose
from dfo_core.options import Options
from dfo_core.problem import Problem
from dfo_core.reduction.oracle import Oracle
from dfo_core.reduction.sizes import typical_sizes
from dfo_core.reduction.space import Space
from dfo_core.strategy.driver import Driver

EVALUATIONS_PER_VARIABLE = 1000  # the default budget, for each variable and one more
_MOST_LINEAR_ROWS = 50_000  # every step solves a programme with all of them
_MOST_COEFFICIENTS = 100_000_000  # 800 MB, of which the search keeps a few copies


class OpaqueSearch:
    """Refuses a problem that the method cannot take."""

    def __init__(self, problem: Problem, name: str, options: Options) -> None:
        self._problem, self._name, self._options = problem, name, options
        check_spending(options)
        self._method = choose(name, problem)
        self._driver: Driver | None = None
        for index in np.flatnonzero(problem.categorical & np.isinf(problem.upper - problem.lower)):
            variable = problem.description.variable(int(index))
            raise ValueError(f"The categorical {variable} has no first or no last category. Give it both bounds.")

    @property
    def method(self) -> str:
        return self._method.name

    def budget(self) -> int:
        size = int(self._problem.free.sum())
        if self._options.as_published:
            return max(1, self._method.published_budget(size))
        return EVALUATIONS_PER_VARIABLE * (size + 1)

    def steps(self, evaluator: Evaluator) -> Iterator[float]:
        problem, options = self._problem, self._options
        sizes = np.ones(problem.n) if options.as_published else typical_sizes(problem)
        space = Space(problem, sizes, problem.x0, options.feasibility_tol)
        self._oracle = Oracle(space, evaluator)
        self._driver = driver = Driver(self._oracle, options)
        start = driver.first_point()
        if start is not None:
            self._settle_method(start.count, evaluator)
            yield from (iterate.step for iterate in driver.iterates(self._method, start))

    def steps_from_best(self) -> Iterator[float]:
        assert self._driver is not None
        return (iterate.step for iterate in self._driver.iterates(self._method, self._oracle.best()))

    def multipliers(self, x: Vector) -> tuple[Vector, Vector, Vector] | None:
        return self._driver.multipliers(x) if self._driver else None

    def _settle_method(self, pieces: int, evaluator: Evaluator) -> None:
        """Only the first value shows whether f has pieces."""
        before = self.budget()
        self._method = choose(self._name, self._problem, pieces)
        if self._options.max_evals is None:
            evaluator.max_evals += self.budget() - before


def check_size(problem: Problem, options: Options) -> None:
    """Before anything is made dense. Each linear equality leaves one variable less to search."""
    rows = len(problem.row_lower)
    equalities = int(((problem.row_lower == problem.row_upper) & ~problem.integer_rows).sum())
    check_variables(int(problem.free.sum()) - equalities, options)
    if rows > _MOST_LINEAR_ROWS or rows * problem.n > _MOST_COEFFICIENTS:
        raise ValueError(
            f"The problem has {rows} linear rows of {problem.n} variables, and the limits are {_MOST_LINEAR_ROWS} "
            f"rows and {_MOST_COEFFICIENTS} for rows times variables. Leave out rows that cannot bind and variables "
            "that are fixed, or use a solver that needs no dense algebra."
        )


def check_variables(variables: int, options: Options) -> None:
    if variables > options.max_variables:
        raise ValueError(
            f"The problem has {variables} variables to search, and the limit is {options.max_variables}: without "
            "derivatives, every step costs about one evaluation per variable. Fix some variables, use a "
            "gradient-based solver, or raise the option max_variables."
        )
