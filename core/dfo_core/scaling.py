"""The scales of the variables and of the objective. Neither has favourite units or a favourite zero.

A variable's scale is a change of it that is neither wild nor negligible. Radii and steps are multiples of it.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from dfo_core.arrays import Indices, Mask, Vector

EPSILON = float(np.finfo(float).eps)
FORMAL_WIDTH = 1e6  # bounds that are further apart only stand for "none"
PUSH = 0.01  # in scales: how far inside its bounds a start is put that must be moved, since models often fail on them
_SHARE_OF_WIDTH = 0.1  # the scale of a variable that starts at zero
_KEPT = 0.1  # of the largest |x| so far: the least scale of a variable that has grown
_RESOLVED = 1e-8  # of |x|; a shorter scale would leave differences no digits
_MOST_NARROWING = 1e-4  # at a time; a value that is smaller still may be an error of the search
_WIDENING = 1e3  # at a time, since each descent shows whether more is needed
_INTEGER_SCALES = 8.0, 100.0  # so that a step of one is a modest step
_TOO_CURVED, _CURVED = 100.0, 2.0  # curvature terms, in variations: one that shrinks a scale, and where that ends
_FAINT, _CLEAR = 1e-3, 0.1  # effects, in variations: one that enlarges a scale, and what it is raised to
_SIGNIFICANT = 1e-4  # of an output's value: the least that counts as its variation, since rounding grows with it
_FELT = 1e-2  # of an output's value: the least that effects are compared with, so that all of them can be faint
_STATIONARY = 1e-9  # of its curvature term; a function with a smaller variation says nothing of scales
_MOST_SHRINKING = 1e-7  # of a guess
_CALIBRATIONS = 16  # each halves the logarithm of a scale's error
_FAR = 0.1  # in scales: the way over which the objective's variation is taken
_MOST_VARIATION = 10.0  # times what the objective's Taylor series changes by over one scale
PROGRESS = 1e-6  # of the objective's scale: the least reduction for which a search is worth another round
_VANISHED = 1e-14  # of the way that f has fallen: a smaller |f| counts as zero
_LAST_DIGIT = 1e-5  # of a larger one


def first_guess(start: Vector, lower: Vector, upper: Vector) -> Vector:
    """|x|, within the range of the bounds."""
    start, widths = np.abs(np.clip(start, lower, upper)), upper - lower
    return np.where((start > 0) & (widths > 0), np.minimum(start, widths), guess_at_zero(widths))


def guess_at_zero(widths: Vector) -> Vector:
    """A start of zero says nothing, so there the bounds speak."""
    from_bounds = np.minimum(widths, np.maximum(_SHARE_OF_WIDTH * widths, 1.0))
    return np.where((widths > 0) & (widths < FORMAL_WIDTH), from_bounds, 1.0)


@dataclass(frozen=True)
class Scale:
    """Of all variables: max(floor, factor · |x|) · balance, and at most the width between the bounds."""

    floors: Vector
    factors: Vector
    widths: Vector
    is_fixed: Mask  # by the user, or because the variable is an integer
    at_zero: Vector  # the second guess, for a start that is only what an earlier solve has left of zero
    is_calibrated: bool = False
    balance: Vector | float = 1.0

    @classmethod
    def guessed(
        cls, start: Vector, lower: Vector, upper: Vector, given: Vector, integer: Mask, least: Vector | float = 1.0
    ) -> Scale:
        """`given` is NaN where the scale is left to us. A guess follows |x| down to the `least` share of it."""
        widths, guess, is_given = upper - lower, first_guess(start, lower, upper), ~np.isnan(given)
        floors = np.where(is_given, given, np.where(start == 0, guess, least * guess))
        factors = np.where(is_given, _RESOLVED, 1.0)
        has_range = integer & np.isfinite(widths)
        floors = np.where(integer, np.clip(np.where(has_range, _SHARE_OF_WIDTH * widths, 0), *_INTEGER_SCALES), floors)
        caps = np.where((widths > 0) & ~integer, widths, np.inf)
        return cls(floors, np.where(has_range, 0.0, factors), caps, is_given | integer, guess_at_zero(widths))

    def informed_by(self, learnt: Scale) -> Scale:
        """With what an earlier search has learnt about the same variables."""
        pairs = (self.floors, learnt.floors), (self.factors, learnt.factors)
        floors, factors = (np.where(self.is_fixed, own, other) for own, other in pairs)
        return replace(self, floors=floors, factors=factors, is_calibrated=learnt.is_calibrated)

    def with_values_of(self, x: Vector, chosen: Mask) -> Scale:
        """With the first guess for intermediates, whose values are known only after an evaluation."""
        return replace(self, floors=np.where(chosen & (x != 0), np.abs(x), self.floors))

    def at(self, x: Vector) -> Vector:
        return np.minimum(np.maximum(self.floors, self.factors * np.abs(x)) * self.balance, self.widths)

    def corrected(self, x: Vector, scales: Vector) -> Scale:
        """With these scales at `x`. One that is below |x| stays that far below: its zero is not the model's."""
        scales = np.maximum(scales, _RESOLVED * np.abs(x))
        changed = (scales != self.at(x)) & ~self.is_fixed
        factors = scales / np.maximum(np.abs(x), scales)
        return replace(
            self, floors=np.where(changed, scales, self.floors), factors=np.where(changed, factors, self.factors)
        )

    def following(self, x: Vector) -> Scale:
        """A variable that has been large keeps some of that scale when it passes through zero."""
        floors = np.maximum(self.floors, _KEPT * self.factors * np.abs(x))
        return replace(self, floors=np.where(self.is_fixed, self.floors, floors))

    def narrowed(self, x: Vector, chosen: Mask) -> Scale:
        """Lets the scales of the chosen variables follow their values further down."""
        floors = np.maximum(self.factors * np.abs(x), np.maximum(_MOST_NARROWING * self.floors, EPSILON * self.at_zero))
        return replace(self, floors=np.where(chosen & ~self.is_fixed, np.minimum(floors, self.floors), self.floors))

    def shortened(self, x: Vector, factors: Vector) -> Scale:
        plain = replace(self, balance=1.0)
        return plain.corrected(x, plain.at(x) * factors)

    def widened(self, x: Vector, chosen: Mask) -> Scale:
        """For variables whose tiny start may be what an earlier solve has left of zero."""
        floors = np.maximum(np.minimum(_WIDENING * self.at(x), self.at_zero), self.floors)
        return replace(self, floors=np.where(chosen & ~self.is_fixed, floors, self.floors))

    def divided_by(self, divisors: Vector, chosen: Indices) -> Scale:
        """For the chosen variables, each over its divisor."""
        floors, widths, at_zero = (each[chosen] / divisors for each in (self.floors, self.widths, self.at_zero))
        return Scale(floors, self.factors[chosen], widths, self.is_fixed[chosen], at_zero, self.is_calibrated)


Entries: TypeAlias = tuple[Vector, Indices, Indices]  # of a sparse matrix, with their rows and columns


class Effects(NamedTuple):
    """What a step of one scale in each variable does to some functions, as a share of their variations."""

    linear: Vector  # in the function that feels it most
    quadratic: Vector  # in a typical one of those that are curved in it, since a single one may happen to be stationary

    @classmethod
    def of(cls, values: Vector, linear: Entries, quadratic: Entries, variables: int) -> Effects:
        """From the terms of the functions' Taylor series, with a row for each function."""
        terms, count, least = np.abs(linear[0]), len(values), _SIGNIFICANT * np.abs(values)
        largest, curvatures, effects = np.zeros(count), np.zeros(count), np.zeros(variables)
        np.maximum.at(largest, linear[1], terms)
        np.maximum.at(curvatures, quadratic[1], np.abs(quadratic[0]))
        np.maximum.at(effects, linear[2], terms / (np.maximum(largest, _FELT * np.abs(values)) + 1e-300)[linear[1]])
        terms = np.where(terms > 0, np.maximum(terms, _FAINT * largest[linear[1]]), 0.0)
        typical = np.maximum(_geometric_means(terms, linear[1], count), least)
        shares = np.abs(quadratic[0]) / np.where(largest > _STATIONARY * curvatures, typical, np.inf)[quadratic[1]]
        return cls(effects, _geometric_means(shares * (shares > _FAINT), quadratic[2], variables))


def _geometric_means(entries: Vector, groups: Indices, count: int) -> Vector:
    """Of the positive entries of each group; zero where there are none."""
    entries, groups = entries[entries > 0], groups[entries > 0]
    sizes = np.bincount(groups, minlength=count)
    return np.where(sizes, np.exp(np.bincount(groups, np.log(entries), count) / np.maximum(sizes, 1)), 0.0)


def calibrated(scale: Scale, x: Vector, effects_at: Callable[[Vector], Effects]) -> Scale:
    """Correct the guess by what steps do to the outputs, in both directions.

    A scale shrinks where curvature swamps every gradient, as it does when a variable's zero lies far away. It grows
    where its effect is lost beside the others' or in rounding, and only if the longer step then has an effect.
    """
    scales = first = scale.at(x)
    is_curved = is_blind = np.zeros(len(x), bool)
    has_led = False
    for _ in range(_CALIBRATIONS):
        linear, quadratic = effects_at(scales)
        effects, has_shrunk = linear + quadratic, scales < first
        is_curved, is_blind = quadratic > np.where(is_curved, _CURVED, _TOO_CURVED), (effects == 0) & (scales > first)
        ceiling = np.where(has_shrunk, first, scale.at_zero)
        shrinks = is_curved & (scales > _MOST_SHRINKING * first)
        grows = (effects < np.where(has_shrunk, _CLEAR / 2, _FAINT)) & (scales < _CLEAR * ceiling)
        if not ((shrinks | grows) & ~scale.is_fixed).any():
            leads = scales < first / _TOO_CURVED
            follows = (quadratic < _FAINT) & (scales == first) & ~scale.is_fixed & (effects > 0)
            if has_led or not (leads.any() and follows.any()):
                break
            scales, has_led = np.where(follows, np.median((scales / first)[leads]) * first, scales), True
            continue
        grown = np.minimum(scales * _CLEAR / np.maximum(effects, EPSILON), ceiling)
        shrunk = scales / np.sqrt(np.clip(quadratic, 1.0, _TOO_CURVED**2))
        scales = np.where(scale.is_fixed, scales, np.where(shrinks, shrunk, np.where(grows, grown, scales)))

    # What is curved at every scale is a kink or an optimum, and says nothing. It follows the other variables.
    is_lost = is_curved & (scales <= _MOST_SHRINKING * first)
    others = (scales / first)[~is_lost & ~scale.is_fixed]
    usual = min(np.median(others), 1.0) if len(others) else 1.0
    return scale.corrected(x, np.where(is_blind, first, np.where(is_lost, usual * first, scales)))


class ObjectiveScale:
    """What reductions of the objective are measured against. It rests on how much f varies, so a constant is no matter.

    The `variation` is the change of f over the latest stretch of the search. The whole way, which is the `span`, would
    not do: a start high up on a wall says nothing of the valley.
    """

    def __init__(self) -> None:
        self.variation = self.span = 0.0
        self._first: float | None = None
        self._marks: list[tuple[Vector, float]] = []  # the latest two iterates that lay far from the one before
        self.steepness = 0.0  # the change per scale of an ordinary variable, by the latest Taylor series

    def begin(self, x: Vector, f: float, change_per_scale: float) -> None:
        self.variation, self._marks = _FAR * change_per_scale, []
        self.follow(x, f, np.zeros(len(x)))

    def forget(self) -> None:
        """For new scales."""
        self.variation, self._marks, self.steepness = 0.0, [], 0.0

    def follow(self, x: Vector, f: float, scales: Vector) -> None:
        if not math.isfinite(f):
            return
        self._first = f if self._first is None else self._first
        self.span = abs(f - self._first)
        if not self._marks or (np.abs(x - self._marks[-1][0]) > _FAR * scales).any():
            self._marks = [*self._marks[-1:], (x, f)]
        if len(self._marks) > 1:
            self.variation = max(abs(f - earlier) for _, earlier in self._marks) or self.variation

    def limit(self, x: Vector, f: float, changes_per_scale: Vector) -> None:
        """By a Taylor series, since one step may have led from a wall straight down to `x`."""
        changes = np.sort(changes_per_scale[changes_per_scale > 0])
        self.steepness, change_per_scale = changes[[(len(changes) - 1) // 2, -1]] if len(changes) else (0.0, 0.0)
        if self.variation > _MOST_VARIATION * change_per_scale > 0:
            self.variation, self._marks = _MOST_VARIATION * change_per_scale, [(x, f)]

    def negligible(self, f: float) -> float:
        """A reduction that is lost beside the way that f has fallen. Unless f itself is, it must not touch its digits.

        The span alone may be that of a wall, and the steepness alone that of a scale that is too long.
        """
        zero = _VANISHED * min(self.span, self.steepness or self.variation)
        return zero if abs(f) <= zero else min(zero, _LAST_DIGIT * abs(f))

    def at(self, f: float) -> float:
        """A small |f| can only tighten a tolerance: a sum of squares near zero is wanted to its own digits."""
        return max(min(abs(f), self.variation), self.negligible(f) / PROGRESS)
