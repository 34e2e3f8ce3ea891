"""Counts the runs of named black boxes during one evaluation."""

from __future__ import annotations

from contextvars import ContextVar

current_tally: ContextVar[dict[str, int] | None] = ContextVar("current_tally", default=None)


def count_call(name: str) -> None:
    """Note one run of the black box `name`, for `Result.calls`."""
    tally = current_tally.get()
    if tally is not None:
        tally[name] = tally.get(name, 0) + 1
