"""The errors of the black boxes' outputs: rounding, printed digits, and noise that is measured by differences."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from dfo_core.arrays import Matrix, Vector
from dfo_core.digits import Digits
from dfo_core.scaling import EPSILON
from dfo_core.state import Ports

NARROWEST = 1e-7  # difference step, in scales: about the root of the rounding error of a long computation
_WIDEST = 0.05  # a wider difference would measure curvature
_ROUNDING = 4 * EPSILON  # of a value
_HARMLESS = 1e-11  # a level that leaves forward differences five digits
_HEAVY = 5e-4  # and one at which even the widest have only one
_RESOLVED = 1e3  # roundings; an output that varies by less is a constant
_LINE = np.array([1.0, 2.236, 3.883, 4.949])  # with even steps, the errors of rounded values often cancel exactly
_THIRD_DIFFERENCE = np.linalg.svd(np.vander(_LINE, 3).T)[2][-1]  # weights of length one that cancel a parabola
_SAME_NOISE = 100.0  # two measurements of one noise rarely differ by a larger factor
_EXPLAINED = 3.0  # times the errors of rounding and printing: a measurement below that has found no more
_FADING = 0.2  # of an earlier measurement; a new one is more often too low than the noise has fallen
_LONGEST_STAIR = 1e-2  # in scales; an output that stands still for longer is on a plateau

Line: TypeAlias = Callable[[Vector], Matrix | None]
"""Evaluates at these distances from the centre, on a new random line. Gives a row of `v` for each, or None."""


class Noise:
    """Its vectors have an entry for each of `v`, which is zero except for the outputs of black boxes."""

    def __init__(self, boxes: Sequence[Ports], size: int, given: float | None) -> None:
        """`given` is the user's relative error, which stands in for all measurements."""
        self._boxes, self._given = boxes, given
        self._digits = [Digits(box.outputs.shape[1]) for box in boxes]
        self._is_output, self._measured = np.zeros(size, bool), np.zeros(size)
        for box in boxes:
            self._is_output[box.outputs] = True
        self.variations = np.zeros(size)  # by how much a step of one scale changes each output
        self.is_random = False  # whether an output has scattered on the shortest line, as no staircase does
        self.measured_at: Vector | None = None
        self._magnitudes = np.ones(size)  # of the outputs there

    def forget(self) -> None:
        self._measured, self.measured_at, self.is_random = np.zeros(len(self._measured)), None, False

    def read_digits(self, v: Vector) -> None:
        for box, digits in zip(self._boxes, self._digits, strict=True):
            digits.learn(v[box.inputs], v[box.outputs])

    def errors(self, v: Vector) -> Vector:
        """Of the outputs at the point `v`."""
        return np.maximum(self._beyond_rounding(v), self._rounding(v))

    def level(self, v: Vector) -> float:
        """The error of an output as a share of its variation: the upper quartile, since one output may hardly vary."""
        noise, rounding, varies = self._beyond_rounding(v), self._rounding(v), self.variations > 0
        if (is_noisy := varies & (noise > rounding)).any():
            shares = np.sort(noise[is_noisy] / self.variations[is_noisy])
            shares = shares[shares > _HARMLESS] if shares[-1] > _HARMLESS else shares
            return float(shares[3 * len(shares) // 4])
        resolved = varies & (self.variations > _RESOLVED * rounding)
        return float((rounding[resolved] / self.variations[resolved]).max(initial=0.0))

    def is_noisy(self, v: Vector) -> bool:
        """Whether errors other than rounding limit what differences can tell."""
        return bool((self._beyond_rounding(v) > np.maximum(self._rounding(v), _HARMLESS * self.variations)).any())

    @property
    def is_measured(self) -> bool:
        return bool(self._measured.any())

    def is_heavy(self, v: Vector) -> bool:
        return self.is_random and self.level(v) > _HEAVY

    def forward_step(self, v: Vector) -> float:
        """In scales. At the root of the level, a forward difference's errors from noise and from curvature balance."""
        return min(max(math.sqrt(self.level(v)), NARROWEST), _WIDEST)

    def central_step(self, v: Vector) -> float:
        """Likewise at the cube root."""
        return min(self.forward_step(v) ** (2 / 3), _WIDEST)

    def measure(self, v: Vector, line: Line) -> bool:
        """By third differences, after Moré and Wild (2011). Returns whether clearly longer steps are called for.

        Noise shows at every length, and a kink only on a line that crosses it. So a second, longer line must agree.
        """
        if self._given is not None:
            return False
        before, earlier = self.forward_step(v), self._measured_for(v)
        self._measured, self.measured_at, self._magnitudes = np.zeros(len(v)), v, np.abs(v) + self.variations
        known = _EXPLAINED * self.errors(v)
        first, spacing, scatters = self._on_shortest_line(v, known, line)
        self._measured = np.where(first > known, first, 0.0)
        if self._measured.any() and self.is_noisy(v):
            second = _errors_on(line, max(self.forward_step(v) / _LINE[-1], min(10 * spacing, _LONGEST_STAIR)))
            if second is not None:
                agrees = (second * _SAME_NOISE > first) & (second < _SAME_NOISE * first)
                errors = np.where(agrees, np.maximum(first, second), np.minimum(first, second))
                may_be_smooth = (first > known) & (second > _SAME_NOISE * first) & (spacing == NARROWEST)
                if may_be_smooth.any() and (third := _errors_on(line, NARROWEST / 10)) is not None:
                    errors = np.where(may_be_smooth & (_SAME_NOISE * third < first), third, errors)
                self._measured = errors * (errors > known) * (first > known)
        self._measured = np.maximum(self._measured, _FADING * earlier * (earlier < _SAME_NOISE * first))
        self.is_random = scatters and self.is_measured
        return self.forward_step(v) > 2 * before

    def _on_shortest_line(self, v: Vector, known: Vector, line: Line) -> tuple[Vector, float, bool]:
        """The errors, on a line that grows until outputs which stand still begin to move, as rounded ones do.

        Also returns its spacing, and whether there were errors before it grew.
        """
        values = _values_on(line, NARROWEST)
        if values is None:
            return np.zeros(len(v)), NARROWEST, False
        errors, spacing = _third_difference(values) * self._is_output, NARROWEST
        scatters = bool(((errors > known) & (np.diff(values, axis=0) != 0).all(axis=0)).any())
        is_still = (values[0] == values[-1]) & (self.variations * NARROWEST > known)
        is_level = is_still.copy()
        for _ in range(2):  # one line may happen to follow a contour
            if is_level.any() and (far := line(np.array([_LONGEST_STAIR]))) is not None:
                is_level &= far[0] == values[0]
        is_still &= ~is_level
        while is_still.any() and spacing < _LONGEST_STAIR / 10:
            spacing *= 10
            end = line(spacing * _LINE[-1:])
            moves = is_still & (False if end is None else end[0] != values[0])
            if moves.any() and (longer := _errors_on(line, 3 * spacing)) is not None:
                errors, is_still = np.where(moves, longer, errors), is_still & ~moves
        return errors, spacing, scatters

    def _measured_for(self, v: Vector) -> Vector:
        """Noise is taken to fall with its output. Where it does not, a test notices that and measures it again."""
        magnitudes = np.abs(v) + self.variations
        return self._measured * np.where(magnitudes < self._magnitudes, magnitudes / (self._magnitudes + 1e-300), 1.0)

    def _rounding(self, v: Vector) -> Vector:
        return _ROUNDING * np.abs(v) * self._is_output

    def _beyond_rounding(self, v: Vector) -> Vector:
        if self._given:
            return self._given * (np.abs(v) + self.variations) * self._is_output
        errors = self._measured_for(v)
        for box, digits in zip(self._boxes, self._digits, strict=True):
            if digits.are_printed:
                errors[box.outputs] = np.maximum(errors[box.outputs], 0.5 * digits.last_place(v[box.outputs]))
        return errors


def _values_on(line: Line, spacing: float) -> Matrix | None:
    """The line leaves out the centre, which may lie on a kink. A failure may be bad luck, so it gets other tries."""
    return next((values for _ in range(3) if (values := line(spacing * _LINE)) is not None), None)


def _errors_on(line: Line, spacing: float) -> Vector | None:
    values = _values_on(line, spacing)
    return None if values is None else _third_difference(values)


def _third_difference(values: Matrix) -> Vector:
    """Twice its size, since one draw is more often below the standard deviation than above."""
    return 2 * np.abs(_THIRD_DIFFERENCE @ (values - values[0]))
