"""Where to draw next: the points that say most about which of them is the best.

Every candidate is also a rival of the first one, the centre. A rival matters as far as the regression cannot tell
whether it is better, or feasible. Draws go, one site after another, where they remove most of that uncertainty.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy

from dfo_core.arrays import Indices, Matrix, Vector
from dfo_core.stochastic.regression import Regression

_TINY = 1e-150


@dataclass
class _Posterior:
    """About one group of outputs, in its compressed units."""

    covariance: Matrix
    errors: Vector  # the variance of a new mean at each candidate
    sensitivities: Vector  # from those units to the outputs', at the centre

    def of_differences(self) -> Vector:
        return np.maximum(self.covariance.diagonal() - 2 * self.covariance[0] + self.covariance[0, 0], 0.0)

    def worth(self, of_differences: Vector, of_values: Vector) -> Vector:
        """The weighted fall in the rivals' variances that each candidate would bring."""
        fall = of_differences @ (self.covariance - self.covariance[0]) ** 2 + of_values @ self.covariance**2
        return fall / (np.maximum(self.covariance.diagonal(), 0.0) + self.errors)

    def observe(self, k: int) -> None:
        column = self.covariance[k].copy()
        self.covariance -= np.outer(column, column / (max(column[k], 0.0) + self.errors[k]))


class Design:
    def __init__(self, model: Regression, candidates: Matrix, multipliers: Vector, draws: int) -> None:
        """Each chosen site will get that many `draws`."""
        self._model, self._multipliers = model, multipliers
        self._values = values = model.predict(candidates)
        u = model.coordinates(candidates)
        self._posteriors = [
            _Posterior(
                process.covariance(u),
                process.errors(values[:, columns], draws),
                process.sensitivities(values[0, columns]),
            )
            for columns, process in model.groups
        ]
        self._gaps = (values - values[0]) @ multipliers
        self.expected_improvement = float(self._weigh()[0].max())  # of the best rival

    def choose(self, count: int) -> Indices:
        chosen = []
        for _ in range(count):
            _, of_differences, of_values = self._weigh()
            worth = np.zeros(len(self._values))
            for (columns, _), posterior in zip(self._model.groups, self._posteriors, strict=True):
                share = np.sum((self._multipliers[columns] * posterior.sensitivities) ** 2)
                worth += posterior.worth(share * of_differences, of_values[:, columns] @ posterior.sensitivities**2)
            if self._model.groups[-1].columns[0] >= self._model.outputs:  # a draw that fails says nothing of the others
                worth *= np.clip(1 - self._values[:, -1], 0.05, 1.0)
            chosen.append(int(np.nan_to_num(worth).argmax()))
            for posterior in self._posteriors:
                posterior.observe(chosen[-1])
        return np.array(chosen)

    def _weigh(self) -> tuple[Vector, Vector, Matrix]:
        """Each rival's expected improvement; and the worth of less variance in its Lagrangian, and in each output."""
        model, values, count = self._model, self._values, self._model.pieces
        variances, errors = np.zeros(len(values)), np.empty_like(values)
        for (columns, _), posterior in zip(model.groups, self._posteriors, strict=True):
            variances += (
                np.sum((self._multipliers[columns] * posterior.sensitivities) ** 2) * posterior.of_differences()
            )
            errors[:, columns] = np.outer(
                np.sqrt(np.maximum(posterior.covariance.diagonal(), 0.0)), posterior.sensitivities
            )
        deviations, errors = np.sqrt(variances) + _TINY, errors + _TINY

        # An output with a multiplier acts through the Lagrangian. The others must stay within their bounds.
        upper = np.append(np.full(count, values[0, :count].max()), model.upper)
        lower = np.append(np.full(count, -np.inf), model.lower)
        room = np.where(self._multipliers == 0, np.minimum(upper - values, values - lower) / errors, np.inf)
        feasible = scipy.special.ndtr(room).prod(axis=1)
        gaps = np.abs(self._gaps) if np.count_nonzero(self._multipliers) > 1 else self._gaps
        ratios = np.clip(gaps / deviations, -30, 30)
        sensitivities = deviations * (_density(ratios) - ratios * scipy.special.ndtr(-ratios))
        of_differences = feasible * _density(ratios) / (2 * deviations)
        of_values = sensitivities[:, None] * _density(np.clip(room, -30, 30)) / (2 * errors**2)
        return sensitivities * feasible, np.where(variances > 0, of_differences, 0.0), of_values


def _density(x: Vector) -> Vector:
    return np.exp(-0.5 * x * x) / np.sqrt(2 * np.pi)
