"""Calls a CasADi function through its buffers, which skips the conversions of a plain call."""

from __future__ import annotations

import threading
from typing import Any

import casadi as ca
import numpy as np

from dfo_core.adapter import Vector


class Buffered(threading.local):
    """Each thread has buffers of its own. Inputs and outputs are the nonzeros, end to end."""

    def __init__(self, function: ca.Function) -> None:
        self._name = function.name()
        self._buffer, self._trigger = function.buffer()
        self.inputs = _attached(self._buffer.set_arg, [function.nnz_in(k) for k in range(function.n_in())])
        self._outputs = _attached(self._buffer.set_res, [function.nnz_out(k) for k in range(function.n_out())])

    def __call__(self) -> Vector:
        """Evaluate at `inputs`."""
        self._trigger()
        if self._buffer.ret():  # the outputs still hold the previous point's values
            raise RuntimeError(f"The CasADi function {self._name} reported a failure.")
        return self._outputs.copy()


def _attached(attach: Any, sizes: list[int]) -> Vector:
    whole = np.zeros(sum(sizes))
    for k, part in enumerate(np.split(whole, np.cumsum(sizes)[:-1]) if sizes else ()):
        attach(k, part.data)
    return whole
