"""Slopes and curvature by central differences, along directions that suit the curvature.

In a narrow valley, the error of a difference across it swamps the gradient along it. So each measurement takes its
directions from the eigenvectors of the one before, with arms along which f changes about equally.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np
import scipy

from dfo_core.arrays import Matrix, Vector
from dfo_core.reduction.oracle import Oracle, Point
from dfo_core.sqp.scaled import Scaled
from dfo_core.sqp.subproblem import lengths_of

_FIRST_ARM = 1e-5  # about the cube root of the rounding error, which is best for a central difference
_SHORTEST_ARM, _LONGEST_ARM = 1e-8, 1e-4  # below, the rounding of x shows; beyond, the third derivative does
_RISE = 1e-7  # of |f| along an arm: far above rounding, and still where f is quadratic
_LONG_RISE = 5e-4  # of |f|; beyond it, third derivatives do more harm than any noise that goes unnoticed
_INDEFINITE = 0.01  # of the largest curvature; off the floor of a curved valley, a negative one is far weaker
_LONGER = 10.0  # each such step lifts the rise by two digits
_LONGEST_NOISY_ARM, _ABOVE_NOISE = 0.05, 100.0  # under noise: in units, and the rise in errors of f


class Arms(NamedTuple):
    """Of the differences, in units; and the least by which f is to rise along each."""

    first: float = _FIRST_ARM
    longest: float = _LONGEST_ARM
    least_rise: float = 0.0

    @classmethod
    def under_noise(cls, width: float, error: float) -> Arms:
        """From the `width` of a stencil, and the `error` of f."""
        return cls(min(width ** (2 / 3), _LONGEST_NOISY_ARM), _LONGEST_NOISY_ARM, _ABOVE_NOISE * error)

    def longer(self, f: float) -> Arms | None:
        """For a noise that no estimate has found. None where they are long already."""
        first, rise = min(_LONGER * self.first, _LONGEST_NOISY_ARM), max(self.least_rise, _RISE * abs(f))
        return Arms(first, _LONGEST_NOISY_ARM, _LONGER**2 * rise) if 0 < rise < _LONG_RISE * abs(f) else None


class Curvature(NamedTuple):
    """The eigenvectors, as columns, and the eigenvalues of the Lagrangian's Hessian along the active constraints."""

    directions: Matrix
    values: Vector
    gradients: Matrix  # of every output along the directions

    @property
    def is_indefinite(self) -> bool:
        return bool(self.values.min(initial=0.0) < -_INDEFINITE * np.abs(self.values).max(initial=0.0))

    @property
    def is_blank(self) -> bool:
        """As on one stair of a rounded output."""
        return len(self.values) > 0 and not self.values.any()


def free_directions(normals: Matrix) -> Matrix:
    """An orthonormal basis, as columns, of what is orthogonal to the normals."""
    lengths = lengths_of(normals)
    normals = normals[lengths > 0] / lengths[lengths > 0, None]
    return scipy.linalg.null_space(normals, rcond=1e-7) if len(normals) else np.eye(normals.shape[1])


def measure(
    oracle: Oracle,
    scaled: Scaled,
    centre: Point,
    basis: Matrix,
    multipliers: Vector,
    earlier: Curvature | None,
    arms_for: Arms,
) -> Curvature | None:
    """It costs k (k + 3) / 2 evaluations for a basis of k columns. None means that one of them has failed."""
    space, size = oracle.space, basis.shape[1]
    if not size:
        return Curvature(basis, np.zeros(0), np.zeros((len(centre.outputs), 0)))
    arms = np.full(size, arms_for.first)
    if earlier is not None:
        overlap = basis.T @ earlier.directions
        expected, turn = np.linalg.eigh((overlap * np.abs(earlier.values)) @ overlap.T)
        arms = np.sqrt(max(_RISE * abs(centre.f), arms_for.least_rise) / np.maximum(expected, np.finfo(float).tiny))
        basis, arms = basis @ turn, np.clip(arms, _SHORTEST_ARM, arms_for.longest)
    axes = np.where(np.abs(basis.T) < 1e-12, 0.0, basis.T) * scaled.scale  # rounding must not point an arm into a bound
    room = [min(space.room(centre.z, axis), space.room(centre.z, -axis)) for axis in axes]
    arms = np.minimum(arms, 0.5 * np.array(room))  # so that the sum of two arms is inside too
    steps, pairs = axes * arms[:, None], list(itertools.combinations(range(size), 2))
    points = oracle.many([centre.z + step for step in (*steps, *-steps, *(steps[i] + steps[j] for i, j in pairs))])
    if not arms.all() or any(point.failed for point in points):
        return None
    changes = np.array([point.outputs for point in points]) - centre.outputs
    rises = changes @ multipliers
    second = np.diag(rises[:size] + rises[size : 2 * size])
    for (i, j), rise in zip(pairs, rises[2 * size :], strict=True):
        second[i, j] = second[j, i] = rise - rises[i] - rises[j]
    hessian, gradients = second / np.outer(arms, arms), (changes[:size] - changes[size : 2 * size]).T / (2 * arms)
    if not np.isfinite(hessian).all():
        return None
    values, turn = np.linalg.eigh(hessian)
    return Curvature(basis @ turn, values, gradients @ turn)
