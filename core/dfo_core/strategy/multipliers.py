"""The estimates of the multipliers that the engines leave behind."""

from __future__ import annotations

import numpy as np

from dfo_core.arrays import Vector
from dfo_core.reduction.oracle import Oracle
from dfo_core.sqp.proposal import Proposal

_SHORT = 1e-2  # in units; a longer step is still on its way
_INSIDE = 0.9  # of the radius; a longer step is held back by it, which spoils the multipliers
_CLOSE = 1e-3  # in units; an estimate from further off is not the answer's


class Multipliers:
    """They outlast a change of the sizes, because each keeps the oracle that it was made with."""

    def __init__(self) -> None:
        self._estimates: list[tuple[Oracle, Proposal, float]] = []

    def keep(self, oracle: Oracle, proposal: Proposal | None, radius: float, width: float) -> None:
        """`width` is that of the stencils, below which points cannot be told apart."""
        if proposal and not proposal.step.shortfall and proposal.step.length < min(_SHORT, _INSIDE * radius):
            self._estimates.append((oracle, proposal, max(_CLOSE, width)))

    def forget(self) -> None:
        self._estimates.clear()

    def keep_as_last_resort(self, oracle: Oracle, proposal: Proposal) -> None:
        """For an estimate without curvature."""
        self._estimates.insert(0, (oracle, proposal, _CLOSE))

    def at(self, x: Vector) -> tuple[Vector, Vector, Vector] | None:
        """Of the user's constraints, bounds and rows: the latest estimate that was made close to the user's `x`."""
        for oracle, proposal, close in reversed(self._estimates):
            if (np.abs(proposal.centre.z - oracle.space.from_user(x)) / proposal.scaled.scale).max() <= close:
                return oracle.user_multipliers(*proposal.in_space())
        return None
