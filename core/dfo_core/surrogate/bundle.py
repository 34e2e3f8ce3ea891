"""One output with kinks, modelled as the largest of the smooth pieces met so far.

A narrow stencil gives the gradient of the piece on top. If an earlier piece explains the new value and gradient,
the pair teaches that piece its curvature. Otherwise a new piece has been found.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from dfo_core.arrays import Matrix, Vector
from dfo_core.sqp.curvature import secant
from dfo_core.sqp.subproblem import lengths_of

_NUMBERS_KEPT = 20_000_000  # in the pieces' Hessians
# Likely errors of a piece's curvature: as a share of it, and in terms of the gradient for a piece that seems flat.
_BORROWED_ERROR, _LEARNT_ERROR, _FLAT_ERROR = 0.4, 0.06, 5e-4
_ALIKE = 1e-5  # gradients that agree to this share are one piece's, whatever the values say
_RULE_ERROR, _GRADIENT_ERROR = 0.05, 1e-6  # allowed in the trapezoidal rule: shares of its curved and its straight part
_WELL_PREDICTED = 0.3  # a turn of the gradient that the piece's curvature predicts to within this share is that piece's
_FEWEST, _SPARE = 3, 4  # pieces that are kept: n + 1 meet at a vertex, and there is room for twice n and a few
_MOST_TURN = 0.15  # gradients that differ by more than this share, beyond the known curvature, are of different pieces


@dataclass(slots=True, eq=False)
class _SmoothPiece:
    z: Vector
    value: float
    gradient: Vector
    hessian: Matrix | None = None  # until it has one, it borrows the latest
    multiplier: float = 0.0
    idle: int = 0  # subproblems since it was last active


class Kinks:
    """With `sign` -1 the output is the smallest of its pieces. Within `blur`, gradients are alike."""

    def __init__(self, sign: float, hessian: Matrix, blur: float, share: int = 1) -> None:
        """`share` such models divide the memory between them."""
        self.sign, self._latest, self._blur = sign, hessian, blur
        self._pieces: list[_SmoothPiece] = []
        self.latest_was_new, self._new_in_a_row = True, 0
        self._capacity = max(_FEWEST, min(2 * len(hessian) + _SPARE, _NUMBERS_KEPT // (share * hessian.size)))

    def __len__(self) -> int:
        return len(self._pieces)

    @property
    def is_overrun(self) -> bool:
        """Whether every point shows a new piece, so that the old ones teach nothing."""
        return self._new_in_a_row > self._capacity

    def add(self, z: Vector, value: float, gradient: Vector) -> None:
        value, gradient = self.sign * value, self.sign * gradient
        piece = self._explaining(z, value, gradient)
        self.latest_was_new = piece is None
        self._new_in_a_row = self._new_in_a_row + 1 if piece is None else 0
        if piece is None:
            if len(self._pieces) >= self._capacity:
                self._pieces.remove(max(self._pieces, key=lambda piece: piece.idle))
            self._pieces.append(_SmoothPiece(z, value, gradient))
            return
        step, change = z - piece.z, gradient - piece.gradient
        if step @ step > self._blur**2:
            before = np.eye(len(z)) * (step @ change / (step @ step)) if piece.hessian is None else piece.hessian
            piece.hessian = self._latest = secant(before, step, change)
        piece.z, piece.value, piece.gradient, piece.idle = z, value, gradient, 0

    def planes(self, z: Vector, value: float) -> tuple[Vector, Matrix]:
        """Each piece's value and gradient at `z`, where the output is `value`.

        A piece is lowered by its likely error. So the next step lands on the side of the stalest piece, and renews it.
        """
        offsets, values, gradients, turns = self._towards(z)
        distances = lengths_of(offsets)
        values = values + np.vecdot(gradients + 0.5 * turns, offsets)
        distrust = np.array([_BORROWED_ERROR if piece.hessian is None else _LEARNT_ERROR for piece in self._pieces])
        error = distances * (distrust * lengths_of(turns) + _FLAT_ERROR * distances * lengths_of(gradients))
        return value - self.sign * (np.abs(self.sign * value - values) + error), self.sign * (gradients + turns)

    def bends(self, d: Vector) -> Vector:
        """What each piece's curvature adds along the step."""
        return self.sign * 0.5 * self._curved(np.broadcast_to(d, (len(self), len(d)))) @ d

    def weigh(self, multipliers: Vector) -> None:
        """Note each piece's multiplier in the latest subproblem."""
        for piece, multiplier in zip(self._pieces, multipliers.tolist(), strict=True):
            piece.multiplier, piece.idle = multiplier, 0 if multiplier else piece.idle + 1

    def latest_hessian(self) -> Matrix:
        return self.sign * self._latest

    def weighted_hessian(self) -> Matrix:
        borrowed = sum(piece.multiplier for piece in self._pieces if piece.hessian is None)
        own = (
            piece.multiplier * piece.hessian for piece in self._pieces if piece.hessian is not None and piece.multiplier
        )
        return self.sign * sum(own, borrowed * self._latest)

    def _explaining(self, z: Vector, value: float, gradient: Vector) -> _SmoothPiece | None:
        if not self._pieces:
            return None
        offsets, values, gradients, turns = self._towards(z)
        distances, bent, changes = lengths_of(offsets), lengths_of(turns), gradient - gradients
        misses, sizes = lengths_of(changes - turns), math.sqrt(gradient @ gradient) + lengths_of(gradients)
        # On one smooth piece, the trapezoidal rule on the two gradients gives the change in value to third order.
        rule_error = np.abs(value - values - np.vecdot(gradients + 0.5 * changes, offsets))
        allowed = _RULE_ERROR * np.abs(np.vecdot(changes, offsets)) + _GRADIENT_ERROR * sizes * distances
        smooth = (rule_error <= allowed) | (misses < _WELL_PREDICTED * bent)
        plausible = misses <= bent + sizes * np.minimum(distances, _MOST_TURN)
        same = (smooth & plausible) | (misses <= _ALIKE * sizes)
        return self._pieces[int(np.where(same, misses, np.inf).argmin())] if same.any() else None

    def _towards(self, z: Vector) -> tuple[Matrix, Vector, Matrix, Matrix]:
        """For each piece: the way to `z`, its value and gradient where it was seen, and how that turns on the way."""
        offsets = z - np.array([piece.z for piece in self._pieces])
        values = np.array([piece.value for piece in self._pieces])
        gradients = np.array([piece.gradient for piece in self._pieces])
        return offsets, values, gradients, self._curved(offsets)

    def _curved(self, offsets: Matrix) -> Matrix:
        turns = offsets @ self._latest
        for k, piece in enumerate(self._pieces):
            if piece.hessian is not None:
                turns[k] = piece.hessian @ offsets[k]
        return turns
