"""Where the simulator stops working, learnt from which points worked and which did not.

An edge is a quadratic g(d) that is negative on the working side. Its coefficients have a normal prior, each point
gives the sign of g, and expectation propagation (Minka, 2001) keeps a normal posterior. Each flag has an edge of its
own. Failures and markers do not say which edge they lie beyond, so they share as many as it takes to explain them.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy

from dfo_core import clock
from dfo_core.arrays import Indices, Mask, Matrix, Vector

# Prior deviations of the terms of g, where its gradient has about the length one
_OFFSET = 0.5  # an edge that matters passes within about this distance of the centre
_BEND, _TWIST = 0.3, 0.2  # of the squares and of the products of the variables
_CONVEX = 0.5  # the mean of the bend common to all variables, in deviations: a working region is more often convex
_BLUR = 0.05  # the error of a quadratic at a point, per squared distance; it lets far points fade
_MOST_TWISTED = 10  # variables; with more, the products are too many to learn and count as blur

_POINTS_PER_VARIABLE = 10  # of each kind that is fitted: the latest, and half and twice as many by their distance
_SWEEPS, _FIRST_SWEEPS, _DAMPING = 6, 30, 0.5  # all sites are updated at once, which overshoots without damping
_SURE = 1 - 1e-9  # how far a point that worked, or a flag, is believed
_CHANCE_FAILURE = 1e-4  # the chance that a point on the working side fails all the same
_SURPRISE = 0.2  # a new failure that was less likely than this gets an edge of its own
_NEEDED = 0.3  # an edge goes if there is no failure of which it explains this share
_MOST_HIDDEN = 4  # edges; more are seldom told apart by the points at hand


class _Signs(NamedTuple):
    """The points that an edge is fitted to."""

    serial: Indices  # among all the points
    terms: Matrix
    blur: Vector  # a variance
    beyond: Mask

    def only(self, chosen: Mask) -> _Signs:
        return _Signs(*(part[chosen] for part in self))  # type: ignore[arg-type]


class _Edge:
    """Each point's likelihood is replaced by a normal site, with a precision and a precision times a mean."""

    def __init__(self, prior_mean: Vector) -> None:
        self._prior_mean = prior_mean
        self._precisions, self._shifts = np.zeros(0), np.zeros(0)

    def fit(self, signs: _Signs) -> None:
        for _ in range(_SWEEPS if len(self._shifts) else _FIRST_SWEEPS):
            self.update(signs, *self.cavities(signs), _SURE)
        self.cavities(signs)

    def cavities(self, signs: _Signs) -> tuple[Vector, Vector]:
        """Renew the posterior. Returns the mean and variance of g at each point, as the other points predict it."""
        missing = (0, max(signs.serial.max() + 1 - len(self._shifts), 0))
        if missing[1]:
            self._precisions, self._shifts = np.pad(self._precisions, missing), np.pad(self._shifts, missing)
        terms, precisions, shifts = signs.terms, self._precisions[signs.serial], self._shifts[signs.serial]
        matrix = (terms.T * precisions) @ terms
        matrix.flat[:: len(matrix) + 1] += 1 + 1e-13 * matrix.diagonal()  # the prior, and a guard against rounding
        factor, _ = scipy.linalg.lapack.dpotrf(matrix, lower=True)
        self.root = scipy.linalg.lapack.dtrtri(factor, lower=True)[0].T
        self.mean = self.root @ ((self._prior_mean + shifts @ terms) @ self.root)
        mean, variance = self.at(terms)
        rest = np.maximum(1 - variance * precisions, 1e-6)  # positive but for rounding
        return (mean - variance * shifts) / rest, variance / rest

    def update(self, signs: _Signs, mean: Vector, variance: Vector, blame: Vector | float) -> None:
        """Match the moments. A point's likelihood is 1 - blame + blame · Φ(± g / √blur)."""
        side, total = np.where(signs.beyond, 1.0, -1.0), variance + signs.blur
        z = np.maximum(side * mean / np.sqrt(total), -6.0)  # further out, Φ underflows against 1 - blame
        ratio = blame * np.exp(-0.5 * z * z) / math.sqrt(2 * math.pi) / (1 - blame + blame * scipy.special.ndtr(z))
        pull, bend = side * ratio / np.sqrt(total), np.maximum(ratio * (ratio + z), 0.0) / total
        rest = np.maximum(1 - bend * variance, 1e-3)  # positive but for rounding
        self._precisions[signs.serial] += _DAMPING * (bend / rest - self._precisions[signs.serial])
        self._shifts[signs.serial] += _DAMPING * ((pull + mean * bend) / rest - self._shifts[signs.serial])

    def at(self, terms: Matrix) -> tuple[Vector, Vector]:
        spread = terms @ self.root
        return terms @ self.mean, np.vecdot(spread, spread)


class Edges:
    """All steps and offsets are from the centre of the latest fit, in scales."""

    def __init__(self, n: int) -> None:
        self._n, self._seen = n, 0
        self._pairs = np.triu_indices(n if n <= _MOST_TWISTED else 0, 1)
        self._prior_mean = np.zeros(2 * n + 2 + len(self._pairs[0]))
        self._prior_mean[n + 1] = _CONVEX
        self._of_flags: list[_Edge] = []
        self._hidden: list[_Edge] = []

    def fit(self, serial: Indices, offsets: Matrix, broken: Mask, radius: float) -> None:
        """`serial` numbers the points for good. `broken` has a column for the failures, and then one for each flag."""
        squares, count = np.vecdot(offsets, offsets), _POINTS_PER_VARIABLE * (self._n + 1)
        near_radius = np.abs(np.log(squares / radius**2 + 1e-300)).argsort()[: 2 * count]
        chosen = np.unique(np.concatenate((squares.argsort()[: count // 2], near_radius, serial.argsort()[-count:])))
        signs = _Signs(serial[chosen], self._terms(offsets[chosen]), self._blur(offsets[chosen]), broken[chosen, 0])
        if len(self._of_flags) != broken.shape[1] - 1:
            self._of_flags = [_Edge(self._prior_mean) for _ in broken.T[1:]]
        for edge, flagged in zip(self._of_flags, broken[chosen].T[1:], strict=True):
            clock.check()
            edge.fit(signs._replace(beyond=flagged).only(~signs.beyond))
        if signs.beyond.any():
            self._fit_hidden(signs)
        else:
            self._hidden = []
        self._seen = int(serial.max()) + 1

    def at(self, d: Vector) -> tuple[Vector, Vector]:
        """The mean and the deviation of each edge's g at the end of the step."""
        terms = self._terms(d[None])
        means, variances = np.reshape([edge.at(terms) for edge in self._of_flags + self._hidden], (-1, 2)).T
        return means, np.sqrt(variances + self._blur(d[None]))

    def chance(self, d: Vector) -> float:
        """That the end of the step works."""
        means, deviations = self.at(d)
        return float(scipy.special.ndtr(-means / deviations).prod())

    def tangents(self, spread: float, random: np.random.Generator) -> tuple[Vector, Matrix]:
        """The values and gradients at the centre of edges that are drawn from the posterior, `spread` times as wide."""
        edges, size = self._of_flags + self._hidden, len(self._prior_mean)
        drawn = np.reshape([edge.mean + spread * edge.root @ random.normal(size=size) for edge in edges], (-1, size))
        return _OFFSET * drawn[:, 0], drawn[:, 1 : self._n + 1] / math.sqrt(self._n)

    def _fit_hidden(self, signs: _Signs) -> None:
        """An edge is blamed for a failure as far as the others would have let the point work."""
        if not self._hidden:
            self._hidden = [_Edge(self._prior_mean)]
            self._hidden[0].fit(signs)
        else:
            self._explain_surprise(signs)
        for _ in range(_SWEEPS):
            cavities, inside = self._cavities(signs)
            for edge, cavity, own in zip(self._hidden, cavities, inside, strict=True):
                edge.update(
                    signs, *cavity, np.where(signs.beyond, (1 - _CHANCE_FAILURE) * inside.prod(axis=0) / own, _SURE)
                )
        inside = self._cavities(signs)[1][:, signs.beyond]
        works = inside.prod(axis=0)
        explained = ((works / inside - works) / (1 - works + _CHANCE_FAILURE)).max(axis=1)
        least = min(_NEEDED, explained.max())
        self._hidden = [edge for edge, share in zip(self._hidden, explained, strict=True) if share >= least]

    def _explain_surprise(self, signs: _Signs) -> None:
        works = self._cavities(signs)[1].prod(axis=0)
        chances = np.where(signs.beyond & (signs.serial >= self._seen), 1 - works, 1.0)
        if chances.min() < _SURPRISE and len(self._hidden) < min(self._n, _MOST_HIDDEN):
            chosen = ~signs.beyond
            chosen[chances.argmin()] = True
            self._hidden.append(_Edge(self._prior_mean))
            self._hidden[-1].fit(signs.only(chosen))

    def _cavities(self, signs: _Signs) -> tuple[list[tuple[Vector, Vector]], Matrix]:
        """Of each hidden edge, and the chance that it gives each point of lying inside."""
        cavities = [edge.cavities(signs) for edge in self._hidden]
        inside = [scipy.special.ndtr(-mean / np.sqrt(variance + signs.blur)) for mean, variance in cavities]
        return cavities, np.maximum(inside, 1e-12)

    def _terms(self, d: Matrix) -> Matrix:
        """Scaled so that each coefficient has the prior deviation one."""
        squares, products = d * d, d[:, self._pairs[0]] * d[:, self._pairs[1]]
        varying = np.hstack((d, _BEND * squares.sum(axis=1, keepdims=True), _BEND * squares, _TWIST * products))
        return np.hstack((np.full((len(d), 1), _OFFSET), varying / math.sqrt(self._n)))

    def _blur(self, d: Matrix) -> Vector:
        return (_BLUR * np.vecdot(d, d)) ** 2 / self._n + 1e-20
