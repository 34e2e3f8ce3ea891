"""Gradients and curvatures of all the elements, from differences of their values.

Variables that share no element have one colour and move together, so the number of runs of the formulas does not
grow with the size of a sparse model (Curtis, Powell and Reid, 1974).
"""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dfo_core.arrays import Indices, Matrix, Vector
from dfo_core.formulas.expression import Node, Op, Substitution, in_order
from dfo_core.formulas.tape import Tape

_STEP = 1e-4  # in scales; rounding then costs a gradient 4 of its 16 digits, and a curvature 8
_AGREEMENT = 1e-4  # between the differences at one and at two steps; it leaves a gradient good to the square of that
_SHRINK, _ROUNDS = 0.03, 8
_LEAST_STEP = 1e-11  # of a variable's value
_AT_THE_EDGE = 1e-8  # in scales: a formula that fails even so near has its domain's edge here
_MANY_COLOURS = 25  # as in a dense quadratic form; then each element gets copies of its variables
_MOST_COPIED = 500_000  # nodes


class Expansion(NamedTuple):
    """Each element's value and gradients, and the entries of its Hessian."""

    values: Vector
    gradients: Vector  # one per incidence
    curvatures: Vector
    resolved: bool  # False where differences do not settle, as at the tip of a cone


class Differences:
    """A *slot* is a variable as the tape reads it. An *incidence* is one slot of one element."""

    def __init__(self, elements: Sequence[Node], supports: Sequence[Sequence[int]], size: int) -> None:
        self.shape = len(elements), size
        self.element = np.repeat(np.arange(len(elements)), [len(support) for support in supports])
        self.variable = np.array([k for support in supports for k in support], dtype=int)
        self._read, self._slot, self._colour = np.arange(size), self.variable, _colours(supports, size)
        many = self._colour.max(initial=0) > _MANY_COLOURS
        if many and sum(len(in_order([element])) for element in elements) < _MOST_COPIED:
            elements = self._with_own_slots(elements, supports)
        self._tape, self._count = Tape(elements), self._colour.max(initial=-1) + 1
        self._axes = np.equal.outer(self._colour, np.arange(self._count)).astype(float)

        firsts = np.cumsum([0, *map(len, supports)])
        pairs = [pair for a, b in itertools.pairwise(firsts) for pair in itertools.combinations(range(a, b), 2)]
        self._first, self._second = np.array(pairs, dtype=int).reshape(-1, 2).T
        colours = np.sort(self._colour[self._slot[[self._first, self._second]]], axis=0)
        distinct, self._pair = np.unique(colours, axis=1, return_inverse=True)
        self._diagonals = self._axes[:, distinct[0]] + self._axes[:, distinct[1]]

        # Where the entries of `Expansion.curvatures` belong: the diagonal, then both triangles.
        everyone = np.arange(len(self.element))
        left, right = np.r_[everyone, self._first, self._second], np.r_[everyone, self._second, self._first]
        self.entry_element, self.entry_row, self.entry_column = (
            self.element[left],
            self.variable[left],
            self.variable[right],
        )

    def at(self, v: Vector, sizes: Vector, parameters: Vector) -> Expansion:
        centre, sizes = v[self._read], sizes[self._read]
        least = _LEAST_STEP * np.abs(centre)
        steps, first_error = np.maximum(_STEP * sizes, least), np.zeros(0)
        values = self._tape(centre[:, None], parameters)[:, 0]
        for attempt in range(_ROUNDS):
            steps = (centre + steps) - centre
            along = self._along_axes(centre, steps, parameters)
            gradient, curvature, error, disagrees = _estimates(along, steps[self._slot])
            disagrees &= ~self._is_lost(error, np.abs(gradient) + np.abs(curvature) * steps[self._slot], sizes)
            first_error = error if attempt == 0 else first_error
            unsettled = np.zeros(len(steps), bool)
            unsettled[self._slot[disagrees]] = True
            unsettled &= _SHRINK * steps > least
            if not unsettled.any() or attempt == _ROUNDS - 1:
                break
            centre = centre + self._off_the_edge(along, steps, sizes)
            steps = np.where(unsettled, _SHRINK * steps, steps)
        # At a power such as x³ at zero, the differences never agree, but their error falls with the step.
        disagrees &= ~(error < _SHRINK**2 * first_error)
        mixed = self._mixed(centre, steps, along, parameters)
        curvatures = np.nan_to_num(np.concatenate((curvature, mixed, mixed)), nan=0.0, posinf=0.0, neginf=0.0)
        return Expansion(values, gradient, curvatures, not disagrees.any())

    def _is_lost(self, errors: Vector, gradients: Vector, sizes: Vector) -> Any:
        """Beside the other variables of the element. In one that it is stationary in, no digit would ever agree."""
        own, largest = sizes[self._slot], np.zeros(self.shape[0])
        np.fmax.at(largest, self.element, gradients * own)
        return errors * own < _AGREEMENT**2 * largest[self.element]

    def _along_axes(self, centre: Vector, steps: Vector, parameters: Vector) -> Matrix:
        """For each incidence, its element at -2, -1, 0, 1 and 2 steps of its slot."""
        moves = self._axes * steps[:, None]
        offsets = np.hstack((-2 * moves, -moves, moves, 2 * moves, np.zeros((len(centre), 1))))
        values = self._tape(centre[:, None] + offsets, parameters)
        colour, count = self._colour[self._slot], self._count
        columns = colour, count + colour, np.full_like(colour, 4 * count), 2 * count + colour, 3 * count + colour
        return values[self.element, np.array(columns)]

    def _off_the_edge(self, along: Matrix, steps: Vector, sizes: Vector) -> Vector:
        """A root at zero has values on one side only, so its differences are taken a little way in."""
        fails = ~np.isfinite(along)
        side = np.zeros(len(steps))
        side[self._slot[fails[0] & ~fails[4]]], side[self._slot[fails[4] & ~fails[0]]] = 1.0, -1.0
        at_zero = fails[1] | fails[3]
        near = np.zeros(len(steps), bool)
        near[self._slot[at_zero]] = True
        return np.where(near & (steps < _AT_THE_EDGE * _SHRINK * sizes), side * steps, 0.0)

    def _mixed(self, centre: Vector, steps: Vector, along: Matrix, parameters: Vector) -> Vector:
        if not len(self._first):
            return np.zeros(0)
        moves, count = self._diagonals * steps[:, None], self._diagonals.shape[1]
        values = self._tape(centre[:, None] + np.hstack((moves, -moves)), parameters)
        element, first, second = self.element[self._first], self._first, self._second
        both = values[element, self._pair] + values[element, count + self._pair]
        singly = along[1] + along[3] - along[2]
        return (both - singly[first] - singly[second]) / (2 * steps[self._slot[first]] * steps[self._slot[second]])

    def _with_own_slots(self, elements: Sequence[Node], supports: Sequence[Sequence[int]]) -> list[Node]:
        self._read, self._slot = self.variable, np.arange(len(self.variable))
        self._colour = np.concatenate([np.arange(len(support)) for support in supports])
        slots = map(partial(Node, Op.VARIABLE, ()), itertools.count())
        return [
            Substitution({k: next(slots) for k in support}.__getitem__)(element)
            for element, support in zip(elements, supports, strict=True)
        ]


def _estimates(along: Matrix, steps: Vector) -> tuple[Vector, Vector, Vector, Any]:
    """Richardson's gradient, the curvature, their error, and whether the step is too long to trust them."""
    far_below, below, here, above, far_above = along
    near_gradient, far_gradient = (above - below) / (2 * steps), (far_above - far_below) / (4 * steps)
    near_curvature, far_curvature = (above + below - 2 * here) / steps, (far_above + far_below - 2 * here) / (4 * steps)
    error = np.maximum(np.abs(near_gradient - far_gradient), np.abs(near_curvature - far_curvature))
    rounding = 100 * np.finfo(float).eps * np.abs(here) / steps
    allowed = _AGREEMENT * (np.abs(near_gradient) + np.abs(near_curvature)) + rounding
    disagrees = ~(error <= allowed) & np.isfinite(here)
    return (4 * near_gradient - far_gradient) / 3, near_curvature / steps, error, disagrees


def _colours(supports: Sequence[Sequence[int]], size: int) -> Indices:
    """Greedily. A variable in no element has the colour -1."""
    neighbours: defaultdict[int, set[int]] = defaultdict(set)
    for support in supports:
        for k in support:
            neighbours[k].update(support)
    colours = [-1] * size
    for k in sorted(neighbours, key=lambda k: -len(neighbours[k])):
        taken = {colours[other] for other in neighbours[k]}
        colours[k] = next(colour for colour in itertools.count() if colour not in taken)
    return np.array(colours, dtype=int)
