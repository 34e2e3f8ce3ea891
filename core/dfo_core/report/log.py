"""The text that `verbose` prints."""

from __future__ import annotations

from typing import Self

from dfo_core.options import Options
from dfo_core.problem import Problem
from dfo_core.result import Progress, Result


class Log:
    """Silent unless `verbose` is set. Used as a context manager around the whole run."""

    def __init__(self, problem: Problem, options: Options, method: str, max_evals: int) -> None:
        self.active = bool(options.verbose)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None: ...

    def note(self, text: str) -> None: ...

    def iteration(self, progress: Progress, step: float) -> None: ...

    def summary(self, result: Result) -> None: ...
