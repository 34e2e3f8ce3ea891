"""Matrices that are dense for a small model, where SciPy's sparse ones would spend their time on bookkeeping."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy

from dfo_core.arrays import Matrix

_MOST_DENSE = 200  # rows or columns


class Matrices(NamedTuple):
    dense: bool

    @classmethod
    def for_size(cls, size: int) -> Matrices:
        return cls(size <= _MOST_DENSE)

    def of_entries(self, entries: Any, rows: Any, columns: Any, shape: tuple[int, int]) -> Any:
        """Entries at the same place add up."""
        entries = np.broadcast_to(entries, len(rows)).astype(float)
        if self.dense:
            return np.bincount(rows * shape[1] + columns, entries, shape[0] * shape[1]).astype(float).reshape(shape)
        return scipy.sparse.csr_array((entries, (rows, columns)), shape)

    def of_sparse(self, matrix: Any) -> Any:
        return matrix.toarray() if self.dense else matrix

    def identity(self, size: int) -> Any:
        return np.eye(size) if self.dense else scipy.sparse.eye_array(size, format="csr")


def as_array(matrix: Any) -> Matrix:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def entries_of(matrix: Any) -> Any:
    """All that are not known to be zero."""
    return matrix if isinstance(matrix, np.ndarray) else matrix.data
