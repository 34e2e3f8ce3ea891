"""The points that are paid for, and which of their outputs are no measurements.

Simulators report trouble in three ways: they fail, they return a marker such as 1e20, or a constraint says only
whether it holds. All three are one side of an edge, and no model may interpolate through them.
"""

from __future__ import annotations

from collections import Counter
from typing import NamedTuple

import numpy as np

from dfo_core.arrays import Indices, Mask, Matrix, Vector
from dfo_core.samples import Samples

_ROUND_MARKER = 1e3  # times the largest ordinary value: a round number that far off is a marker
_REPEATED_MARKER = 1e9  # and so is any number this far off that comes twice; otherwise it may be a wild response
_SURELY_ROUND = 1e9  # a round first value of this size is not taken for an ordinary one
_DIGITS_OF_ROUND, _MOST_NINES = 1e-3, 1e12  # 9999 counts as round, like 1e4; beyond 1e12 too many floats are whole


class Paid(NamedTuple):
    """One row per point. `broken` has a column for each flag, and a first one for failures and markers."""

    serial: Indices  # in the order of evaluation, from the start of the run
    x: Matrix
    outputs: Matrix  # NaN where the point failed
    broken: Mask


class Archive(Samples):
    def __init__(self, c_lower: Vector, c_upper: Vector, integer: Mask, tolerance: float) -> None:
        super().__init__()
        self._c_lower, self._c_upper, self._integer = c_lower - tolerance, c_upper + tolerance, integer
        self._last: tuple[Vector, Vector] | None = None  # the integers and constraints of the latest ordinary point
        self.any_marker = False
        self.flags = np.zeros(len(c_lower), bool)  # constraints that have shown one value that holds and one that fails
        self._two_valued, self._flipped = np.ones(len(c_lower), bool), np.zeros(len(c_lower), bool)
        self._values = np.full((2, len(c_lower)), np.nan)  # the one that holds, and the one that fails
        self._largest: Vector | None = None  # ordinary value of each output; NaN until there is one
        self._huge: Counter[float] = Counter()

    @property
    def has_edges(self) -> bool:
        """Whether a flag or a marker has shown an edge. A failure alone may be bad luck."""
        return self.any_marker or bool(self.flags.any())

    def add(self, inputs: Vector, outputs: Vector | None) -> bool:
        is_new = super().add(inputs, outputs)
        if is_new and outputs is not None:
            self._learn(inputs, outputs)
        return is_new

    def is_beyond_edge(self, outputs: Vector, reference: Vector) -> bool:
        """Whether the outputs hold a marker, or break a flag, where those of the best point do not."""
        if self.any_marker and (self._markers(outputs) & ~self._markers(reference)).any():
            return True
        return bool(self.flags.any() and (self.flags & self._breaks(outputs) & ~self._breaks(reference)).any())

    def paid(self, reference: Vector) -> Paid:
        """All the points, with the edges that lie between them and a point with the `reference` outputs."""
        serial, x, outputs = self.table(len(reference))
        lost = np.isnan(outputs[:, 0])
        if self.any_marker:
            lost |= (self._markers(outputs) & ~self._markers(reference)).any(axis=1)
        flags = self.flags & ~self._breaks(reference)
        broken = np.c_[lost, self._breaks(outputs)[:, flags] & ~lost[:, None]]
        return Paid(serial, x, outputs, broken)

    def _learn(self, x: Vector, outputs: Vector) -> None:
        sizes = np.abs(outputs)
        if self._largest is None:
            self._largest = np.full(len(outputs), np.nan)
        if not (sizes <= self._largest).all():
            huge = sizes > _REPEATED_MARKER * self._largest
            self._huge.update(set(sizes[huge].tolist()))
            unproven = np.isnan(self._largest) & (sizes >= _SURELY_ROUND) & _is_round(sizes)
            suspect = self._markers(outputs) | unproven
            self._largest = np.where(suspect | huge, self._largest, np.fmax(self._largest, np.maximum(sizes, 1.0)))
            if suspect.any():
                self.any_marker = True
                return
        if self._two_valued.any():
            self._learn_flags(x[self._integer], outputs)

    def _learn_flags(self, integers: Vector, outputs: Vector) -> None:
        """A constraint on the integers alone may have two values too, so a flag must flip while they stay."""
        c, columns = outputs[len(outputs) - len(self.flags) :], np.arange(len(self.flags))
        side = self._breaks(outputs).astype(int)
        known = self._values[side, columns]
        self._two_valued &= (c == np.round(c)) & (np.isnan(known) | (known == c))
        self._values[side, columns] = c
        if self._last is not None and (integers == self._last[0]).all():
            self._flipped |= c != self._last[1]
        self._last, self.flags = (integers, c), self._two_valued & self._flipped

    def _breaks(self, outputs: Vector) -> Mask:
        c = outputs[..., outputs.shape[-1] - len(self.flags) :]
        return (c < self._c_lower) | (c > self._c_upper)

    def _markers(self, outputs: Vector) -> Mask:
        """Only a bad value can be one: a high objective, or a constraint that is broken."""
        assert self._largest is not None
        sizes, count = np.abs(outputs), outputs.shape[-1] - len(self.flags)
        bad = np.concatenate((outputs[..., :count] > 0, self._breaks(outputs)), axis=-1)
        far, repeated = sizes / self._largest, [size for size, times in self._huge.items() if times > 1]
        return bad & (far > _ROUND_MARKER) & (_is_round(sizes) | np.isin(sizes, repeated))


def _is_round(sizes: Vector) -> Mask:
    """One digit followed by zeros, or a whole number just below that."""
    with np.errstate(all="ignore"):
        leading = sizes / 10 ** np.floor(np.log10(sizes))
    below = np.round(leading) - leading
    nines = (below > 0) & (below <= _DIGITS_OF_ROUND) & (sizes == np.round(sizes)) & (sizes < _MOST_NINES)
    return nines | (np.abs(below) < 1e-12)
