"""Keeps Python callbacks alive for as long as a CasADi graph uses them, which the graph itself does not."""

from __future__ import annotations

import gc
import threading
from typing import Any

import casadi as ca

_kept: dict[int, tuple[ca.WeakRef, Any]] = {}
_lock = threading.Lock()


def keep_alive(wrapper: ca.Function, callback: Any) -> None:
    """`callback` must not refer to `wrapper`, or neither would ever go."""
    with _lock:
        for key in [key for key, (reference, _) in _kept.items() if not reference.alive()]:
            del _kept[key]
        _kept[hash(wrapper)] = ca.WeakRef(wrapper), callback


def callback_inside(wrapper: ca.Function) -> Any:
    """Our callback behind a function of ours, else None."""
    reference, callback = _kept.get(hash(wrapper), (None, None))
    return callback if reference is not None and reference.alive() else None


def python_callbacks(function: ca.Function) -> list[ca.Callback]:
    """The live objects behind the Callbacks that a function is or calls."""
    wanted = {hash(f) for f in (function, *function.find_functions()) if f.class_name() == "CallbackInternal"}
    if not wanted:
        return []
    candidates = (each for each in gc.get_objects() if issubclass(type(each), ca.Callback) and hasattr(each, "this"))
    return [callback for callback in candidates if not callback.is_null() and hash(callback) in wanted]
