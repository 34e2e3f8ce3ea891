"""Quadratics that pass between the points, not through them: the trend under ripples and steps."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy

from dfo_core import clock
from dfo_core.arrays import Matrix, Vector

_RANGES = np.geomspace(
    0.003, 3.0, 10
)  # in scales: the distances at which a quadratic's own error may equal the scatter
_RIDGE = 1e-12  # keeps a fit defined where the points lie in a plane


def terms_of(n: int) -> int:
    return (n + 1) * (n + 2) // 2


class _Fit(NamedTuple):
    coefficients: Matrix  # one column per output
    root: Matrix  # of their covariance, for a scatter of one
    scatter: Vector
    surprise: Vector  # minus twice the restricted log-likelihood


class Trend:
    """Weighted least squares. A point's error has the variance s² (1 + (distance / range)⁶).

    Each output gets the scatter s and the range that are most likely. So an exact constraint is fitted closely through
    the nearest points, and a rough objective widely through all.
    """

    def __init__(self, offsets: Matrix, outputs: Matrix) -> None:
        self._n = offsets.shape[1]
        self._upper = np.triu_indices(self._n)
        terms, squares = self._terms(offsets), np.vecdot(offsets, offsets)
        fits = [_fit(terms, outputs, 1 + (squares / reach**2) ** 3) for reach in _RANGES]
        likeliest = np.argmin([fit.surprise for fit in fits], axis=0)
        self.ranges = _RANGES[likeliest]
        self._roots = [fits[k].root * fits[k].scatter[output] for output, k in enumerate(likeliest)]
        self.scatter = np.array([fits[k].scatter[output] for output, k in enumerate(likeliest)])
        self.coefficients = np.array([fits[k].coefficients[:, output] for output, k in enumerate(likeliest)])

    def drawn(self, count: int, spread: float, random: np.random.Generator) -> Matrix:
        """Coefficients whose first `count` rows are a draw from the posterior, `spread` times as wide."""
        coefficients = self.coefficients.copy()
        for k in range(count):
            coefficients[k] += spread * self._roots[k] @ random.normal(size=coefficients.shape[1])
        return coefficients

    def errors(self, d: Vector) -> Vector:
        """The standard error of each output at the step, as it would be evaluated."""
        (terms,) = self._terms(d[None])
        own = self.scatter**2 * (1 + (d @ d / self.ranges**2) ** 3)
        return np.sqrt(own + [np.sum((terms @ root) ** 2) for root in self._roots])

    def expansion(self, coefficients: Matrix, d: Vector) -> tuple[Vector, Matrix, Matrix]:
        """The values, gradients and Hessians at the step."""
        n = self._n
        hessians = np.zeros((len(coefficients), n, n))
        hessians[:, *self._upper] = coefficients[:, n + 1 :]
        hessians += hessians.transpose(0, 2, 1)
        return coefficients @ self._terms(d[None])[0], coefficients[:, 1 : n + 1] + hessians @ d, hessians

    def _terms(self, d: Matrix) -> Matrix:
        return np.concatenate((np.ones((len(d), 1)), d, d[:, self._upper[0]] * d[:, self._upper[1]]), axis=1)


def _fit(terms: Matrix, outputs: Matrix, variances: Vector) -> _Fit:
    clock.check()
    weights, size = variances[:, None] ** -0.5, terms.shape[1]
    level = outputs[variances.argmin()]
    weighted, values = terms * weights, (outputs - level) * weights
    lengths = np.linalg.norm(weighted, axis=0) + 1e-30
    q, r = np.linalg.qr(np.vstack((weighted, np.diag(_RIDGE**0.5 * lengths))))
    root = scipy.linalg.solve_triangular(r, np.eye(size))
    coefficients = root @ (q[: len(terms)].T @ values)
    freedom = len(terms) - size
    scatter = np.sqrt(np.sum((values - weighted @ coefficients) ** 2, axis=0) / freedom) + 1e-150
    coefficients[0] += level
    surprise = 2 * freedom * np.log(scatter) + np.log(variances).sum() + 2 * np.log(np.abs(r.diagonal())).sum()
    return _Fit(coefficients, root, scatter, surprise)
