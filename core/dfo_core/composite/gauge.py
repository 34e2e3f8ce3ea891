"""Measures the black boxes' noise around a centre, and keeps it in the samples."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from dfo_core.composite.samples import Samples
from dfo_core.lifted.functions import State
from dfo_core.lifted.linear_rows import LinearRows
from dfo_core.surrogate.fit import Fit

_NARROWEST = 1e-6  # in units
SURPRISE = 0.03  # of the expected change: a fit misses by less, unless there is noise
MOST_NOISE = 1e-3  # beyond it, fits near the centre say too little for a verdict
_LINE = 1.0, 2.236, 3.883, 4.949  # in arms; with even steps, the errors of rounded values often cancel exactly
_THIRD_DIFFERENCE = np.linalg.svd(np.vander(_LINE, 3).T)[2][-1]  # weights of length one that cancel a parabola
_LUCK = 5.0  # one measurement of the noise is rarely too low by more than this factor
_FADED = 0.01  # noise shows at every length, and a kink only on the line that crosses it
_LEAST_MOVE = 0.3  # arms; a site that has moved less was not the one that the probe was for
_LADDER = 10.0  # from one look for a stair to the next
_FLAT = 1e-5  # a box that changes by less than this share of what other steps change has not moved
_PLATEAU = 1e-2  # in units; the longest stair that counts as noise
_COARSE = 0.1  # in units: the scale of a fit that noise does not bend


class Gauge:
    def __init__(self, samples: Samples, rows: LinearRows) -> None:
        self._samples, self._rows = samples, rows

    @property
    def arm(self) -> float:
        """At the root of the noise, a difference's errors from noise and from curvature balance."""
        return max(math.sqrt(self._samples.noise), _NARROWEST)

    def measure_again(self, centre: State) -> None:
        """It may have risen or fallen since the search was elsewhere."""
        samples = self._samples
        noise = self.across(centre)
        if not self.widens(centre, noise) and noise > 0:
            samples.measured_noise = min(samples.measured_noise, _LUCK * noise)

    def widens(self, centre: State, noise: float) -> bool:
        """Take in a noise that calls for a clearly longer arm, if it shows at that length too."""
        samples, before = self._samples, self._samples.measured_noise
        if noise <= 4 * self.arm**2:
            return False
        samples.measured_noise = min(noise, MOST_NOISE)
        again = self.across(centre)
        is_noise = again > _FADED * noise
        samples.measured_noise = max(noise, again) if is_noise else before
        return is_noise

    def across(self, centre: State) -> float:
        samples = self._samples
        states = samples.taken_at(samples.across(centre, self._rows, self.arm), centre, self._rows)
        samples.refit(centre, _COARSE, afresh=True)
        return self.along(centre, states[0]) if states else 0.0

    def among(self, centre: State, states: list[State]) -> float:
        """Measured only if one of the new `states` is a surprise. A box that does not move may be a staircase."""
        fits = self._samples.fits.each
        stairs = [
            self._tread(fit, centre, state) for state in states for fit in fits if self._is_flat(fit, centre, state)
        ]
        if any(stairs) or not states:
            return max(stairs, default=0.0)
        surprises = [max(self._surprise(fit, centre, state) for fit in fits) for state in states]
        if max(surprises) < SURPRISE * self.arm:
            return 0.0
        return self.along(centre, states[int(np.argmax(surprises))])

    def along(self, centre: State, first: State) -> float:
        """From a third difference, on the line through a sample. It leaves out the centre, which may lie on a kink."""
        line = [first, *(self._further(centre, first, factor) for factor in _LINE[1:])]
        if not all(line):
            return 0.0
        errors = np.abs(_THIRD_DIFFERENCE @ np.array([state.v for state in line if state]))
        return max(self._in_steps(fit, 2 * errors[fit.box.outputs], centre) for fit in self._samples.fits.each)

    def _tread(self, fit: Fit, centre: State, state: State) -> float:
        """For a direction in which a box seems flat: the height of its steps.

        Zero where the box is smooth after all, or stays flat so far that it is a case for `plateau`.
        """

        def at(length: float) -> State | None:
            return self._further(centre, state, length / self.arm)

        def has_moved(other: State | None) -> bool:
            return other is not None and self._moves(fit, centre, other) > 0 and not self._is_flat(fit, centre, other)

        if not has_moved(at(_PLATEAU)):
            return 0.0
        length, further = self.arm, state
        while (further.v == centre.v)[fit.box.outputs].all() and length < _PLATEAU:
            length *= _LADDER
            further = at(length) or further
        return self._in_steps(fit, np.abs(further.v - centre.v)[fit.box.outputs], centre) if length > self.arm else 0.0

    def _moves(self, fit: Fit, centre: State, state: State) -> float:
        return float((np.abs(state.v - centre.v) / self._samples.units.at(centre.v))[fit.box.inputs].max(initial=0.0))

    def _is_flat(self, fit: Fit, centre: State, state: State) -> bool:
        """At all its sites: a box that is flat at only some, as a clamp is, has no hidden steps."""
        length, jumps = self._moves(fit, centre, state), np.abs(state.v - centre.v)[fit.box.outputs]
        least = _FLAT * length * fit.changes(self._samples.units.at(centre.v))
        return length > _LEAST_MOVE * self.arm and bool((jumps <= least).all())

    def _further(self, centre: State, state: State, factor: float) -> State | None:
        v = self._rows.nearest(centre.v + factor * (state.v - centre.v), self._samples.units.at(centre.v))
        return None if v is None else self._samples.evaluate([v])[0]

    def _surprise(self, fit: Fit, centre: State, state: State) -> float:
        return self._in_steps(fit, fit.misses(state.v), centre)

    def _in_steps(self, fit: Fit, errors: Any, centre: State) -> float:
        return fit.in_steps(errors, self._samples.units.at(centre.v))
