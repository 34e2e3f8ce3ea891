"""Quasi-Newton steps that move the integers too. They follow ridges that no single integer can."""

from __future__ import annotations

import numpy as np

from dfo_core.arrays import Matrix
from dfo_core.differences import jacobians
from dfo_core.reduction.oracle import Point
from dfo_core.specialists.quasi_newton import QuasiNewton
from dfo_core.state import Iterations

_SETTLED = 2  # steps in a row that leave the integers alone: the continuous search does those for less
_MOST_FAILURES = 3  # in a row; a step of one cannot be shortened, so further ones teach little


class LatticeNewton(QuasiNewton):
    """The gradient along an integer is its central unit difference."""

    move_integers = True

    def run(self) -> Iterations[None]:
        oracle = self.model.oracle
        if self.centre.count == 1:
            self.gradients.track(0, 1.0)
        settled = failures = 0
        centre, paid = self.centre, -1
        for iterate in super().run():
            assert self.proposal is not None
            settled = 0 if self.proposal.step.d[oracle.space.integer].any() else settled + 1
            failures = failures + 1 if self.centre is centre else 0
            if settled >= _SETTLED or failures > _MOST_FAILURES or oracle.nfev == paid:
                return
            centre, paid = self.centre, oracle.nfev
            yield iterate

    def _jacobian(self, point: Point) -> Matrix:
        model = self.model
        axes = np.eye(len(point.z))[model.varied & ~model.movable]
        sides = model.evaluate([model.towards(point, sign * axis) for sign in (1, -1) for axis in axes])
        up, down = np.split(np.array([(side or point).v for side in sides]), 2)
        return super()._jacobian(point) + jacobians(model.boxes[0], up - down, self.scaled.scale)[0] * self.scaled.scale
