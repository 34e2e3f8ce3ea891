"""Sequences of directions that are dense in the unit sphere."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy

from dfo_core.arrays import Mask, Matrix, Vector

_BLOCK = 16


def cube_points(dimension: int, sequence: str, random: np.random.Generator) -> Iterator[Vector]:
    """A scrambled Sobol or Halton sequence, strictly inside the unit cube.

    Scrambling takes longer than a whole short search, so it is done once per dimension. What makes each sequence
    different is a random rotation of the cube, after Cranley and Patterson.
    """
    rotation, points = random.random(dimension), _first_points(dimension, sequence)
    engine = None
    while True:
        yield from np.clip((points + rotation) % 1.0, 1e-12, 1 - 1e-12)
        engine = engine or _engine(dimension, sequence).fast_forward(_BLOCK)
        points = engine.random(_BLOCK)


def _engine(dimension: int, sequence: str) -> Any:
    qmc = scipy.stats.qmc
    return (qmc.Sobol if sequence == "sobol" else qmc.Halton)(dimension, rng=0)


@functools.lru_cache(maxsize=64)
def _first_points(dimension: int, sequence: str) -> Matrix:
    return _engine(dimension, sequence).random(_BLOCK)


def sphere_points(dimension: int, sequence: str, random: np.random.Generator) -> Iterator[Vector]:
    """Through the inverse normal, the cube's points reach every orthant and spread evenly over the sphere."""
    for point in cube_points(dimension, sequence, random):
        normal = scipy.special.ndtri(point)
        if length := np.linalg.norm(normal):
            yield normal / length


class DenseDirections:
    """Orthonormal bases of the chosen variables, whose first vectors are dense in their unit sphere."""

    def __init__(self, chosen: Mask, sequence: str, random: np.random.Generator) -> None:
        self._chosen = chosen
        self.dimension = int(chosen.sum())
        self._points = sphere_points(self.dimension, sequence, random)

    def next_basis(self) -> Matrix:
        """One direction per row, from the Householder reflection that takes the first axis to the next point."""
        first = next(self._points)
        sign = 1.0 if first[0] >= 0 else -1.0
        mirror = first.copy()
        mirror[0] += sign
        basis = np.zeros((self.dimension, len(self._chosen)))
        basis[:, self._chosen] = sign * (np.outer(mirror, mirror / abs(mirror[0])) - np.eye(self.dimension))
        return basis
