"""Quadratic fits of the black boxes: one for each site, through the nearest samples of all sites of its box.

A fit is the posterior mean of a Gaussian process whose prior is a Taylor series about the site's inputs, as in
`models.interpolation`. Its posterior variance says in which directions a gradient is still in doubt.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy

from dfo_core.arrays import Matrix, Vector
from dfo_core.digits import Digits
from dfo_core.lifted.functions import Box, Sites

# Prior variances at the distance one, where that of the quadratic term is ¼: of the cubic term that all samples
# share, and of the errors that each has on its own.
_CUBIC, _THIRD_ORDER, _FOURTH_ORDER = 0.05, 3e-4, 3e-3
_SLOPE_VARIANCE = 1e6  # of a gradient that no sample informs
_MEMORY = 0.8  # the share of the earlier curvature that the next fit starts from, if the samples can replace it
_SPARE, _PER_INPUT = 4, 8  # a fit uses so many samples more than determine it, and at most so many for each input
_NEAREST = 1e-10  # a nearer sample differs from the centre by rounding alone
_ALIKE = 1e-8  # samples so near to each other, in units, would crowd out those that tell something
_OWN_SAMPLES = 3  # more than its inputs: a site's latest samples always count, however its neighbours crowd it
_ROUNDING, _LEAST_CHANGE = 1e-14, 1e-4  # of an output's value; one that hardly changes here says nothing of noise
_SAMPLES_KEPT = 12  # evaluations' worth, for each sample that a fit uses


class Fit:
    """Of one box. Each array has one leading entry per site; gradients and Hessians are in the inputs' own units."""

    def __init__(self, box: Box) -> None:
        self.box = box
        (sites, n), outputs = box.inputs.shape, box.outputs.shape[1]
        determining = (n + 1) * (n + 2) // 2
        self._used = min(determining + _SPARE, _PER_INPUT * (n + 1) + 2)
        self._memory = _MEMORY if self._used >= determining else 1.0
        self._inputs, self._outputs = np.zeros((0, n)), np.zeros((0, outputs))
        self._latest: deque[tuple[Matrix, Matrix]] = deque(maxlen=n + _OWN_SAMPLES)  # inputs and outputs
        self._digits = Digits(outputs)
        self.centres, self.values = np.zeros((sites, n)), np.zeros((sites, outputs))
        self.gradients, self.hessians = np.zeros((sites, outputs, n)), np.zeros((sites, outputs, n, n))
        self.doubts = np.tile(_SLOPE_VARIANCE * np.eye(n), (sites, 1, 1))  # covariances of the gradients, in units

    def add(self, v: Vector, units: Vector) -> None:
        """The samples of one evaluation. The oldest give way, but never those that a single site could use."""
        latest = v[self.box.inputs], v[self.box.outputs]
        self._digits.learn(*latest, earlier=self._latest[-1] if self._latest else latest)
        self._latest.append(latest)
        inputs = np.concatenate((v[self.box.inputs], self._inputs))
        _, first = np.unique(
            np.round(inputs / (_ALIKE * units[self.box.inputs].min(axis=0))), axis=0, return_index=True
        )
        newest = np.sort(first)[: _SAMPLES_KEPT * max(self._used, 2 * len(self.centres))]
        self._inputs, self._outputs = inputs[newest], np.concatenate((v[self.box.outputs], self._outputs))[newest]

    def forget(self) -> None:
        """All samples."""
        self._inputs, self._outputs = self._inputs[:0], self._outputs[:0]
        self._latest.clear()

    def update(self, v: Vector, units: Matrix, noise: float, afresh: bool) -> None:
        """About the inputs in `v`, whose outputs are true ones. `noise` is an error of the values, in curvatures."""
        self._update(v[self.box.inputs], v[self.box.outputs], units, noise, afresh)

    def update_near(self, v: Vector, known: Matrix, units: Matrix, noise: float) -> None:
        """About whichever inputs of the true points in the rows of `known` are nearest to those in `v`."""
        if units.size:
            inputs, outputs = (np.concatenate(known[:, places]) for places in (self.box.inputs, self.box.outputs))
            common = np.median(units, axis=0)
            _, nearest = scipy.spatial.KDTree(inputs / common).query(v[self.box.inputs] / common)
            self._update(inputs[nearest], outputs[nearest], units, noise, afresh=True)

    def _update(self, centres: Matrix, values: Matrix, units: Matrix, noise: float, afresh: bool) -> None:
        n = units.shape[1]
        self.gradients = self.gradients_at(centres)
        self.centres, self.values = centres, values
        if not n:
            return
        inputs, outputs = self._samples_for(units)
        offsets = (inputs - centres[:, None]) / units[:, None]
        squares = np.vecdot(offsets, offsets)
        usable = squares > _NEAREST**2
        offsets, squares = np.where(usable[..., None], offsets, 0.0), np.where(usable, squares, 1.0)
        p = offsets.shape[1]

        # Each equation is divided by its squared distance, which keeps near and far samples on one scale.
        directions, linear = offsets / np.sqrt(squares)[..., None], offsets / squares[..., None]
        quadratic = (0.5 * directions[..., :, None] * directions[..., None, :]).reshape(len(units), p, n * n)
        by_units = units[:, None, :, None] * units[:, None, None, :]
        gradients = self.gradients * units[:, None]
        hessians = ((0.0 if afresh else self._memory) * self.hessians * by_units).reshape(len(units), -1, n * n)
        changes = usable[..., None] * (outputs - self.values[:, None]) / squares[..., None]
        misfit = changes - linear @ gradients.mT - quadratic @ hessians.mT

        cosines = directions @ directions.mT
        system = np.zeros((len(units), p + n, p + n))
        system[:, :p, :p] = (_CUBIC * offsets @ offsets.mT + 0.25) * cosines * cosines
        own_errors = squares * (_THIRD_ORDER + _FOURTH_ORDER * squares) + (noise / squares) ** 2 + 1e-12
        system[:, :p, p:], system[:, p:, :p] = linear, linear.mT
        diagonal = np.arange(p + n)
        system[:, diagonal, diagonal] += np.concatenate(
            (own_errors, np.full(units.shape, -1 / _SLOPE_VARIANCE)), axis=1
        )
        sides = np.zeros((len(units), p + n, misfit.shape[2] + n))
        sides[:, :p, :-n], sides[:, p:, -n:] = misfit, -np.eye(n)
        solution = np.linalg.solve(system, sides)
        self.gradients = (gradients + solution[:, p:, :-n].mT) / units[:, None]
        self.hessians = (hessians + solution[:, :p, :-n].mT @ quadratic).reshape(self.hessians.shape) / by_units
        self.doubts = solution[:, p:, -n:]

    @property
    def extent(self) -> Vector:
        """Of the samples, in each input."""
        return np.ptp(self._inputs, axis=0)

    def gradients_at(self, inputs: Matrix) -> Any:
        return self.gradients + (self.hessians @ (inputs - self.centres)[:, None, :, None])[..., 0]

    def values_at(self, inputs: Any, sites: Any = slice(None)) -> Any:
        """`inputs` has one matrix for each site, with a column for each point."""
        offsets = inputs - self.centres[sites, :, None]
        bends = ((self.hessians[sites] @ offsets[:, None]) * offsets[:, None]).sum(axis=2)
        return self.values[sites, :, None] + self.gradients[sites] @ offsets + 0.5 * bends

    def misses(self, v: Vector) -> Matrix:
        """The errors at the true point `v`."""
        return np.abs(v[self.box.outputs] - self.values_at(v[self.box.inputs][..., None])[..., 0])

    def changes(self, units: Vector) -> Matrix:
        """By how much a step of one unit changes each output."""
        own = units[self.box.inputs][:, None]
        bends = (np.abs(self.hessians) * own[:, :, None]).max(axis=3, initial=0.0) * own
        return (np.abs(self.gradients) * own + 0.5 * bends).max(axis=2, initial=0.0)

    def in_steps(self, errors: Matrix, units: Vector) -> float:
        """The errors of the outputs, as a share of what a step of one unit changes."""
        sizes = np.abs(self.values)
        changes = self.changes(units) + _LEAST_CHANGE * sizes
        shares = np.maximum(errors - _ROUNDING * sizes, 0.0) / np.where(changes > 0, changes, np.inf)
        return float(np.sqrt((shares**2).mean(axis=1)).max())

    def noise_of_printing(self, units: Vector) -> float:
        return self.in_steps(0.5 * self._digits.last_place(self.values), units)

    def sharpness(self, units: Vector) -> float:
        """The largest curvature of an output, beside the steepest change between a sample and the centre."""
        own = units[self.box.inputs]
        if not own.size:
            return 0.0
        distances = np.linalg.norm((self._inputs - self.centres[0]) / own[0], axis=1)
        apart = distances > _ALIKE
        secants = (np.abs(self._outputs - self.values[0])[apart] / distances[apart, None]).max(axis=0, initial=0.0)
        gradients = np.maximum(secants, (np.abs(self.gradients) * own[:, None]).max(axis=(0, 2)))
        bends = np.abs(self.hessians * own[:, None, :, None] * own[:, None, None, :]).max(axis=(0, 2, 3))
        return float((bends / np.where(gradients > 0, gradients, np.inf)).max())

    def _samples_for(self, units: Matrix) -> tuple[Any, Any]:
        """The inputs and outputs that each site's fit passes through."""
        count = min(self._used + 1, len(self._inputs))  # the centre is among them
        if len(units) == 1:
            distances = np.linalg.norm((self._inputs - self.centres) / units, axis=1)
            nearest = np.argsort(distances, kind="stable")[None, :count]
            return self._inputs[nearest], self._outputs[nearest]
        common = np.median(units, axis=0)
        _, nearest = scipy.spatial.KDTree(self._inputs / common).query(self.centres / common, range(1, count + 1))
        own_inputs, own_outputs = (np.stack(part, axis=1) for part in zip(*self._latest, strict=True))
        return np.hstack((self._inputs[nearest], own_inputs)), np.hstack((self._outputs[nearest], own_outputs))


class Fits:
    """Of all boxes, as the problem problem sees them."""

    def __init__(self, boxes: Sequence[Box]) -> None:
        self.each = [Fit(box) for box in boxes]
        none = [np.zeros(0, int)]
        gradients = [np.broadcast_arrays(box.outputs[:, :, None], box.inputs[:, None, :]) for box in boxes]
        bends = [np.broadcast_arrays(box.inputs[:, :, None], box.inputs[:, None, :]) for box in boxes]
        self._slope_places, self._bend_places = (
            tuple(np.concatenate(none + [pair[k].ravel() for pair in pairs]) for k in (0, 1))
            for pairs in (gradients, bends)
        )

    def add(self, v: Vector, units: Vector) -> None:
        for fit in self.each:
            fit.add(v, units)

    def update(self, v: Vector, units: Vector, noise: float, afresh: bool) -> None:
        for fit in self.each:
            fit.update(v, units[fit.box.inputs], noise, afresh)

    def fill(self, sites: Sites, v: Matrix) -> None:
        for number, chosen in sites:
            fit = self.each[number]
            v[fit.box.outputs[chosen]] = fit.values_at(v[fit.box.inputs[chosen]], chosen)

    def gradients(self, v: Vector) -> tuple[Vector, Any, Any]:
        entries = np.concatenate([[], *(fit.gradients_at(v[fit.box.inputs]).ravel() for fit in self.each)])
        rows, columns = self._slope_places
        return entries, rows, columns

    def doubts(self) -> tuple[Vector, Any, Any]:
        """The entries, rows and columns of the gradients' covariances, added up over the sites."""
        rows, columns = self._bend_places
        return np.concatenate([[], *(fit.doubts.ravel() for fit in self.each)]), rows, columns

    def curvature(self, weights: Vector) -> tuple[Vector, Any, Any]:
        sums = (np.einsum("so,soij->sij", weights[fit.box.outputs], fit.hessians).ravel() for fit in self.each)
        rows, columns = self._bend_places
        return np.concatenate([[], *sums]), rows, columns
