"""A process-wide setting that nested and threaded solves share."""

from __future__ import annotations

import threading
from collections.abc import Callable


class ProcessWide:
    """A context manager: the first to enter applies the setting, and the last to leave restores it."""

    def __init__(self, apply: Callable[[], Callable[[], object]]) -> None:
        """`apply` makes the change and returns the function that undoes it."""
        self._apply = apply
        self._restore: Callable[[], object] = tuple
        self._lock = threading.RLock()
        self._users = 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._restore = self._apply()
            self._users += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._restore()
