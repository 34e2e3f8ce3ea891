"""A model given by formulas, which can be solved for many parameters and bounds."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NoReturn

import numpy as np

from dfo_core.arrays import Vector
from dfo_core.options import Options
from dfo_core.problem import Problem
from dfo_core.result import Progress, Result
from dfo_core.solve import check_size, solve_with
from dfo_core.structure.bounds import Bounds, SimpleRows
from dfo_core.structure.forms import Forms
from dfo_core.structure.plan import Formulas, Pattern, Plan
from dfo_core.structure.program import Compiler, Program
from dfo_core.structure.reduced import Reduced

_PLANS_KEPT = 16


def no_evaluation(x: Vector) -> NoReturn:
    """Stands in for `evaluate` in a problem that only holds a model's numbers and names."""
    raise AssertionError("a model is evaluated through its formulas")


class Model:
    def __init__(self, formulas: Formulas, compiler: Compiler) -> None:
        self._formulas, self._compiler = formulas, compiler
        self._forms = Forms([formulas.objective, *formulas.rows])
        self._simple_rows = SimpleRows(formulas.rows, self._forms, compiler)
        self._plans: dict[tuple[bytes, bool, bool], Plan] = {}

    def solve(
        self,
        whole: Problem,
        parameters: Vector,
        method: str,
        options: Options,
        decode: Callable[[Vector], Vector] = np.asarray,
    ) -> Result:
        """`whole` gives the start, the bounds of variables and rows, and the names.

        The result and the callback's progress are in the model's own terms, with `decode` applied to the point.
        """
        reduced, problem = self.reduce(whole, parameters, options)
        if (callback := options.callback) is not None:

            def translated(progress: Progress) -> object:
                report = reduced.expanded(progress)
                return callback(replace(report, x=decode(report.x)))

            options = replace(options, callback=translated)
        if options.target is not None and whole.description.maximise:
            options = replace(options, target=-options.target)
        result = reduced.result(solve_with(problem, method, options))
        return replace(result, x=decode(result.x))

    def reduce(self, whole: Problem, parameters: Vector, options: Options) -> tuple[Reduced, Problem]:
        bounds = self._simple_rows.absorbed_into(whole, parameters, options.feasibility_tol)
        extended = np.concatenate((parameters, bounds.lower, bounds.upper))
        plan = self._plan(whole, bounds, options.structure, symbolic_pivots=True)
        pivots = plan.pivots.at(extended)
        if not (pivots.all() and np.isfinite(pivots).all()):
            plan = self._plan(whole, bounds, options.structure, symbolic_pivots=False)
        check_size(int((bounds.lower < bounds.upper)[whole.m + plan.searched].sum()), options)
        reduced = Reduced(whole, plan, bounds, extended, options.feasibility_tol)
        return reduced, reduced.problem(partial(self._digest, parameters, whole))

    def _plan(self, whole: Problem, bounds: Bounds, eliminate: bool, symbolic_pivots: bool) -> Plan:
        unrelaxable = np.pad(whole.unrelaxable, (0, whole.n))
        flags = np.isfinite(bounds.lower), np.isfinite(bounds.upper), bounds.lower == bounds.upper, unrelaxable
        key = np.packbits(flags).tobytes(), eliminate, symbolic_pivots
        plan = self._plans.get(key)
        if plan is None:
            plan = Plan(self._formulas, self._forms, Pattern(*flags), self._compiler, eliminate, symbolic_pivots)
            self._plans = dict([*self._plans.items(), (key, plan)][-_PLANS_KEPT:])
        return plan

    def _digest(self, parameters: Vector, whole: Problem) -> str:
        """The rows' bounds count as formulas, because definitions and epigraphs compute with them."""
        numbers = np.concatenate((parameters, whole.c_lower, whole.c_upper, whole.lower, whole.upper)) + 0.0
        formulas = Program([self._formulas.objective, *self._formulas.rows]).digest()
        return hashlib.sha256(f"{formulas} {numbers.tolist()}".encode()).hexdigest()
