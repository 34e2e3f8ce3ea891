"""Calls user code once and judges what comes back. This runs in the solver's process or in a worker."""

from __future__ import annotations

import math
import traceback
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dfo_core.arrays import Vector

_tally: ContextVar[dict[str, int] | None] = ContextVar("tally", default=None)


class OutputError(ValueError):
    """User code returned finite values of the wrong shape or kind. That is a bug, not a failed point."""


@dataclass(slots=True)
class Outcome:
    """`outputs` holds the pieces of f, then c. Where it is None, `failure` says why."""

    outputs: Vector | None
    failure: str | None = None
    error: BaseException | None = None
    calls: dict[str, int] = field(default_factory=dict)


def count_call(name: str) -> None:
    """Note one run of the black box `name`, for `Result.calls`."""
    tally = _tally.get()
    if tally is not None:
        tally[name] = tally.get(name, 0) + 1


def simulate(evaluate: Callable[[Vector], Any], x: Vector, constraints: int) -> Outcome:
    calls: dict[str, int] = {}
    token = _tally.set(calls)
    try:
        outputs = _read(evaluate(x.copy()), constraints)
    except Exception as error:
        return Outcome(None, traceback.format_exc(), error, calls)
    finally:
        _tally.reset(token)
    if outputs is None:
        return Outcome(None, "The model gave NaN, infinity, a complex value or None.", None, calls)
    return Outcome(outputs, None, None, calls)


def real_values(*parts: Any, source: str) -> Vector | None:
    """The parts as one flat vector, or None where an entry marks a failure."""
    try:
        values = np.concatenate(parts, axis=None)
        if values.dtype.kind in "US":
            raise TypeError
        if values.dtype.kind in "cO":
            values = np.array([math.nan if value is None else value for value in values.tolist()], dtype=complex)
            values = np.where(values.imag == 0, values.real, math.nan)
        values = values.astype(float, copy=False)
    except (TypeError, ValueError, OverflowError, AttributeError):
        raise OutputError(f"{source} returned {repr(parts)[:200]}. It must return real numbers.") from None
    return values if np.count_nonzero(np.isfinite(values)) == len(values) else None


def _read(returned: Any, constraints: int) -> Vector | None:
    f, c = returned if _is_pair(returned, constraints) else (returned, ())
    if c is None and not constraints:
        c = ()
    outputs = real_values(f, c, source="evaluate")
    if outputs is not None:
        size = len(c) if isinstance(c, np.ndarray) and c.ndim == 1 else np.size(c)
        if size != constraints or len(outputs) == size:
            raise OutputError(
                f"evaluate returned {len(outputs) - size} value(s) for f and {size} for c, but constraint_bounds has "
                f"{constraints} rows. Return a pair (f, c), and give constraint_bounds=(lower, upper) "
                "one row per entry of c."
            )
    return outputs


def _is_pair(returned: Any, constraints: int) -> bool:
    if isinstance(returned, tuple):
        return len(returned) == 2
    # A list of two numbers is a pair only if a constraint is due; otherwise it is two pieces.
    return isinstance(returned, list) and len(returned) == 2 and (constraints > 0 or not np.isscalar(returned[1]))
