"""CasADi functions that cannot be seen into, such as integrators and the user's Callbacks, as simulators."""

from __future__ import annotations

import io
import sys
import threading
from collections.abc import Callable
from typing import Any, TextIO

import casadi as ca

from casadi_dfo._buffers import Buffered
from casadi_dfo._lifetime import python_callbacks
from dfo_core.adapter import ProcessWide, TransportError, Vector


class _Diversion(threading.local):
    into: io.StringIO | None = None


_diversion = _Diversion()


class _Stderr:
    """Stands in for sys.stderr, and diverts only the threads that ask for it."""

    def __init__(self, original: TextIO) -> None:
        self._original = original

    def write(self, text: str) -> int:
        return (_diversion.into or self._original).write(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._original, name)


def _replace_stderr() -> Callable[[], None]:
    original = sys.stderr
    sys.stderr = _Stderr(original)
    return lambda: setattr(sys, "stderr", original)


_stderr = ProcessWide(_replace_stderr)


class Foreign:
    """Calls a function quietly: one failure of an integrator can write thousands of lines."""

    def __init__(self, function: ca.Function) -> None:
        self._function = function
        self._callbacks = python_callbacks(function)  # held, so that they outlive the user's own references
        self._buffered = Buffered(function)

    def __call__(self, arguments: tuple[float, ...]) -> Vector:
        outer, _diversion.into = _diversion.into, (written := io.StringIO())
        try:
            with _stderr:
                outputs = self._buffered(arguments)
        except RuntimeError as error:
            if str(error).rstrip().endswith("KeyboardInterrupt"):
                raise KeyboardInterrupt from None
            if lines := written.getvalue().splitlines()[:12]:
                error.add_note("\n".join(("CasADi wrote:", *lines)))
            raise
        finally:
            _diversion.into = outer
        if self._callbacks:  # what the user's own code printed
            sys.stderr.write(written.getvalue())
        return outputs

    def __reduce__(self) -> tuple[Any, ...]:
        if not self._callbacks:
            return Foreign, (self._function,)
        callback = self._callbacks[0]
        if self._function.class_name() != "CallbackInternal":
            raise TransportError(
                f"The Callback or black_box inside the CasADi function {self._function.name()!r} cannot be sent to a "
                "worker process. Call it from the model's own formulas: outside integrators and rootfinders, and in a "
                "model without assertions or short-circuit branches. Or use a ThreadPoolExecutor as executor."
            )
        state = {name: value for name, value in vars(callback).items() if name != "this"}
        return _rebuilt_callback, (type(callback), callback.name(), state)


def _rebuilt_callback(kind: Any, name: str, state: dict[str, Any]) -> Foreign:
    """CasADi cannot pickle a Callback, but its class and attributes are all that it consists of."""
    callback = kind.__new__(kind)
    ca.Callback.__init__(callback)
    vars(callback).update(state)
    callback.construct(name, {})
    return Foreign(callback)
