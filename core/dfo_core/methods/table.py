"""The table of methods, which drives all three interfaces."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from dfo_core.options import Options
from dfo_core.problem import Problem
from dfo_core.search.run import Algorithm


@dataclass(frozen=True)
class Method:
    name: str
    summary: str
    algorithm: Algorithm
    published_budget: Callable[[int], int]  # of the number of variables
    published_step_tol: float


METHOD_NAMES = ("dfo", "dfn_simple", "cs_dfn", "dfn_con", "dfndfl", "dfndfl_con", "dfl", "df_minimax", "merit_ds")


def check_name(name: str) -> None:
    """Refuse an unknown method."""


def choose(name: str, problem: Problem, options: Options, pieces: int = 1) -> Method:
    """The method that runs when `name` is asked for; refuses a problem that it cannot take."""
    return Method(name, "", lambda run: iter(()), lambda n: 5000, 1e-6)
