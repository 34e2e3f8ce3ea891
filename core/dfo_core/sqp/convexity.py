"""A stand-in for the Hessian of the Lagrangian that gives a step's programme one minimum.

At a strict optimum the Hessian is positive only along the active rows. So it is first changed across those, which
changes no step that keeps them active, and keeps Newton's pace. Only what is still negative then is reflected.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy

from dfo_core.arrays import Mask, Matrix, Vector

_PENALTIES = (1e-2, 1.0, 1e2, 1e4)  # on the active rows, in units of the largest curvature
_STRICT = 1e6  # the penalty that stands for an equality in the test of a sparse Hessian
_SHIFTS = 10.0 ** np.arange(-9, 3)  # of a sparse Hessian that is not positive along the active rows, in those units
_REFLECTED = 0.1  # the share of a negative curvature that comes back as positive
_LONG_ROW = 100  # entries; the square of a longer row would fill a sparse Hessian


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
    return _reflected(hessian)


def active_normals(gradients: Matrix, multipliers: Vector, count: int) -> Matrix:
    """Of the active constraints, and of the ridges between the active ones among the first `count` planes."""
    active = multipliers != 0
    normals = gradients[count:][active[count:]]
    if count == 1:
        return normals
    pieces = gradients[:count][active[:count]]
    return np.concatenate((normals, pieces[1:] - pieces[:1]))


def penalised(hessian: Any, active: Any, equal: Mask) -> tuple[Any, Vector]:
    """With multiples of the squares of the `active` rows, which keep it sparse; and those multiples."""
    if isinstance(hessian, np.ndarray):
        return _dense(hessian, active)
    return _sparse(hessian, active, equal)


def _dense(hessian: Matrix, active: Matrix) -> tuple[Matrix, Vector]:
    size, squares = np.abs(hessian).max(), active.T @ active
    for penalty in (0.0, *_PENALTIES) if len(active) else (0.0,):
        candidate = hessian + penalty * size * squares
        if not scipy.linalg.lapack.dpotrf(candidate)[1]:
            return candidate, np.full(len(active), penalty * size)
    weight = _PENALTIES[-2] * size
    return _reflected(hessian + weight * squares), np.full(len(active), weight)


def _reflected(hessian: Matrix) -> Matrix:
    """Only the negative part is rebuilt from eigenvectors, so that small positive curvatures keep their digits."""
    values, vectors, _ = scipy.linalg.lapack.dsyevd(hessian)
    raised = np.maximum(-(1 + _REFLECTED) * values, 0.0) + len(values) * np.finfo(float).eps * np.abs(values).max()
    return hessian + (vectors * raised) @ vectors.T


def _sparse(hessian: Any, active: Any, equal: Mask) -> tuple[Any, Vector]:
    """Equalities count only in the test. An interior-point method needs no curvature across them, as in Ipopt, and
    their squares would cost it its accuracy."""
    weights = np.zeros(len(equal))
    if _is_positive(hessian):
        return hessian, weights
    size, short = abs(hessian).max(), np.diff(active.indptr) <= _LONG_ROW
    across = _STRICT * size * (active[short & equal].T @ active[short & equal])
    if _is_positive(hessian + across):
        return hessian, weights
    held = short & ~equal
    weights[held] = size
    hessian = hessian + size * (active[held].T @ active[held])
    if held.any() and _is_positive(hessian + across):
        return hessian, weights
    identity = size * scipy.sparse.eye_array(hessian.shape[0])
    low, high = -1, len(_SHIFTS) - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if _is_positive(hessian + across + _SHIFTS[middle] * identity) else (middle, high)
    return hessian + _SHIFTS[high] * identity, weights


def _is_positive(matrix: Any) -> bool:
    if (matrix.diagonal() <= 0).any():
        return False
    try:  # without pivoting, the diagonal of U is that of a Cholesky factor, squared
        options = {"SymmetricMode": True}
        factors = scipy.sparse.linalg.splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
    except RuntimeError:
        return False
    return bool((factors.perm_r == factors.perm_c).all() and (factors.U.diagonal() > 0).all())
