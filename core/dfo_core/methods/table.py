"""The table of methods, which drives all three interfaces."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from enum import Flag, auto

import numpy as np

from dfo_core.methods.df_minimax import df_minimax
from dfo_core.methods.dfl import dfl
from dfo_core.methods.dfn import dfn_con, dfn_simple
from dfo_core.methods.dfndfl import dfndfl
from dfo_core.methods.merit_ds import merit_ds
from dfo_core.options import suggestion
from dfo_core.problem import Problem
from dfo_core.search.run import Algorithm


class Feature(Flag):
    """What a problem may have beyond bounds."""

    LINEAR_ROWS = auto()
    CONSTRAINTS = auto()
    INTEGERS = auto()


_BOUNDS = Feature(0)
_ROWS = Feature.LINEAR_ROWS | Feature.CONSTRAINTS


@dataclass(frozen=True)
class Method:
    name: str
    algorithm: Algorithm
    takes: Feature
    published_budget: Callable[[int], int]  # of the number of variables
    published_step_tol: float
    summary: str


_TABLE = (
    Method("dfn_simple", dfn_simple, _BOUNDS, lambda n: 20_000, 1e-13, "nonsmooth, bounds; dense directions"),
    Method("cs_dfn", dfn_con, _BOUNDS, lambda n: 20_000, 1e-13, "nonsmooth, bounds; axes and dense directions"),
    Method("dfn_con", dfn_con, _ROWS, lambda n: 20_000, 1e-13, "nonsmooth, constraints; exact penalty"),
    Method("dfndfl", dfndfl, Feature.INTEGERS, lambda n: 5000, 1e-13, "mixed-integer, bounds"),
    Method("dfndfl_con", dfndfl, _ROWS | Feature.INTEGERS, lambda n: 5000, 1e-13, "mixed-integer, constraints"),
    Method("dfl", dfl, _ROWS, lambda n: 5000, 1e-5, "smooth, constraints; sequential penalty"),
    Method("df_minimax", df_minimax, Feature.LINEAR_ROWS, lambda n: 50_000, 1e-4, "max of smooth pieces, linear rows"),
    Method("merit_ds", merit_ds, _ROWS, lambda n: 600 * n, 1e-13, "unrelaxable constraints; merit function"),
)
METHODS = {method.name: method for method in _TABLE}
SUMMARIES = {"dfo": "picks the method from the problem"} | {method.name: method.summary for method in _TABLE}


def check_name(name: str) -> None:
    if not isinstance(name, str):
        raise TypeError(
            f"A method's name, such as 'dfo', is due, not a {type(name).__name__}. Check the arguments' order."
        )
    if name not in SUMMARIES:
        raise ValueError(f"Unknown method {name!r}. {suggestion(name, SUMMARIES)}")


def choose(name: str, problem: Problem, pieces: int = 1) -> Method:
    """The method that runs when `name` is asked for. Refuses a problem that it cannot take."""
    check_name(name)
    examples = _features_of(problem)
    features = Feature(sum(feature.value for feature in examples))
    fitting = _fitting(features, pieces, bool(problem.unrelaxable.any()))
    if name == "dfo":
        return METHODS[fitting]
    method = METHODS["dfndfl_con" if name == "dfn_con" and Feature.INTEGERS in features else name]
    for feature in features & ~method.takes:
        raise ValueError(
            f"{name} cannot take {str(feature.name).lower().replace('_', ' ')}, such as {examples[feature]}. "
            f"Use {fitting}, or dfo, which picks the method."
        )
    return method


def _fitting(features: Feature, pieces: int, unrelaxable: bool) -> str:
    if Feature.INTEGERS in features:
        return "dfndfl_con" if features & _ROWS else "dfndfl"
    if Feature.CONSTRAINTS in features:
        return "merit_ds" if unrelaxable else "dfn_con"
    if pieces > 1:
        return "df_minimax"
    return "dfn_con" if features else "cs_dfn"


def _features_of(problem: Problem) -> dict[Feature, str]:
    """Each feature of the problem, with the name of its first instance."""
    names = problem.description
    candidates = (
        (Feature.LINEAR_ROWS, np.isfinite(problem.row_lower) | np.isfinite(problem.row_upper), names.linear_row),
        (Feature.CONSTRAINTS, np.isfinite(problem.c_lower) | np.isfinite(problem.c_upper), names.constraint),
        (Feature.INTEGERS, problem.integer & problem.free, names.variable),
    )
    return {feature: name(int(present.argmax())) for feature, present, name in candidates if present.any()}
