"""One solve's reduced problem, and the way back from its answer to the whole model."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np
import scipy

from dfo_core.arrays import Vector
from dfo_core.problem import Description, Problem
from dfo_core.result import Progress, Result
from dfo_core.status import ADVICE, Status
from dfo_core.structure.bounds import Bounds
from dfo_core.structure.plan import Plan
from dfo_core.structure.program import Compiled
from dfo_core.structure.simulator import Memory, current_memory

_Report = TypeVar("_Report", bound=Progress)


class _Evaluate:
    def __init__(self, compiled: Compiled, parameters: Vector, pieces: int) -> None:
        self._compiled, self._parameters, self._pieces = compiled, parameters, pieces

    def __call__(self, x: Vector) -> tuple[Vector, Vector]:
        outputs = self._compiled(x, self._parameters)
        return outputs[: self._pieces], outputs[self._pieces :]


class _Remembering:
    """Gives the black boxes of a compiled model the memory of one solve."""

    def __init__(self, compiled: Compiled) -> None:
        self._compiled, self._memory = compiled, Memory()

    def __call__(self, x: Vector, parameters: Vector) -> Vector:
        token = current_memory.set(self._memory)
        try:
            return self._compiled(x, parameters)
        finally:
            current_memory.reset(token)


class Reduced:
    """`whole` holds the model's numbers and names; its constraints are the model's rows."""

    def __init__(self, whole: Problem, plan: Plan, bounds: Bounds, parameters: Vector, tolerance: float) -> None:
        self._whole, self._plan, self._bounds = whole, plan, bounds
        self._parameters, self._tolerance = parameters, tolerance
        self._lower = np.where(plan.keeps_lower, bounds.lower, -np.inf)
        self._upper = np.where(plan.keeps_upper, bounds.upper, np.inf)

    def problem(self, formulas: Callable[[], str]) -> Problem:
        whole, plan, lower, upper = self._whole, self._plan, self._lower, self._upper
        searched, sources, linear = plan.searched, plan.sources, plan.linear_sources
        matrix, constants = plan.linear.at(self._parameters, len(searched))
        description = Description(
            variables=[whole.description.variable(k) for k in searched.tolist()],
            constraints=[self._name(entry) for entry in sources.tolist()],
            linear_rows=[self._name(entry) for entry in linear.tolist()],
            findings=self._findings(),
            formulas=formulas,
            maximise=whole.description.maximise,
        )
        rows = scipy.optimize.LinearConstraint(matrix, lower[linear] - constants, upper[linear] - constants)
        compiled = _Remembering(plan.compiled) if plan.has_black_boxes else plan.compiled
        return Problem(
            _Evaluate(compiled, self._parameters, plan.pieces),
            whole.x0[searched],
            (lower[whole.m + searched], upper[whole.m + searched]),
            (np.where(plan.enforced, lower[sources], -np.inf), np.where(plan.enforced, upper[sources], np.inf)),
            whole.integer[searched],
            rows if len(linear) else None,
            np.pad(whole.unrelaxable, (0, whole.n))[sources] & plan.enforced,
            scale=whole.scale[searched],
            _description=description,
        )

    def expanded(self, report: _Report) -> _Report:
        """In the model's variables, rows and sense."""
        whole, plan, m = self._whole, self._plan, self._whole.m
        x = whole.x0.copy()
        x[plan.searched] = report.x
        if not np.isnan(report.fun):
            x[plan.computed] = report.constraints[m : m + len(plan.computed)]
            guarded = np.array(list(plan.definitions.guarded), dtype=int)
            x[guarded] = np.clip(x[guarded], self._lower[m + guarded], self._upper[m + guarded])
        if plan.epigraph:  # its bounds may have been left out of the search
            t, entry = x[plan.epigraph.variable], m + plan.epigraph.variable
            violation = float(max(report.violation, self._bounds.lower[entry] - t, t - self._bounds.upper[entry]))
            report = replace(report, violation=violation, feasible=violation <= self._tolerance)
        sign = -1.0 if whole.description.maximise else 1.0
        return replace(report, x=x, fun=sign * report.fun + 0.0, constraints=report.constraints[:m])

    def result(self, result: Result) -> Result:
        plan, m = self._plan, self._whole.m
        multipliers = np.zeros(len(self._lower))
        multipliers[m + plan.searched] = result.bound_multipliers
        np.add.at(multipliers, plan.sources[plan.enforced], result.multipliers[plan.enforced])
        multipliers[plan.linear_sources] = result.linear_multipliers
        multipliers[plan.consumed] = np.nan
        if plan.epigraph:
            multipliers[m + plan.epigraph.variable] = np.nan
        self._bounds.credit_rows(multipliers)
        if np.isnan(result.bound_multipliers).all():
            multipliers[:] = np.nan
        history = result.history.copy()
        history.fun *= -1.0 if self._whole.description.maximise else 1.0
        result = self.expanded(result)
        if result.success and not result.feasible:
            result = replace(result, status=Status.NO_FEASIBLE_POINT, message=ADVICE[Status.NO_FEASIBLE_POINT])
        return replace(
            result,
            multipliers=multipliers[:m],
            bound_multipliers=multipliers[m:],
            linear_multipliers=np.zeros(0),
            history=history,
        )

    def _name(self, entry: int) -> str:
        names, m = self._whole.description, self._whole.m
        return names.constraint(entry) if entry < m else f"the bounds of {names.variable(entry - m)}"

    def _findings(self) -> list[str]:
        whole, plan, names = self._whole, self._plan, self._whole.description
        findings = list(names.findings)
        if defined := list(plan.definitions.row_of):
            examples = ", ".join(map(names.variable, defined[:3])) + ", ..." * (len(defined) > 3)
            findings.append(
                f"{len(defined)} of {whole.n} variables are defined by equalities, and computed: {examples}"
            )
        if plan.epigraph:
            name, rows = names.variable(plan.epigraph.variable), len(plan.epigraph.rows)
            findings.append(f"{name} is the epigraph variable of {rows} rows, and computed from them.")
        if plan.pieces > 1:
            findings.append(f"The objective is a {'maximin' if names.maximise else 'minimax'} of {plan.pieces} pieces.")
        if rows_as_bounds := {row for row, _ in self._bounds.set_by.values()}:
            findings.append(f"Rows of a single variable, taken as its bounds: {len(rows_as_bounds)}.")
        return findings
