"""Sequences of directions that are dense in the unit sphere."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy

from dfo_core.arrays import Mask, Matrix, Vector


def cube_points(dimension: int, sequence: str, random: np.random.Generator) -> Iterator[Vector]:
    """A scrambled Sobol or Halton sequence, strictly inside the unit cube."""
    qmc = scipy.stats.qmc
    engine = (qmc.Sobol if sequence == "sobol" else qmc.Halton)(dimension, rng=random)
    while True:
        yield from np.clip(engine.random(16), 1e-12, 1 - 1e-12)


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
