"""The prior of a Gaussian process: a quadratic, plus a smooth remainder that is correlated over some length.

The quadratic lets many points far apart pin down one minimum. The remainder says how far that may be trusted.
"""

from __future__ import annotations

import math

import numpy as np

from dfo_core.arrays import Matrix, Vector

# The logarithms of: the remainder's size and length, and the sizes of the gradients, of a general Hessian and of a
# round bowl. Each has a normal prior, in units in which the points and their values have a scatter of one.
_PRIOR_MEANS = np.array([-0.5, 0.3, 0.0, -1.0, 0.0])
_PRIOR_DEVIATIONS = np.array([1.8, 0.8, 1.0, 2.0, 1.5])
_STRETCH_DEVIATION, _SHEAR_DEVIATION = 0.7, 0.2
_MOST_SHEARED = 12  # variables; with more, there are too few points to learn a full metric
_CONSTANT = 10.0  # the variance of the constant term


def prior(n: int) -> tuple[Vector, Vector]:
    """The means and deviations of the parameters: five sizes, a stretch per variable, and a shear per pair."""
    shears = n * n if n <= _MOST_SHEARED else 0
    means = np.concatenate((_PRIOR_MEANS, np.zeros(n + shears)))
    return means, np.concatenate((_PRIOR_DEVIATIONS, np.full(n, _STRETCH_DEVIATION), np.full(shears, _SHEAR_DEVIATION)))


class Kernel:
    """Its methods take points in the learnt metric: `u @ metric`."""

    def __init__(self, parameters: Vector, n: int) -> None:
        self._remainder, length, self._linear, self._quadratic, self._bowl = np.exp(2 * parameters[:5]).tolist()
        self._decay = math.sqrt(5 / length)
        self._stretch = np.exp(parameters[5 : 5 + n]) / math.sqrt(n)
        self._sheared = len(parameters) > 5 + n
        self.metric = np.diag(self._stretch)
        if self._sheared:
            self.metric += self._stretch[:, None] * parameters[5 + n :].reshape(n, n)

    def between(self, a: Matrix, b: Matrix) -> Matrix:
        """The covariances. The remainder is Matérn's, of order 5/2. It keeps the terms for the derivatives."""
        self._dots = dots = a @ b.T
        self._squares, others = np.vecdot(a, a), np.vecdot(b, b)
        self._r = r = self._decay * np.sqrt(np.maximum(self._squares[:, None] + others - 2 * dots, 0.0))
        fading = self._remainder * np.exp(-r)
        self._pull = fading * (1 + r)  # times -decay² / 3, the derivative by half the squared distance
        self._smooth = self._pull + fading * r * r / 3
        bowl = np.outer(self._bowl * self._squares, others)
        return self._smooth + (self._linear + self._quadratic * dots) * dots + bowl + _CONSTANT

    def gradients(self, point: Vector, sites: Matrix) -> tuple[Vector, Matrix]:
        """The covariances of one point with the sites, and their gradients by that point."""
        values = self.between(point[None], sites)[0]
        pull = self._pull[0] * self._decay**2 / 3
        towards_sites = pull + self._linear + 2 * self._quadratic * self._dots[0]
        outwards = 2 * self._bowl * np.vecdot(sites, sites) - pull
        return values, towards_sites[:, None] * sites + outwards[:, None] * point

    def gradient(self, weights: Matrix, u: Matrix, v: Matrix) -> Vector:
        """Of Σ weights · between(v, v) by the parameters, where v = u @ metric. It follows that call."""
        dots, squares, pulled, along = self._dots, self._squares, weights * self._pull, weights * self._dots
        bowl = self._bowl * (weights @ squares)
        sizes = [
            2 * np.vdot(weights, self._smooth),
            np.vdot(pulled * self._r, self._r) / 3,
            2 * self._linear * along.sum(),
            2 * self._quadratic * np.vdot(along, dots),
            2 * bowl @ squares,
        ]
        pulled *= self._decay**2 / 3
        towards_others = pulled + self._linear * weights + 2 * self._quadratic * along
        by_metric = 2 * u.T @ (towards_others @ v + (2 * bowl - pulled.sum(axis=1))[:, None] * v)
        by_shear = (self._stretch[:, None] * by_metric).ravel() if self._sheared else []
        return np.concatenate((sizes, np.vecdot(by_metric, self.metric), by_shear))
