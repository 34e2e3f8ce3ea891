"""Estimates the noise, and from it how finely the search can work."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dfo_core.arrays import Vector
from dfo_core.reduction.oracle import Oracle, Point
from dfo_core.sqp.scaled import Scaled

_NARROWEST = 1e-7  # stencil, in units: about the root of the rounding error of a long computation
_WIDEST = 0.05  # a wider one would measure curvature, not gradient
_ROUNDING = 1e-12  # a relative error below this is no noise
_HARMLESS = 2e-9  # and one below this still leaves the gradients four digits
_HEAVY = 5e-4  # from here on even the widest stencil gives gradients with one digit
_ATTEMPTS = 12  # enough to widen the line to the end, with a few failures on the way
_LINES = 2  # one line may cross a kink; noise shows on both
_MIDDLE = 0.6180339  # of a line; with even steps, the errors of rounded values often cancel exactly
_FAR = 0.1  # in units: the step whose effect shows the size of an output that is near zero
_BELOW_NOISE = 0.1  # a step this much shorter than the stencil, or a gain this much below the noise, is lost in it
_GAIN_PER_STEP, _FINEST_GAIN = 1e-5, 1e-11  # without noise: of |f| per step tolerance, and just above rounding
_STEPS_APART = 10  # step tolerances within which two searches have found the same answer


class Noise(NamedTuple):
    level: float = 0.0  # the largest error of an output, relative to its size
    scatter: float = 0.0  # the standard deviation of f; zero for a staircase, whose error is not seen

    @property
    def is_heavy(self) -> bool:
        return self.level > _HEAVY and self.scatter > 0


class Precision(NamedTuple):
    width: float  # of a stencil
    step: float  # a shorter one is not worth trying
    gain: float  # nor is one that promises less than this share of |f|

    @classmethod
    def under(cls, noise: float, step_tol: float) -> Precision:
        """At the width √noise, the errors of a difference from noise and from curvature balance."""
        width = min(max(math.sqrt(noise), _NARROWEST), _WIDEST)
        step = max(step_tol, _BELOW_NOISE * width) if noise else step_tol
        return cls(width, step, max(_BELOW_NOISE * noise, min(_GAIN_PER_STEP * step_tol, _FINEST_GAIN)))

    @property
    def near(self) -> float:
        return _STEPS_APART * self.step

    @property
    def is_noisy(self) -> bool:
        return self.width**2 > _HARMLESS


def estimate_noise(oracle: Oracle, centre: Point, random: np.random.Generator) -> Noise:
    """From second differences on very short lines, or from the length at which a staircase first moves."""
    scaled = Scaled(oracle.space, centre.z)
    seen: list[Noise] = []
    for _ in range(_ATTEMPTS):
        line = _line(scaled, centre.z, _NARROWEST, random)
        first = oracle(line[0], line[1:])
        if first.failed:
            continue
        # A search likes to end on the very edge of a stair, and then only the line itself is flat.
        level = centre if first.f == centre.f else oracle(line[-1])
        if first.f == level.f:
            stairs = _staircase(oracle, scaled, first, bool((first.outputs == level.outputs).all()), random)
            if stairs.level or len(centre.outputs) == 1:
                return stairs
        noise = _roughness(oracle, centre, line)
        if noise is None:
            continue
        if noise.level < _ROUNDING:
            return Noise()
        seen.append(noise)
        if len(seen) == _LINES:
            break
    return max(seen, default=Noise())


def _staircase(oracle: Oracle, scaled: Scaled, centre: Point, all_flat: bool, random: np.random.Generator) -> Noise:
    """Lengthen the line until f moves. If it never does, this is a plateau, which is no noise.

    Where all outputs stand still the inputs are rounded, and the length is the error. Otherwise f is rounded,
    unless its first change is too large for that and ends a plateau.
    """
    spacing = 10 * _NARROWEST
    while spacing < _WIDEST:
        point = oracle(_line(scaled, centre.z, spacing, random)[0])
        if not point.failed and point.f != centre.f:
            change = abs(point.f - centre.f) / max(abs(point.f), abs(centre.f))
            if change < _ROUNDING:
                break
            return Noise(spacing) if all_flat else Noise(change if change < _HEAVY else 0.0)
        spacing *= 10
    return Noise()


def _line(scaled: Scaled, z: Vector, spacing: float, random: np.random.Generator) -> list[Vector]:
    """Three steps in a random direction. They leave out `z` itself, which may lie on a kink."""
    space = scaled.space
    direction = (2 * random.integers(2, size=space.n) - 1) * random.uniform(0.5, 1, space.n)
    aim = np.where(space.integer, 0.0, 3 * spacing * scaled.scale * direction)
    end = z + np.where((z + aim < space.lower) | (z + aim > space.upper), -aim, aim)
    end = space.project(end, min(spacing, space.thickness / 2) if len(space.limits) else 0.0)
    return [z + share * (end - z) for share in (1 / 3, _MIDDLE, 1.0)]


def _roughness(oracle: Oracle, centre: Point, line: list[Vector]) -> Noise | None:
    first, middle, last = oracle.many(line)
    if middle.failed or last.failed:
        return None
    straight = first.outputs + 1.5 * (_MIDDLE - 1 / 3) * (last.outputs - first.outputs)
    second, sizes = 2 * np.abs(straight - middle.outputs), np.abs(centre.outputs)
    if (second <= _ROUNDING * sizes).all():
        return Noise()
    far = oracle(oracle.space.project(centre.z + _FAR / _NARROWEST * (line[0] - centre.z)))
    sizes += 1.0 if far.failed else np.abs(far.outputs - centre.outputs) / _FAR
    deviations = second / math.sqrt(6)  # a second difference has six times the variance of one value
    return Noise(float((deviations / (sizes + 1e-100)).max()), float(deviations[centre.pieces.argmax()]))
