"""One BLAS thread for our own algebra, whose matrices are too small to gain from more and lose much by them."""

from __future__ import annotations

import functools
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import threadpoolctl

from dfo_core.process_wide import ProcessWide

_TOO_SMALL_FOR_THREADS = 6  # variables; BLAS keeps such matrices on one thread by itself


@functools.cache
def _libraries() -> list[Any]:
    return threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers


def _limit() -> Callable[[], None]:
    threaded = [(library, count) for library in _libraries() if (count := library.get_num_threads() or 1) > 1]
    for library, _ in threaded:
        library.set_num_threads(1)

    def restore() -> None:
        for library, count in threaded:
            library.set_num_threads(count)

    return restore


_limited = ProcessWide(_limit)
_UNCHANGED = nullcontext()


def one_thread(variables: int) -> AbstractContextManager[None]:
    """Never around user code, which may want all its threads."""
    return _limited if variables > _TOO_SMALL_FOR_THREADS else _UNCHANGED
