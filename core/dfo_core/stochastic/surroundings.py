"""Points of the space around a centre, for a regression to be tried on."""

from __future__ import annotations

import numpy as np

from dfo_core.arrays import Matrix, Vector
from dfo_core.reduction.space import Space
from dfo_core.search.moves import neighbours

_MOST_NEIGHBOURS = 50
_AROUND_NEIGHBOURS = 0.4  # the share of the scattered points that lie around a neighbour, and not the centre


def other_choices(space: Space, z: Vector) -> list[Vector]:
    """The neighbours with another category, or another binary of a one-of-n row."""
    return [other for other in neighbours(space, z) if (other != z)[space.unordered].any()]


class Surroundings:
    def __init__(self, space: Space, random: np.random.Generator) -> None:
        self._space, self._random = space, random
        self._known: tuple[bytes | None, Matrix] = None, np.zeros((0, space.n))  # finding them may take a MILP each

    def stencil(self, centre: Vector, steps: Vector) -> list[Vector]:
        """A step along each axis that can move alone, towards the side with room."""
        space = self._space
        steps = np.where(space.upper - centre >= np.minimum(steps, centre - space.lower), steps, -steps)
        return [space.project(centre + step) for step in np.diag(steps)[space.movable]]

    def neighbours(self, centre: Vector, may_choose: bool) -> Matrix:
        """The centre with one integer changed; with one category too, if it `may_choose`."""
        space, key = self._space, centre[self._space.integer].tobytes()
        if key != self._known[0]:
            self._known = key, np.reshape(neighbours(space, centre), (-1, space.n))
        points = np.where(space.integer, self._known[1], centre)
        if not may_choose:
            points = points[(points == centre)[:, space.unordered].all(axis=1)]
        return self._random.permutation(points)[:_MOST_NEIGHBOURS]

    def scattered(self, centre: Vector, others: Matrix, shape: Matrix, lengths: Vector) -> Matrix:
        """A point at each length in a random direction, which `shape` maps to a step. Some start from `others`."""
        space, random, bases = self._space, self._random, np.tile(centre, (len(lengths), 1))
        if len(others):
            moved = np.flatnonzero(random.random(len(lengths)) < _AROUND_NEIGHBOURS)
            bases[moved] = others[random.integers(len(others), size=len(moved))]
        directions = random.standard_normal(bases.shape)
        steps = (directions * (lengths / np.linalg.norm(directions, axis=1))[:, None]) @ shape
        points = np.where(space.movable, bases + steps, bases)
        return np.reshape([space.project(point) for point in points], bases.shape)
