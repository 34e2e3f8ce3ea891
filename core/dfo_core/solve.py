"""Solves a plain problem: one stage, on the problem as it is."""

from __future__ import annotations

from typing import Any

from dfo_core.evaluation.view import View
from dfo_core.opaque import OpaqueSearch, check_size
from dfo_core.options import Options
from dfo_core.problem import Problem
from dfo_core.result import Result
from dfo_core.session import Session


def solve(problem: Problem, method: str = "dfo", **options: Any) -> Result:
    """Minimise `problem` from its start, using function values only. docs/options.md lists the options."""
    if not isinstance(problem, Problem):
        raise TypeError(f"solve takes a dfo_core.Problem, not {type(problem).__name__}. For a function, use minimize.")
    if "options" in options:
        raise ValueError("solve takes options as keywords: write solve(problem, method, **options).")
    return solve_with(problem, method, Options.read(options))


def solve_with(problem: Problem, method: str, options: Options) -> Result:
    problem = problem.with_scale(options.scale)
    with Session(problem, method, options) as session:
        search = OpaqueSearch(problem, method, options)
        check_size(problem, options)
        session.run(View(problem), search)
        return session.result()
