"""Remembers every point that was paid for, in bounded memory per point."""

from __future__ import annotations

from collections import deque
from hashlib import blake2b

import numpy as np

from dfo_core.arrays import Vector

CAPACITY = 256 * 2**20  # bytes of outputs


def key_of(x: Vector) -> bytes:
    return blake2b(x.tobytes(), digest_size=16).digest()


class Cache:
    """Outputs by the digest of their point.

    Past the capacity the oldest outputs go but their keys stay, so such a point reads as failed and is still not
    paid for again. No search loses by that: it holds its own iterate, and the evaluator holds the best point.
    """

    def __init__(self) -> None:
        self._outputs: dict[bytes, bytes] = {}
        self._oldest_first: deque[bytes] = deque()
        self._size = 0

    def __contains__(self, key: bytes) -> bool:
        return key in self._outputs

    def get(self, key: bytes) -> Vector | None:
        stored = self._outputs[key]
        return np.frombuffer(stored) if stored else None

    def put(self, key: bytes, outputs: Vector | None) -> None:
        self._outputs[key] = stored = b"" if outputs is None else outputs.tobytes()
        self._oldest_first.append(key)
        self._size += len(stored)
        while self._size > CAPACITY:
            oldest = self._oldest_first.popleft()
            self._size -= len(self._outputs[oldest])
            self._outputs[oldest] = b""
