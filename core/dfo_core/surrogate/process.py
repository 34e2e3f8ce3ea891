"""Regression through many points by a Gaussian process (Rasmussen and Williams, 2006).

Values far from a reference are compressed, so that a steep wall does not spoil the fit in the valley. How much they
are compressed, the noise, and the kernel's parameters are those of the highest posterior density.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy

from dfo_core import clock
from dfo_core.arrays import Matrix, Vector
from dfo_core.surrogate.kernel import Kernel, prior

# The logarithms of: the value at which compression sets in; the deviation of one draw at the reference, and its growth
# with the distance from it; and the same two for a roughness that repeating a point does not remove.
_PRIOR_MEANS = np.array([1.5, -2.0, -3.0, -6.0, -5.0])
_PRIOR_DEVIATIONS = np.array([2.0, 3.0, 1.5, 3.0, 2.0])
_OWN = len(_PRIOR_MEANS)
_FARTHEST = 4.0  # deviations of its prior by which a parameter may leave its usual value
_LINEAR_DRAWS = 3.0  # compression spares this many deviations of a draw, or it would bias the mean
# Each parameter has its own step, which grows while its gradient keeps its sign: Rprop (Blum and Riedmiller, 2013).
_FASTER, _SLOWER = 1.3, 0.5
_SHORTEST_STEP, _FIRST_STEP, _LONGEST_STEP = 0.02, 0.1, 0.3  # in deviations of the prior
_LOWEST_KNEE = -3.0  # below it the likelihood grows without limit, as it makes a spike of the reference
_LOUDEST = 3.0  # the means scatter by one, noise included, so the deviation of a typical one cannot be far above that
_JITTER = 1e-12  # of each variance, so that the Cholesky factor exists


class Data(NamedTuple):
    """One row per site. `means` has a column per output; the outputs share one kernel."""

    u: Matrix  # about the point of interest, with a scatter of about one
    means: Matrix
    reference: Vector  # the values near which the fit matters most
    counts: Vector | None = None  # of the draws; None where the outputs are not random
    squares: Matrix | None = None  # the sums of the draws' squared distances from their mean


class Process:
    def __init__(self, n: int) -> None:
        means, deviations = prior(n)
        self._means, self._deviations = (
            np.concatenate((_PRIOR_MEANS, means)),
            np.concatenate((_PRIOR_DEVIATIONS, deviations)),
        )
        self._parameters = self._means.copy()
        self._steps, self._signs = _FIRST_STEP * self._deviations, np.zeros(len(self._deviations))
        self._scale: Vector = np.zeros(0)

    def fit(self, data: Data, effort: int) -> None:
        """`effort` is the number of steps by which the parameters of the previous fit are improved."""
        clock.check()
        self._data, offsets = data, data.means - data.reference
        self._rescale(_typical(offsets))
        self._t = offsets / self._scale
        self._level = np.sqrt((self._t**2).mean(axis=1))
        if data.counts is not None:  # weights that followed the draws themselves would favour the lucky ones
            self._condition(self._parameters)
            smoothed = self._expanded(self._w - self._errors[:, None] * self._weights)
            self._level = np.minimum(np.sqrt((smoothed**2).mean(axis=1)), 2 * self._level + 1)
        if effort:
            self._tune(effort)
        self._condition(self._parameters)

    @property
    def metric(self) -> Matrix:
        """Steps `u` for which `u @ metric` has one length change the outputs alike."""
        return self._kernel.metric

    def predict(self, u: Matrix) -> Matrix:
        compressed = self._kernel.between(u @ self.metric, self._v) @ self._weights
        return self._data.reference + self._scale * self._expanded(compressed)

    def tangents(self, u: Vector) -> tuple[Vector, Matrix]:
        """The outputs at one point, and a row of gradients for each."""
        covariances, gradients = self._kernel.gradients(u @ self.metric, self._v)
        t = self._expanded(covariances @ self._weights)
        sensitivities = self._scale * np.hypot(1.0, t / self._knee)
        return self._data.reference + self._scale * t, sensitivities[:, None] * (
            self._weights.T @ gradients @ self.metric.T
        )

    def covariance(self, u: Matrix) -> Matrix:
        """Of the compressed outputs between these points. `sensitivities` turns its deviations into the outputs'."""
        v = u @ self.metric
        known = scipy.linalg.lapack.dtrtrs(self._factor, self._kernel.between(self._v, v), lower=True)[0]
        return self._kernel.between(v, v) - known.T @ known

    def standard_errors(self, u: Matrix) -> Vector:
        """Of the compressed outputs."""
        return np.sqrt(np.maximum(self.covariance(u).diagonal(), 0.0))

    def sensitivities(self, values: Matrix) -> Matrix:
        """The change of each output per change of its compressed form, at these values."""
        return np.hypot(self._scale, (values - self._data.reference) / self._knee)

    def deviations(self, values: Matrix) -> Matrix:
        """Of one draw of each output, where the outputs have these values."""
        if self._data.counts is None:
            return np.zeros_like(values)
        at_reference, growth = np.exp(self._parameters[1:3])
        return at_reference * self._scale + growth * np.abs(values - self._data.reference)

    def errors(self, values: Matrix, draws: int) -> Vector:
        """The variance of the compressed mean of that many draws, for each row of values."""
        floor, growth = np.exp(2 * self._parameters[3:5])
        w = self._knee * np.arcsinh((values - self._data.reference) / (self._scale * self._knee))
        return ((self.deviations(values) / self.sensitivities(values)) ** 2 / draws + floor + growth * w * w).mean(
            axis=1
        )

    def _rescale(self, scale: Vector) -> None:
        """The noise stays what it was when the unit changes."""
        if len(self._scale) and self._data.counts is not None:
            self._parameters[1] += np.log(self._scale / scale).mean()
        self._scale = scale

    def _expanded(self, w: Matrix) -> Matrix:
        return self._knee * np.sinh(np.clip(w / self._knee, -50, 50))

    def _tune(self, effort: int) -> None:
        low, high = self._means - _FARTHEST * self._deviations, self._means + _FARTHEST * self._deviations
        low[0] = _LOWEST_KNEE
        if self._data.counts is not None:
            high[1] = math.log(_LOUDEST * math.sqrt(np.median(self._data.counts)))
            low[0] = max(low[0], min(self._parameters[1], high[1]) + math.log(_LINEAR_DRAWS))
        parameters, tried = np.clip(self._parameters, low, high), []
        for _ in range(effort + 1):
            value, gradient = self._surprise(parameters)
            tried.append((np.nan_to_num(value, nan=math.inf), parameters))
            signs = np.sign(np.nan_to_num(gradient))
            agreement = signs * self._signs
            factors = np.where(agreement > 0, _FASTER, np.where(agreement < 0, _SLOWER, 1.0))
            self._steps = np.clip(
                self._steps * factors, _SHORTEST_STEP * self._deviations, _LONGEST_STEP * self._deviations
            )
            self._signs = np.where(agreement < 0, 0.0, signs)
            parameters = np.clip(parameters - self._steps * self._signs, low, high)
        self._parameters = min(tried[1:], key=lambda trial: trial[0])[1]

    def _condition(self, parameters: Vector) -> None:
        data = self._data
        self._knee, at_reference, growth, floor, rough = np.exp(parameters[:_OWN]).tolist()
        self._w = self._knee * np.arcsinh(self._t / self._knee)
        self._deviation = at_reference + growth * self._level
        self._chance = np.zeros(len(self._w))
        if data.counts is not None:
            self._chance = self._deviation**2 / (1 + (self._level / self._knee) ** 2) / data.counts
        self._roughness = (rough * self._knee * np.arcsinh(self._level / self._knee)) ** 2
        self._kernel = Kernel(parameters[_OWN:], data.u.shape[1])
        self._v = data.u @ self.metric
        matrix = self._kernel.between(self._v, self._v)
        jitter, trouble = _JITTER * matrix.diagonal(), 1
        while trouble:
            self._errors = self._chance + floor**2 + self._roughness + jitter
            self._factor, trouble = scipy.linalg.lapack.dpotrf(matrix + np.diag(self._errors), lower=True)
            jitter = 100 * jitter
            clock.check()
        self._weights = scipy.linalg.lapack.dpotrs(self._factor, self._w, lower=True)[0]

    def _surprise(self, parameters: Vector) -> tuple[float, Vector]:
        """Minus the logarithm of the posterior density of the parameters, and its gradient."""
        self._condition(parameters)
        data, weights, columns = self._data, self._weights, self._w.shape[1]
        inverse = scipy.linalg.lapack.dpotri(self._factor, lower=True)[0]
        inverse += np.tril(inverse, -1).T
        by_matrix = 0.5 * (columns * inverse - weights @ weights.T)
        by_errors, bent = by_matrix.diagonal(), (self._t / self._knee) ** 2
        value = 0.5 * np.vdot(self._w, weights) + columns * np.log(self._factor.diagonal()).sum()
        value += 0.5 * np.log1p(bent).sum()  # the compression's Jacobian

        level = self._level / self._knee
        straight = level / (np.hypot(1.0, level) * np.arcsinh(level) + 1e-300)
        errors_by_knee = 2 * self._chance * level**2 / (1 + level**2) + 2 * self._roughness * (1 - straight)
        by_knee = np.vdot(weights, self._w - self._t / np.sqrt(1 + bent)) - (bent / (1 + bent)).sum()
        by_deviation = 2 * by_errors * self._chance  # by its logarithm, site by site
        if data.counts is not None and data.squares is not None:
            repeats = columns * (data.counts - 1)
            scatter = (data.squares / self._scale**2).sum(axis=1) / self._deviation**2
            value += repeats @ np.log(self._deviation) + 0.5 * scatter.sum()
            by_deviation += repeats - scatter
        share = math.exp(parameters[1]) / self._deviation
        own = [
            by_knee + by_errors @ errors_by_knee,
            by_deviation @ share,
            by_deviation @ (1 - share),
            2 * math.exp(2 * parameters[3]) * by_errors.sum(),
            2 * by_errors @ self._roughness,
        ]
        gradient = np.concatenate((own, self._kernel.gradient(by_matrix, data.u, self._v)))
        unusual = (parameters - self._means) / self._deviations
        return value + 0.5 * unusual @ unusual, gradient + unusual / self._deviations


def _typical(offsets: Matrix) -> Vector:
    """The median size in each column; the largest, or one, where that is zero."""
    sizes = np.abs(offsets)
    median, largest = np.median(sizes, axis=0), sizes.max(axis=0)
    return np.where(median > 1e-9 * largest, median, np.where(largest > 0, largest, 1.0))
