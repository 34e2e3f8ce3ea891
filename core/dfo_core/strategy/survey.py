"""Gathers the evidence on the variables' sizes. The rules that read it are in `reduction/sizes.py`."""

from __future__ import annotations

import math

import numpy as np

from dfo_core.arrays import Indices, Matrix, Vector
from dfo_core.models.noise import Precision
from dfo_core.reduction import sizes
from dfo_core.reduction.oracle import Oracle, Point
from dfo_core.reduction.stencil import stencil
from dfo_core.sqp.scaled import Scaled

_ROUNDS = 4  # of corrections, which span twelve orders of magnitude
_WORTH_A_CHANGE = math.e  # a size that is right to within this factor stays
_RUNG, _RUNGS = 0.03, 6  # of the ladder of arms below the narrowest stencil, which spans nine orders of magnitude


def before_descent(oracle: Oracle, centre: Point, radius: float, first: bool) -> Vector:
    """A factor on each size. It uses the first stencil of the descent, so good guesses cost nothing.

    Only the `first` survey enlarges anything: near an optimum, a faint response is no sign of a wrong size.
    """
    space, scaled = oracle.space, Scaled(oracle.space, centre.z)
    widths, factors = np.where(space.movable, scaled.widths(radius), 0.0), np.ones(space.n)
    changes = _changes(oracle, centre, widths, np.arange(space.n), np.zeros(len(centre.outputs)))
    responses = sizes.Responses(centre.outputs, changes)
    doubtful = np.flatnonzero(~(space.integer | space.scale_is_given))
    # An arm that linear rows may have cut short can show that a size is too large, but not that it is too small.
    most = np.where(first & ~space.in_rows, sizes.most_growth(space, scaled.scale), 1.0)
    small = _small_sizes(oracle, centre, radius, changes, doubtful) if first else np.ones(space.n)
    for _ in range(_ROUNDS):
        wanted = np.minimum(factors * responses.factors(changes, space.sizes * factors), most)
        wanted, small = np.where(small < 1, small, wanted), np.ones(space.n)
        doubtful = doubtful[np.maximum(wanted / factors, factors / wanted)[doubtful] > _WORTH_A_CHANGE]
        if not len(doubtful):
            break
        factors[doubtful] = wanted[doubtful]
        most = np.where(factors < 1, factors, most)  # what has shrunk does not grow again
        changes[doubtful] = _changes(oracle, centre, widths * factors, doubtful, responses.typical)
    return factors


def after_descent(oracle: Oracle, centre: Point, scaled: Scaled, precision: Precision) -> Vector:
    """A factor on each size, below one where the descent has ended at a far smaller scale than it was given."""
    factors = sizes.from_position(oracle.space, oracle.best().z)
    if (factors != 1).any() or precision.is_noisy:
        return factors
    return _below_the_stencil(oracle, centre, scaled.widths(precision.width))


def _below_the_stencil(oracle: Oracle, centre: Point, widths: Vector) -> Vector:
    """Where f has detail that the narrowest stencil resolves badly: at a small value, or just off a bound."""
    space, factors = oracle.space, np.ones(oracle.space.n)
    f_size = oracle.archive.size_of(centre.f)
    variables = np.flatnonzero(~space.integer)
    points = stencil(oracle, centre, widths, variables)
    changes = np.array([0.0 if point.failed else point.f - centre.f for point in points])
    z, guessed = centre.z[variables], ~space.scale_is_given[variables]
    weighty = guessed & sizes.carries_weight(z, changes / widths[variables], f_size)
    factors[variables[weighty]] = np.abs(z[weighty])
    for index in np.flatnonzero(guessed & ~weighty & sizes.is_steep(z, changes, f_size)):
        k, arm = variables[index], points[index].z - centre.z
        share = _resolving_share(oracle, centre, arm, changes[index])
        if share < 1:
            factors[k] = max(abs(centre.z[k]), share * widths[k] / _RUNG)
    return factors


def _resolving_share(oracle: Oracle, centre: Point, arm: Vector, change: float) -> float:
    """The longest share of the arm along which f is about linear. At a jump there is none, and the answer is one."""
    share, gradient = 1.0, change
    for _ in range(_RUNGS):
        shorter = (oracle(centre.z + _RUNG * share * arm).f - centre.f) / (_RUNG * share)
        if sizes.agree(gradient, shorter):
            return share
        share, gradient = _RUNG * share, shorter
    return 1.0


def _small_sizes(oracle: Oracle, centre: Point, radius: float, changes: Matrix, doubtful: Indices) -> Vector:
    """Factors for the variables whose small start the outputs confirm."""
    z = centre.z
    factors = sizes.from_swamping(z, centre.f, changes[:, centre.pieces.argmax()])
    tiny = doubtful[(sizes.is_tiny(z) & ~oracle.space.in_rows)[doubtful]]
    if len(tiny):
        short = _changes(oracle, centre, radius * np.abs(z), tiny, np.zeros(len(centre.outputs)))
        for k, along in zip(tiny, short, strict=True):
            if sizes.is_meant(z[k], centre.outputs, along, changes[k]):
                factors[k] = abs(z[k])
    return factors


def _changes(oracle: Oracle, centre: Point, widths: Vector, variables: Indices, if_failed: Vector) -> Matrix:
    points = stencil(oracle, centre, widths, variables)
    return np.array([if_failed if point.failed else np.abs(point.outputs - centre.outputs) for point in points])
