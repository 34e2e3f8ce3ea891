"""Calls a CasADi function through its buffers, which skips the conversions of a plain call."""

from __future__ import annotations

import threading
from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from dfo_core.adapter import Vector


class Buffered(threading.local):
    """Each thread has buffers of its own. Inputs and outputs are the nonzeros, end to end."""

    def __init__(self, function: ca.Function, can_fail: bool = True) -> None:
        """Asking whether it failed takes as long as a small function does, and plain arithmetic never fails."""
        buffer, trigger = function.buffer()
        inputs = _attached(buffer.set_arg, [function.nnz_in(k) for k in range(function.n_in())])
        outputs = _attached(buffer.set_res, [function.nnz_out(k) for k in range(function.n_out())])
        self._parts = function, buffer, trigger, inputs, outputs, can_fail  # together: a look-up per thread is slow

    def __call__(self, arguments: Sequence[float] | Vector) -> Vector:
        function, buffer, trigger, inputs, outputs, can_fail = self._parts
        inputs[:] = arguments
        trigger()
        if can_fail and buffer.ret():  # the outputs still hold the previous point's values
            raise RuntimeError(f"The CasADi function {function.name()} reported a failure.")
        return outputs.copy()


def _attached(attach: Any, sizes: list[int]) -> Vector:
    whole = np.zeros(sum(sizes))
    for k, part in enumerate(np.split(whole, np.cumsum(sizes)[:-1]) if sizes else ()):
        attach(k, part.data)
    return whole
