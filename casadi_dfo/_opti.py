"""Solves a casadi.Opti, which cannot take a solver written in Python."""

from __future__ import annotations

import time
import weakref
from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

from casadi_dfo._nlp import Nlp, flags
from casadi_dfo._settings import Settings
from casadi_dfo._statistics import check_success, statistics
from dfo_core import Result
from dfo_core.adapter import Description, Vector

_read: weakref.WeakKeyDictionary[ca.Opti, tuple[list[ca.MX], Nlp]] = weakref.WeakKeyDictionary()


def solve(opti: ca.Opti, method: str = "dfo", options: Mapping[str, Any] | None = None) -> Solution:
    """Solve from the Opti's initial values and current parameters. The Opti is not changed.

    Unlike `opti.solve()`, it returns the best point of a run that did not converge: check `stats()["success"]`.
    """
    if not isinstance(opti, ca.Opti):
        raise TypeError(f"solve takes a casadi.Opti, not {type(opti).__name__}. For a dict or Function, use nlpsol.")
    began, settings = time.monotonic(), Settings.read(method, options)
    nlp, baked = _nlp_of(opti, settings), opti.advanced
    baked.bake()
    given = _numbers(opti)
    scale = _flat(opti.x_linear_scale)
    whole = nlp.whole(
        given, _marks(opti, settings.unrelaxable), np.where(scale == 1, np.nan, np.abs(scale)), _names(opti)
    )
    result = nlp.solve(whole, given["p"], settings)
    if settings.error_on_fail:
        check_success(result)
    x, lam_g = (result.x - _flat(opti.x_linear_scale_offset)) / scale, result.multipliers * _flat(opti.g_linear_scale)
    baked.res({"x": ca.DM(x), "lam_g": ca.DM(lam_g) / opti.f_linear_scale})
    return Solution(baked, result, time.monotonic() - began)


class Solution:
    """What `opti.solve()` would return. `result` is the core's result."""

    def __init__(self, solved: Any, result: Result, seconds: float) -> None:
        self._solved, self.result, self._seconds = solved, result, seconds

    def value(self, expression: Any, values: Any = ()) -> Any:
        """At the solution, and at the parameters that it was found for."""
        return self._solved.value(expression, list(values))

    def value_variables(self) -> list[ca.MX]:
        """For a warm start: `opti.set_initial(solution.value_variables())`."""
        return [symbol == ca.reshape(ca.DM(self.value(symbol)), symbol.shape) for symbol in ca.symvar(self._solved.x)]

    def stats(self) -> dict[str, Any]:
        return statistics(self.result, self._seconds)


def _nlp_of(opti: ca.Opti, settings: Settings) -> Nlp:
    """Read again only if the formulas or the domains have changed."""
    symbols, details = ca.symvar(opti.x), opti.advanced
    formulas = [details.objective(), *details.constraints()]
    if not symbols:
        raise ValueError("The Opti has no variable in its objective or constraints. Call minimize or subject_to first.")
    whole = [details.get_meta(symbol).domain == ca.OPTI_DOMAIN_INTEGER for symbol in symbols]
    integer = np.repeat(whole, [symbol.nnz() for symbol in symbols])
    integer |= flags(settings.discrete, len(integer), "discrete", "entry of opti.x")
    known, nlp = _read.get(opti, ([], None))
    if nlp is None or list(map(hash, known)) != list(map(hash, formulas)) or (nlp.integer != integer).any():
        nlp = Nlp({"x": opti.x, "p": opti.p, "f": opti.f, "g": opti.g}, integer)
        _read[opti] = formulas, nlp
    return nlp


def _numbers(opti: ca.Opti) -> dict[str, Vector]:
    try:
        given = {name: _flat(opti.value(getattr(opti, name))) for name in ("p", "lbg", "ubg")}
    except RuntimeError as error:
        raise ValueError(f"A parameter of the Opti has no value. Give it one with set_value.\n{error}") from None
    start = _flat(opti.value(opti.x, opti.initial()))
    return given | {"x0": start, "lbx": np.full(len(start), -np.inf), "ubx": np.full(len(start), np.inf)}


def _flat(values: Any) -> Vector:
    return np.array(ca.DM(values).full(), dtype=float).ravel(order="F")


def _marks(opti: ca.Opti, unrelaxable: Any) -> np.ndarray:
    """From constraints as they were given to `subject_to`, or from one flag per row."""
    constraints = [unrelaxable] if isinstance(unrelaxable, ca.MX) else unrelaxable
    if not isinstance(constraints, list | tuple) or not all(isinstance(each, ca.MX) for each in constraints):
        return flags(unrelaxable, opti.ng, "unrelaxable", "row of opti.g")
    marks, details = np.zeros(opti.ng, bool), opti.advanced
    details.bake()
    for constraint in constraints:
        try:
            rows = details.get_meta_con(constraint)
        except RuntimeError:
            raise ValueError(
                f"The unrelaxable {constraint} is unknown. Give the object that subject_to was given."
            ) from None
        marks[rows.start : rows.stop] = True
    return marks


def _names(opti: ca.Opti) -> Description:
    return Description([f"opti.x[{k}]" for k in range(opti.nx)], [f"opti.g[{k}]" for k in range(opti.ng)])
