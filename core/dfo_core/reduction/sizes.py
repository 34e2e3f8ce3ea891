"""Every rule for the size of a variable: the change of it that is neither wild nor negligible.

A size is a guess, which evidence may move either way. `strategy/survey.py` gathers the evidence.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from dfo_core.arrays import Mask, Matrix, Vector
from dfo_core.problem import Problem

if TYPE_CHECKING:
    from dfo_core.reduction.space import Space

# The first guess
_FORMAL_WIDTH = 1e6  # bounds that are further apart only stand for "none"
_SHARE_OF_WIDTH = 0.1  # a start of zero says nothing, so there the bounds speak

# The unit of a step
_FOLLOWED_DOWN = 0.03  # of its size; a variable that is kept from zero often acts through its logarithm
_SHARE_OF_RANGE, _LEAST_WHOLE, _MOST_WHOLE = 0.12, 8, 100  # of an integer, so that a step of one is a modest one

# Responses: the change of an output along one arm of a wide stencil, relative to the output's size
_WILD, _FAINT = 1e3, 1e-2
_ORDINARY = 0.5  # what a faint response is raised to
_NEGLIGIBLE, _GROWTH = 1e-5, 100.0  # a response beside those to the other variables, and the factor that it earns
_MOST_SHRINKING, _MOST_GROWTH = 1e-3, 1e12  # in one round, and in all
_NEAR_ZERO = 0.01  # an output below this may just be crossing zero, so its value does not limit its size
_RESIDUE = 1e-12  # of an output's largest change; a smaller one may be rounding

# Small values
_OUTGROWN = 0.1  # of its size; an answer below that has lost a digit to the size
_SMALL, _SWAMPING = 0.05, 50.0  # a value whose ordinary step multiplies the objective so much is meant to be small
_TINY = 1e-4  # a smaller start may be what an earlier solve left of zero
_DOUBTED = 5e-3  # a smaller start is worth one evaluation to see whether it is meant
_FELT, _LEAST_FELT = 1e-3, 1e-6  # a change that counts as an effect: relative to the output, and absolute
_OUT_OF_PROPORTION = 30.0  # between the gradients along a short and a long arm
_STEEP = 1e-4  # a response to the narrowest stencil that suggests detail below its width
_IN_PROPORTION = 2.0  # gradients along two arms that agree so well show that the longer one resolves that detail


def typical_sizes(problem: Problem) -> Vector:
    """From the start, the bounds and the rows. A start below one is not believed until the outputs confirm it."""
    start, width = np.abs(np.clip(problem.x0, problem.lower, problem.upper)), problem.upper - problem.lower
    from_bounds = (start < _TINY) & (width < _FORMAL_WIDTH)
    sizes = np.maximum(np.where(from_bounds, _SHARE_OF_WIDTH * width, start), 1.0)
    sizes = np.minimum(sizes, np.where(width > 0, width, 1.0))
    implied = _implied_widths(problem)
    sizes = np.where((implied > _RESIDUE * start) & (implied < _SMALL * sizes), implied, sizes)
    return np.where(problem.integer, 1.0, np.where(np.isnan(problem.scale), sizes, problem.scale))


def _implied_widths(problem: Problem) -> Vector:
    """The range that each linear row leaves a variable when all the others lie at their most helpful bounds."""
    lower, upper = problem.lower, problem.upper
    for rows, limits in ((problem.rows, problem.row_upper), (-problem.rows, -problem.row_lower)):
        with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
            least = np.where(rows == 0, 0.0, rows * np.where(rows > 0, problem.lower, problem.upper))
            slack = (limits - least.sum(axis=1))[:, None]
            slack = np.where(slack > _RESIDUE * np.abs(limits)[:, None], slack, np.inf)  # without any, nothing is free
            reach = slack / np.abs(rows)
            upper = np.fmin(upper, problem.lower + reach.min(axis=0, where=rows > 0, initial=np.inf))
            lower = np.fmax(lower, problem.upper - reach.min(axis=0, where=rows < 0, initial=np.inf))
    return upper - lower


def units_at(space: Space, z: Vector) -> Vector:
    """The length of a step of one at `z`, in sizes. It follows a variable that has outgrown its size."""
    width, value = space.upper - space.lower, np.abs(z)
    least = np.where((space.lower > 0) | (space.upper < 0), _FOLLOWED_DOWN, 1.0)
    units = np.minimum(np.where(space.scale_is_given, 1.0, np.maximum(value, least)), width)
    if not space.integer.any():
        return units
    whole = np.where(np.isfinite(width), _SHARE_OF_RANGE * width, value)
    return np.where(space.integer, np.clip(whole, _LEAST_WHOLE, np.maximum(value, _MOST_WHOLE)), units)


def of_dependents(sizes: Vector, x: Vector) -> Vector:
    """Variables that linear equalities determine are never probed, so their sizes follow their values down."""
    return np.minimum(sizes, np.maximum(np.abs(x), 1.0))


def from_position(space: Space, z: Vector) -> Vector:
    """Factors that bring each size down to the variable's value, or to one. A value on a bound is no evidence.

    They are all one unless some variable has lost a digit.
    """
    fitting = np.maximum(np.abs(z), 1 / space.sizes)
    free = (space.lower < z) & (z < space.upper) & ~space.scale_is_given
    factors = np.where(free, np.minimum(fitting, 1.0), 1.0)
    return factors if factors.min() < _OUTGROWN else np.ones(space.n)


def most_growth(space: Space, units: Vector) -> Vector:
    """No size grows beyond the range between the bounds."""
    return np.clip((space.upper - space.lower) / units, 1.0, _MOST_GROWTH)


class Responses:
    """The sizes of the outputs, from their values and their `changes` along each arm of a wide stencil."""

    def __init__(self, values: Vector, changes: Matrix) -> None:
        values, self._largest = np.abs(values), changes.max(axis=0)
        # An output near zero has only its changes for a size, so the variables that it ignores are left out.
        idle = (changes <= _RESIDUE * self._largest).sum(axis=0)
        middle = np.minimum((idle + len(changes) - 1) // 2, len(changes) - 1)
        middle = np.where(values > _NEAR_ZERO, (len(changes) - 1) // 2, middle)
        median = np.sort(changes, axis=0)[middle, np.arange(len(values))]
        self.typical = values + np.where(values > _NEAR_ZERO, np.minimum(median, _WILD * values), median)

    def factors(self, changes: Matrix, sizes: Vector) -> Vector:
        """Shrink what is wild. Grow what is faint up to the size one, and what is negligible beside the rest beyond."""
        typical, tiny = self.typical, np.finfo(float).tiny
        response = np.divide(changes, typical, out=np.zeros_like(changes), where=typical > 0).max(axis=1)
        beside_others = (changes / (np.minimum(self._largest, typical) + tiny)).max(axis=1)
        raised = np.minimum(np.maximum(1.0, 1 / sizes), _ORDINARY / (response + tiny))
        factors = np.where(response < _FAINT, raised, 1.0)
        factors = np.where((beside_others > 0) & (beside_others < _NEGLIGIBLE), np.maximum(factors, _GROWTH), factors)
        return np.where(response > _WILD, np.maximum(response**-0.5, _MOST_SHRINKING), factors)  # as if quadratic


def from_swamping(z: Vector, f: float, changes: Vector) -> Vector:
    """Factors for small values whose ordinary step swamps the objective: down to that value, or to a mild step."""
    swamping = changes / max(abs(f), 1.0)
    meant = (swamping > _SWAMPING) & (np.abs(z) < _SMALL) & (np.abs(z) > _RESIDUE)
    return np.where(meant, np.maximum(np.abs(z), 1 / np.maximum(swamping, 1.0)), 1.0)


def is_tiny(z: Vector) -> Mask:
    return (z != 0) & (np.abs(z) < _DOUBTED)


def is_meant(value: float, outputs: Vector, short: Vector, ordinary: Vector) -> bool:
    """Whether a tiny value is its variable's size, from the changes along an arm of that size and an ordinary one.

    It is if some output feels the short arm, and does not simply go on in proportion along the ordinary one.
    """
    felt = short > np.maximum(_FELT * np.abs(outputs), _LEAST_FELT)
    proportion = ordinary[felt] * abs(value) / short[felt]
    return bool(((proportion > _OUT_OF_PROPORTION) | (proportion < 1 / _OUT_OF_PROPORTION)).any())


def carries_weight(z: Vector, gradients: Vector, f_size: float) -> Mask:
    """Small values that are no residue of zero, because doubling one would change f by more than its size."""
    return (np.abs(z) < _SMALL) & (np.abs(z * gradients) > f_size)


def is_steep(z: Vector, changes: Vector, f_size: float) -> Mask:
    """Variables near zero, on a bound or not, for which even the narrowest stencil may be too wide."""
    return (np.abs(z) < _SMALL) & (np.abs(changes) > _STEEP * f_size)


def agree(gradient: float, other: float) -> bool:
    return gradient * other > 0 and 1 / _IN_PROPORTION < gradient / other < _IN_PROPORTION
