"""Quasi-Newton steps that move the integers too. They follow ridges that no single integer can."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from dfo_core.arrays import Matrix
from dfo_core.reduction.oracle import Point
from dfo_core.reduction.stencil import gradients_at
from dfo_core.search.run import Iterate
from dfo_core.specialists.quasi_newton import QuasiNewton

_SETTLED = 2  # steps in a row that leave the integers alone: the continuous engine does those for less
_MOST_FAILURES = 3  # in a row; a step of one cannot be shortened, so further ones teach little


class LatticeNewton(QuasiNewton):
    """The gradient along an integer is its central unit difference."""

    move_integers = True

    def run(self) -> Iterator[Iterate]:
        if self.centre.count == 1:
            self.model.track(0, 1.0)
        settled = failures = 0
        centre, paid = self.centre, -1
        for iterate in super().run():
            assert self.proposal is not None
            settled = 0 if self.proposal.step.d[self.oracle.space.integer].any() else settled + 1
            failures = failures + 1 if self.centre is centre else 0
            if settled >= _SETTLED or failures > _MOST_FAILURES or self.oracle.nfev == paid:
                return
            centre, paid = self.centre, self.oracle.nfev
            yield iterate

    def _gradients(self, point: Point) -> Matrix:
        space = self.oracle.space
        integers, ones = np.flatnonzero(space.integer & space.movable), np.ones(space.n)
        both = gradients_at(self.oracle, point, ones, integers) + gradients_at(self.oracle, point, -ones, integers)
        return super()._gradients(point) + 0.5 * both * self.scaled.scale
