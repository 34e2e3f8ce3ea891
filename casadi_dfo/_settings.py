"""Sorts an nlpsol-style dictionary of options into nlpsol's own and the core's."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import casadi as ca

from dfo_core.adapter import SUMMARIES, Options, check_name, checked_count, read_flag, suggestion

# Users pass these to every nlpsol. They concern derivatives, timings or speed-ups that do not apply or are automatic.
_WITHOUT_EFFECT = (
    *("expand", "print_time", "record_time", "detect_simple_bounds", "equality", "calc_lam_p", "calc_lam_x"),
    *("calc_multipliers", "no_nlp_grad", "bound_consistency", "show_eval_warnings", "warn_initial_bounds"),
)


@dataclass(frozen=True)
class Settings:
    method: str
    options: Options
    discrete: Any = None
    unrelaxable: Any = None
    error_on_fail: bool = False
    iteration_callback: ca.Function | None = None
    iteration_callback_step: int = 1
    iteration_callback_ignore_errors: bool = False

    @classmethod
    def read(cls, method: str, given: Mapping[str, Any] | None) -> Settings:
        check_name(method)
        if not isinstance(given or {}, Mapping):
            raise TypeError(f"The options must be a dict, not {type(given).__name__}.")
        flat = _without_prefixes(method, given or {})
        own = [field.name for field in dataclasses.fields(cls)][2:]
        known = [*own, *_WITHOUT_EFFECT, *(field.name for field in dataclasses.fields(Options))]
        for name in flat.keys() - known:
            raise ValueError(f"Unknown option {name!r}. {suggestion(name, known)}")
        for name in _WITHOUT_EFFECT:
            flat.pop(name, None)
        nlpsol = {name: flat.pop(name) for name in own if name in flat}
        for name in nlpsol.keys() & {"error_on_fail", "iteration_callback_ignore_errors"}:
            nlpsol[name] = read_flag(name, nlpsol[name])
        if "iteration_callback_step" in nlpsol:
            nlpsol["iteration_callback_step"] = checked_count(
                nlpsol["iteration_callback_step"], "iteration_callback_step"
            )
        return cls(method, Options.read(flat), **nlpsol)


def _without_prefixes(method: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """A dotted name wins over a nested one, and that over a bare one."""
    bare, nested, dotted = {}, {}, {}
    for name, value in given.items():
        prefix, dot, rest = str(name).partition(".")
        if not dot and not isinstance(value, Mapping):
            bare[name] = value
        elif prefix != method:
            kind = "method" if prefix in SUMMARIES else "solver"
            raise ValueError(
                f"The option {name!r} is meant for the {kind} {prefix}, and {method} cannot honour it. Remove it, or "
                f"give one of ours instead, such as '{method}.max_evals'."
            )
        elif dot:
            dotted[rest] = value
        else:
            nested.update(value)
    return bare | nested | dotted
