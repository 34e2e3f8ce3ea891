"""One solve, as both of Pyomo's solver interfaces need it."""

from __future__ import annotations

import importlib.metadata
import io
import math
import sys
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TextIO

from pyomo.common.collections import ComponentMap
from pyomo.contrib.solver.common.solution_loader import SolutionLoader
from pyomo.contrib.solver.common.util import NoSolutionError
from pyomo.core.staleflag import StaleFlagManager

from dfo_core import Result
from dfo_core.adapter import Options, is_watched
from pyomo_dfo._reading import Reading


def version() -> tuple[int, ...]:
    return tuple(int(part) for part in importlib.metadata.version("dfo-solvers").split(".") if part.isdigit())


class _Tee(io.StringIO):
    """Keeps the log, and copies it to other streams as it comes."""

    def __init__(self, streams: Sequence[TextIO]) -> None:
        super().__init__()
        self._streams = streams

    def write(self, text: str) -> int:
        for stream in self._streams:
            stream.write(text)
            stream.flush()
        return super().write(text)

    def isatty(self) -> bool:
        return any(map(is_watched, self._streams))


@dataclass
class Solved(SolutionLoader):
    _pyomo_model: Any
    reading: Reading
    result: Result
    log: str
    seconds: float

    def load_solution(self) -> None:
        StaleFlagManager.mark_all_as_stale()  # so that variables which the solve did not use show as stale
        super().load_solution()

    def get_number_of_solutions(self) -> int:
        return int(not math.isnan(self.result.fun))

    def get_vars(self, vars_to_load: Sequence[Any] | None = None) -> Mapping[Any, float]:
        if not self.get_number_of_solutions():
            raise NoSolutionError
        return _only(self.reading.values(self.result), vars_to_load)

    def get_duals(self, cons_to_load: Sequence[Any] | None = None) -> dict[Any, float]:
        return dict(_only(self.reading.duals(self.result), cons_to_load))

    def get_reduced_costs(self, vars_to_load: Sequence[Any] | None = None) -> Mapping[Any, float]:
        return _only(self.reading.reduced_costs(self.result), vars_to_load)


def _only(values: Mapping[Any, float], chosen: Sequence[Any] | None) -> Mapping[Any, float]:
    return values if chosen is None else ComponentMap((key, values[key]) for key in chosen if key in values)


class Job:
    """A model and options that have been checked. Nothing has been evaluated or written yet."""

    def __init__(self, model: Any, method: str, options: Mapping[str, Any]) -> None:
        self._began = time.monotonic()
        self._model, self._method, self._options = model, method, Options.read(options)
        self._reading = Reading(model)

    def run(self, streams: Sequence[TextIO]) -> Solved:
        verbose = self._options.verbose
        own = sys.stdout if verbose is True else verbose
        tee = _Tee([*streams, own] if own and own not in streams else streams)
        result = self._reading.solve(self._method, replace(self._options, verbose=tee))
        return Solved(self._model, self._reading, result, tee.getvalue(), time.monotonic() - self._began)
