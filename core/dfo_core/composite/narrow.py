"""The narrow stencil behind the verdict. It gives gradients that owe nothing to the search, and shows where none exist."""

from __future__ import annotations

from dfo_core.composite.gauge import MOST_NOISE, SURPRISE, Gauge
from dfo_core.composite.samples import ROUNDING, Samples
from dfo_core.lifted.functions import State
from dfo_core.lifted.linear_rows import LinearRows
from dfo_core.surrogate.fit import Fit

_DOUBT = 10.0  # arms; a sample that is so near serves as well as a new one
_SHORT = 100.0  # arms: the length over which a fit's curvature may excuse a miss
_HARMLESS = 1e-11  # such a noise leaves one-sided gradients five digits
_CROSSES_PER_INPUT = 3  # enough for all cross terms of seven inputs
_SHARPEST = 3e3  # a curvature of this many gradients is that of a kink


class NarrowStencil:
    def __init__(self, samples: Samples, rows: LinearRows) -> None:
        self._samples, self._rows, self._gauge = samples, rows, Gauge(samples, rows)
        self._is_all_new = False  # whether the latest stencil has had a point for every input

    @property
    def arm(self) -> float:
        return self._gauge.arm

    def settles_slopes(self, centre: State, in_doubt: bool) -> bool:
        """Refit on it. False where a box has a kink or an edge here, or too much noise.

        `in_doubt` says that steps have failed in spite of an earlier stencil, which noise may explain.
        """
        samples = self._samples
        if in_doubt or samples.noise > ROUNDING:  # noise varies from place to place, and digits show only its least
            self._gauge.measure_again(centre)
        while samples.noise <= MOST_NOISE and self._is_sampled(centre):
            samples.refit(centre, self.arm, afresh=True)
            if not self._is_borne_out(centre):
                return False
            units = samples.units.at(centre.v)
            if not any(fit.sharpness(units) > _SHARPEST for fit in samples.fits.each):
                return samples.noise <= _HARMLESS or self._spans_the_noise(centre)
            # Noise between the search's own last samples looks like a kink too.
            if not self._gauge.widens(centre, self._gauge.across(centre)):
                break
        return False

    def _spans_the_noise(self, centre: State) -> bool:
        """Refit on central differences and cross terms alone, at the cube root of the noise.

        One-sided gradients keep only half of the few digits, which hides the fall of a narrow valley.
        """
        samples, rows = self._samples, self._rows
        arm = samples.noise ** (1 / 3)
        for fit in samples.fits.each:
            fit.forget()
        samples.add(centre)
        samples.refit(centre, self.arm, afresh=True)
        ahead = samples.probes(centre, rows, arm, doubt=1.0)
        units, inputs = samples.units.at(centre.v), max(fit.box.inputs.shape[1] for fit in samples.fits.each)
        mirrored = (rows.nearest(2 * centre.v - v, units) for v in ahead)
        behind = [v for v in mirrored if v is not None]
        crosses = min(inputs * (inputs - 1) // 2, _CROSSES_PER_INPUT * inputs)
        points = [*ahead, *behind, *(v for _ in range(crosses) for v in samples.across(centre, rows, arm))]
        states = [state for state in samples.evaluate(points) if state]
        for state in states:
            samples.add(state)
        samples.refit(centre, self.arm, afresh=True)
        return len(states) == len(points)

    def _is_borne_out(self, centre: State) -> bool:
        """Test the gradients on a new point. Those that rest on the search's samples may span a jump, or noise."""
        samples = self._samples
        if self._is_all_new:
            return True
        for state in samples.taken_at(samples.across(centre, self._rows, self.arm), centre, self._rows):
            misled = [fit for fit in samples.fits.each if self._is_misled(fit, centre, state)]
            if misled:
                if not self._gauge.widens(centre, self._gauge.along(centre, state)):
                    for fit in misled:
                        fit.forget()
                samples.add(centre)
                if not self._is_sampled(centre):
                    return False
                samples.refit(centre, self.arm, afresh=True)
        return True

    def _is_misled(self, fit: Fit, centre: State, state: State) -> bool:
        """A sample from beyond a jump inflates the fit's curvature, so that counts over a short length only."""
        length = min(_SHORT * self.arm, 1.0)
        miss = fit.in_steps(fit.misses(state.v), length * self._samples.units.at(centre.v))
        return miss > SURPRISE * self.arm / length

    def _is_sampled(self, centre: State) -> bool:
        samples, self._is_all_new = self._samples, False
        for _ in range(3):  # one box may receive another's outputs, whose gradients come first
            if samples.noise > MOST_NOISE:
                return False
            arm = self.arm
            samples.refit(centre, arm)
            points = samples.probes(centre, self._rows, arm, _DOUBT * arm)
            states = samples.taken_at(points, centre, self._rows)
            if len(states) < len(points):
                return False
            if self._gauge.widens(centre, self._gauge.among(centre, states)):
                continue
            for state in states:
                samples.add(state)
            self._is_all_new |= len(states) >= sum(
                self._rows.can_move[fit.box.inputs].sum() for fit in samples.fits.each
            )
            if not states:
                break
        return True
