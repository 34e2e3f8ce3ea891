"""Hessians: their updates, and their convex stand-ins for the subproblem."""

from __future__ import annotations

import numpy as np
import scipy

from dfo_core.arrays import Matrix, Vector

_REFLECTED = 0.1  # the share of a negative curvature that comes back as positive
_LEAST_SEEN = 0.2  # Powell's share of the expected curvature, below which an update is damped
_SAFE_COSINE = 0.1  # between a step and its miss; below that, an update of rank one blows up


def is_convex(hessian: Matrix) -> bool:
    return not scipy.linalg.lapack.dpotrf(hessian)[1] or not hessian.any()


def convexified(hessian: Matrix, normals: Matrix) -> Matrix:
    """A positive semidefinite matrix that equals `hessian` along the active constraints, if that is convex there."""
    if len(normals):
        gram = normals @ normals.T
        gram.flat[:: len(gram) + 1] = gram.diagonal() * (1 + 1e-8) + 1e-200  # the normals may be dependent
        across = normals.T @ scipy.linalg.lapack.dgesv(gram, normals)[2]
        mixed = across @ hessian
        mixed -= mixed @ across
        hessian = hessian - mixed - mixed.T
    values, vectors, _ = scipy.linalg.lapack.dsyevd(hessian)
    return (vectors * np.maximum(values, -_REFLECTED * values)) @ vectors.T


def active_normals(gradients: Matrix, multipliers: Vector, count: int) -> Matrix:
    """Of the active constraints, and of the ridges between the active ones among the first `count` planes."""
    active = multipliers != 0
    normals = gradients[count:][active[count:]]
    if count == 1:
        return normals
    pieces = gradients[:count][active[:count]]
    return np.concatenate((normals, pieces[1:] - pieces[:1]))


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
