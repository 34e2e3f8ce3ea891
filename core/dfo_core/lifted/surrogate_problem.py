"""The surrogate problem within given limits: where a search may begin, and whether one has stopped too soon."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dfo_core.arrays import Vector
from dfo_core.blas import one_thread
from dfo_core.lifted.functions import Functions, LiftedState
from dfo_core.lifted.linear_rows import LinearRows
from dfo_core.lifted.linearisation import Limits, Rows
from dfo_core.lifted.sqp import Sqp
from dfo_core.scaling import ObjectiveScale, Scale
from dfo_core.surrogate.fit import Fits

_KICK = 0.02  # in scales: far above rounding, and still within the basin of any optimum worth the name
_FAR_KICK = 0.5  # from a point that is not feasible there is nothing to lose
_KICK_ITERATIONS = 60
_BACK = 0.01  # of the kick; a search that has come this near is on its way to the same point


@dataclass(frozen=True)
class SurrogateProblem:
    functions: Functions
    fitted: Fits
    limits: Limits
    tolerance: float
    objective: ObjectiveScale
    random: np.random.Generator

    @cached_property
    def linear_rows(self) -> LinearRows:
        return LinearRows(self.functions, self.limits)

    @cached_property
    def rows(self) -> Rows:
        return Rows(self.functions, self.limits)

    def within(self, limits: Limits) -> SurrogateProblem:
        return replace(self, limits=limits)

    def violation(self, state: LiftedState) -> float:
        return float(self.rows.excess(self.rows.values(state)).max(initial=0.0))

    def is_feasible(self, state: LiftedState) -> bool:
        return self.violation(state) <= self.tolerance

    def sqp(self, state: LiftedState, scale: Scale) -> Sqp:
        return Sqp(self.functions, self.fitted, self.rows, scale, self.objective, state, self.tolerance)

    def sqp_near(self, v: Vector, scale: Scale) -> Sqp | None:
        """From the nearest point within the bounds and the linear rows, if the formulas have values there."""
        with one_thread:
            nearest = self.linear_rows.nearest(v, scale.at(v))
        state = None if nearest is None else self.state_at(nearest)
        return None if state is None else self.sqp(state, scale)

    def state_at(self, v: Vector) -> LiftedState | None:
        (state,) = self.functions.states(v[None], self.fitted.fill)
        return state if np.isfinite(state.values).all() else None

    def kick(self, v: Vector, scale: Scale, length: float) -> Vector:
        size = len(v)
        return length * scale.at(v) * self.random.choice((-1.0, 1.0), size) * self.random.uniform(0.5, 1.0, size)

    def escape(self, stopped: Sqp, scale: Scale, margin: float) -> Sqp | None:
        """Gradients also vanish on saddles and ridges. So this returns any search from a little way off, to
        either side, that has ended clearly better."""
        here = stopped.state
        feasible = self.is_feasible(here)
        for length in (_KICK, _FAR_KICK) if feasible else (_FAR_KICK,):
            kick, is_flat = self.kick(here.v, scale, length), False
            for sign in (1, -1):
                other = self.sqp_near(here.v + sign * kick, scale)
                if other is None:
                    continue
                other.inherit(stopped)
                has_returned = self._returns(other, here, _BACK * length * scale.at(here.v))
                if other.is_feasible(other.state) and (other.state.f < here.f - margin or not feasible):
                    return other
                is_flat |= not has_returned and other.state.f < here.f + margin
            if not is_flat:  # on a plateau, a longer kick may still find its edge
                break
        return None

    @staticmethod
    def _returns(other: Sqp, here: LiftedState, near: Vector) -> bool:
        chosen = other.rows.chosen
        return any((np.abs(other.state.v - here.v) < near)[chosen].all() for _ in other.run(_KICK_ITERATIONS))
