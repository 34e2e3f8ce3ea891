"""The answer of a stochastic run, and the estimate of its outputs.

A point that was chosen for its draws has had luck, so those draws flatter it. Every answer is therefore drawn afresh
after it is chosen, and only these draws make its estimate. That holds whenever the run is stopped.
"""

from __future__ import annotations

import math
from collections import deque
from dataclasses import replace

import numpy as np
import scipy

from dfo_core.arrays import Vector
from dfo_core.evaluation.ledger import Evaluation
from dfo_core.reduction.oracle import Oracle, Point
from dfo_core.stochastic.sites import Sites, Tally

_BORROWED = 4.0  # the regression's idea of the noise counts as this many draws; a few draws alone say little of it
_COMPARED = 500  # of the latest draws are searched for twins
_SIGNIFICANT = 3.0  # standard errors; within as many, a random equality counts as met
_SLIGHT, _LEAST_SLIGHT = 0.5, 1e-6  # of the deviation of one draw; and of the value, where no output is random


class Estimate:
    """One point with its fresh draws. `deviations` are those of one draw of each output, as far as they are known."""

    def __init__(self, oracle: Oracle, sites: Sites, z: Vector, deviations: Vector | None = None) -> None:
        self._oracle, self._sites, self.z, self.deviations = oracle, sites, z, deviations
        self.tally = Tally.empty(len(sites.random))
        self._reported = Tally.empty(sites.pieces + oracle.evaluator.problem.m)  # with what is only carried along
        self._latest: deque[Vector] = deque(maxlen=_COMPARED)

    def draw(self, count: int) -> None:
        for evaluation in self._oracle.evaluator.sample([self._oracle.space.to_user(self.z)] * count):
            point = self._oracle.point_of(self.z, evaluation)
            if self._sites.add(point):
                self.take(point, evaluation)

    def take(self, point: Point, evaluation: Evaluation) -> None:
        assert evaluation.outputs is not None
        self.tally.add(point.outputs)
        self._latest.append(point.outputs)
        self._reported.add(evaluation.outputs[: len(self._reported.mean)])

    @property
    def f(self) -> float:
        return float(self.tally.mean[: self._sites.pieces].max())

    @property
    def error(self) -> float:
        return float(self.errors()[self.tally.mean[: self._sites.pieces].argmax()])

    def errors(self) -> Vector:
        """The standard errors of the means, widened by Student's factor so that two of them make a 95% interval."""
        squares, freedom = self.tally.squares, self.tally.count - 1.0
        if self.deviations is not None:
            squares, freedom = squares + _BORROWED * self.deviations**2, freedom + _BORROWED
        if not freedom:
            return np.full(len(squares), math.nan)
        return np.sqrt(squares / freedom / self.tally.count) * scipy.special.stdtrit(freedom, scipy.special.ndtr(2)) / 2

    def sure_gain(self, other: Estimate, weights: Vector) -> float:
        """How much lower its weighted outputs are than the other's, beyond what chance explains."""
        error = np.linalg.norm(weights * np.hypot(self.errors(), other.errors()))
        return float(weights @ (other.tally.mean - self.tally.mean) - _SIGNIFICANT * error)

    def slight(self, weights: Vector) -> float:
        """A reduction of the weighted outputs that counts as none."""
        deviation = float(np.linalg.norm(weights * self.errors())) * math.sqrt(self.tally.count)
        return max(_SLIGHT * deviation, _LEAST_SLIGHT * abs(self.f))

    def has_twins(self) -> bool:
        """Whether two draws agree in every random output, to more digits than a count or a printed value has."""
        draws = np.array(self._latest)[:, self._sites.random]
        draws = draws[(np.char.mod("%.12g", draws).astype(float) != draws).any(axis=1)]
        return len(np.unique(draws, axis=0)) < len(draws)

    def exact_excess(self) -> float:
        """The largest violation of a constraint that is not random; infinite if no draw has worked."""
        if not self.tally.count:
            return math.inf
        return float(self._excess()[~self._sites.random[self._sites.pieces :]].max(initial=0.0))

    def violation(self) -> float:
        """No mean meets an equality exactly, so there only what exceeds its error counts."""
        allowed = _SIGNIFICANT * np.nan_to_num(self.errors()[self._sites.pieces :])
        is_equality = self._oracle.c_lower == self._oracle.c_upper
        return float((self._excess() - np.where(is_equality, allowed, 0.0)).max(initial=0.0))

    def declare(self) -> None:
        """Make this the run's answer."""
        ledger = self._oracle.evaluator.ledger
        estimate = ledger.judge(self._oracle.space.to_user(self.z), self._reported.mean)
        ledger.declare(replace(estimate, violation=self.violation()), self.error)

    def _excess(self) -> Vector:
        c = self.tally.mean[self._sites.pieces :]
        return np.maximum(self._oracle.c_lower - c, c - self._oracle.c_upper)
