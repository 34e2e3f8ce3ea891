"""Quasi-Newton updates of a Hessian."""

from __future__ import annotations

import numpy as np

from dfo_core.arrays import Matrix, Vector

_LEAST_SEEN = 0.2  # Powell's share of the expected curvature, below which an update is damped
_SAFE_COSINE = 0.1  # between a step and its miss; below that, an update of rank one blows up


def bfgs(hessian: Matrix, step: Vector, change: Vector) -> Matrix:
    """Powell's damped update, which stays positive definite."""
    pushed = hessian @ step
    expected, seen = step @ pushed, step @ change
    if not expected > 0:
        return hessian
    if seen < _LEAST_SEEN * expected:
        share = (1 - _LEAST_SEEN) * expected / (expected - seen)
        change, seen = share * change + (1 - share) * pushed, _LEAST_SEEN * expected
    return hessian + np.outer(change, change / seen) - np.outer(pushed, pushed / expected)


def secant(hessian: Matrix, step: Vector, change: Vector) -> Matrix:
    """A symmetric update that may be indefinite: of rank one where that is safe, else the least change."""
    miss = change - hessian @ step
    along, length = miss @ step, step @ step
    if along * along > _SAFE_COSINE**2 * length * (miss @ miss):
        return hessian + np.outer(miss, miss / along)
    half = np.outer(miss - 0.5 * along / length * step, step / length)
    return hessian + half + half.T
