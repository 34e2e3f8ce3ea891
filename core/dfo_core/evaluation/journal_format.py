"""The lines of a journal, as docs/long-runs.md describes them."""

from __future__ import annotations

import hashlib
import json
from typing import Any

import numpy as np

from dfo_core.arrays import Vector
from dfo_core.evaluation.outcome import Outcome
from dfo_core.problem import Problem

FORMAT = "dfo-solvers journal"
VERSION = 1


def header(problem: Problem, tag: str | None) -> dict[str, Any]:
    names = problem.description
    variables = [names.variable(index) for index in range(problem.n)]
    rows = problem.c_lower, problem.c_upper, problem.rows, problem.row_lower, problem.row_upper
    identity = {
        "variables": _digest(variables, problem.integer.tolist()),
        "bounds": _digest((problem.lower + 0.0).tolist(), (problem.upper + 0.0).tolist()),
        "rows": _digest(*((part + 0.0).tolist() for part in rows)),
        "formulas": _digest(names.formulas()),
        "journal_tag": tag,
    }
    constraints = [names.constraint(index) for index in range(problem.m)]
    return {"format": FORMAT, "version": VERSION, "problem": identity, "names": {"x": variables, "c": constraints}}


def objection(found: Any, expected: dict[str, Any]) -> str | None:
    """Why a file with the first line `found` cannot be continued."""
    marked = isinstance(found, dict) and found.get("format") == FORMAT and isinstance(found.get("version"), int)
    if marked and found["version"] > VERSION:
        return f"has the newer format version {found['version']}; this release reads {VERSION}. Upgrade dfo-solvers"
    if not marked or not isinstance(found.get("problem"), dict):
        return "is not a journal. Give another path"
    if changed := [part for part, value in expected["problem"].items() if found["problem"].get(part) != value]:
        return f"belongs to another problem: it differs in its {' and '.join(changed)}. Give another path"
    return None


def entry(x: Vector, outcome: Outcome, constraints: int) -> dict[str, Any]:
    f: Any = None
    c = None
    if outcome.outputs is not None:
        values = outcome.outputs.tolist()
        count = len(values) - constraints
        f, c = values[0] if count == 1 else values[:count], values[count:]
    return {"x": x.tolist(), "f": f, "c": c, "failure": outcome.failure, "calls": outcome.calls}


def read_entry(line: Any, problem: Problem) -> tuple[Vector, Outcome]:
    """Raises ValueError, TypeError or KeyError for a line that is not an entry."""
    x = np.array(line["x"], dtype=float).reshape(problem.n) + 0.0
    calls = {name: int(count) for name, count in dict(line.get("calls") or {}).items()}
    if line["f"] is None:
        return x, Outcome(None, str(line["failure"]), None, calls)
    outputs = np.concatenate((line["f"], line["c"]), axis=None).astype(float)
    if len(line["c"]) != problem.m or len(outputs) == problem.m or not np.isfinite((*x, *outputs)).all():
        raise ValueError
    return x, Outcome(outputs, None, None, calls)


def _digest(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:32]
