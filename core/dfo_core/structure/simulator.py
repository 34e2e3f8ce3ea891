"""A user's black box inside a formula: run only for arguments that are new, and counted."""

from __future__ import annotations

import math
import numbers
from collections import OrderedDict
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

from dfo_core.evaluation.outcome import OutputError, count_call, real_values

_NUMBERS_KEPT = 2_000_000


class Memory:
    """What the black boxes of one solve have returned or raised. The oldest calls go when it is full."""

    def __init__(self) -> None:
        self.calls: OrderedDict[tuple[Simulator, tuple[Any, ...]], Any] = OrderedDict()
        self._size = 0

    def __reduce__(self) -> tuple[Any, ...]:
        return Memory, ()

    def keep(self, simulator: Simulator, arguments: tuple[Any, ...], answer: Any) -> None:
        self.calls[simulator, arguments] = answer
        self._size += 10 + len(arguments) + simulator.outputs
        while self._size > _NUMBERS_KEPT and self.calls:
            (oldest, its_arguments), _ = self.calls.popitem(last=False)
            self._size -= 10 + len(its_arguments) + oldest.outputs


current_memory: ContextVar[Memory | None] = ContextVar("current_memory", default=None)


class Simulator:
    """`function` takes the tuple of arguments and returns `outputs` numbers."""

    def __init__(self, name: str, function: Callable[[tuple[Any, ...]], Any], outputs: int = 1) -> None:
        self.name, self.function, self.outputs = name, function, outputs
        self.identity = name  # all that a journal knows of it

    def __call__(self, arguments: tuple[Any, ...]) -> list[float]:
        """During a solve, a value that is not a real number raises: max or a comparison could hide it."""
        memory = current_memory.get()
        if memory is None:
            return self._run(arguments) or [math.nan] * self.outputs
        answer = memory.calls.get((self, arguments))
        if answer is None:
            count_call(self.name)
            try:
                answer = self._run(arguments)
                if answer is None:
                    raise FloatingPointError(
                        f"The black box {self.name} returned NaN, infinity, a complex value or None."
                    )
            except Exception as error:
                memory.keep(self, arguments, error)
                raise
            memory.keep(self, arguments, answer)
        if isinstance(answer, Exception):
            raise answer.with_traceback(None)
        return answer

    def _run(self, arguments: tuple[Any, ...]) -> list[float] | None:
        values = real_values(self.function(arguments), source=f"The black box {self.name}")
        if values is not None and len(values) != self.outputs:
            raise OutputError(
                f"The black box {self.name} returned {len(values)} value(s), but is declared with {self.outputs}. "
                "Return that many, or change the declaration."
            )
        return None if values is None else values.tolist()


def checked_count(count: Any, argument: str) -> int:
    """The number of a black box's inputs or outputs."""
    if not isinstance(count, numbers.Integral) or count < 1:
        raise ValueError(f"{argument} cannot be {count!r}. Give a whole number, at least 1.")
    return int(count)
