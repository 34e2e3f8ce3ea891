"""The multipliers of the model's rows and bounds, from the last programme of the surrogate problem."""

from __future__ import annotations

import numpy as np
import scipy

from dfo_core.arrays import Mask, Vector
from dfo_core.lifted.functions import LiftedState
from dfo_core.lifted.model import LiftedModel
from dfo_core.lifted.sqp import Sqp

_ON_A_BOUND = 1e-7  # in scales; the trust region's own sides lie further from the model's bounds
_UNKNOWN = 1.0  # the variance of a gradient that no sample has informed is far above this


def multipliers_of(model: LiftedModel, centre: LiftedState) -> tuple[Vector, Vector]:
    """NaN where there is no estimate."""
    sqp, functions, readouts, integer = model.sqp, model.functions, model.view.readouts, model.view.integer
    assert sqp is not None
    layout, rows, linearisation = functions.layout, sqp.rows, sqp.linearisation
    adjoints = linearisation.adjoints(sqp.multipliers)
    of_rows, of_bounds = sqp.multipliers[: layout.m].copy(), np.zeros(layout.size)
    of_bounds[rows.bounded] = sqp.multipliers[rows.of_bounded]
    of_bounds[rows.chosen] = sqp.of_bounds
    held = ~layout.is_computed & (rows.limits.lower == rows.limits.upper)
    of_bounds[held] = -adjoints[held]  # a fixed variable's bound takes up what the rows leave of its gradient
    for variable, row in readouts.items():
        of_rows[row] = -adjoints[variable] / functions.linear[1 + row, variable]

    v, linear = sqp.state.v, abs(functions.linear[1 : 1 + layout.m])
    gaps = np.where(of_bounds > 0, functions.upper - v, v - functions.lower)
    stray = (gaps > _ON_A_BOUND * linearisation.scales) & (of_bounds != 0)
    of_bounds[stray] = 0.0
    if integer.any():  # with y fixed, a row such as x <= M·y has stood as a bound
        of_rows[layout.is_hard & (linear @ stray > 0)] = np.nan

    # No call leaves a linear equality or moves a fixed variable, so a box's gradient across those stays unknown.
    unknown = _with_unknown_gradients(model, centre, sqp)
    hidden = layout.is_hard & (functions.row_lower == functions.row_upper) & (linear @ (unknown & ~held) > 0)
    of_rows[hidden] = np.nan
    of_bounds[integer | (held & (unknown | (linear.T @ hidden > 0)))] = np.nan
    return of_rows, of_bounds[: layout.n]


def _with_unknown_gradients(model: LiftedModel, centre: LiftedState, sqp: Sqp) -> Mask:
    if not model.boxes:
        return np.zeros(len(centre.v), bool)
    with model.fits.unchanged():
        model.recall(centre, 1.0)
        model.refit(centre, 0.0)
    scales = sqp.linearisation.scales
    gradients = scipy.sparse.diags_array(1 / scales) @ sqp.linearisation.total_jacobian()
    entries, rows, columns = model.fits.covariance()
    covariance = scipy.sparse.csr_array((entries, (rows, columns)), gradients.shape)
    inputs = gradients[np.unique(rows)]
    return (gradients * (covariance @ gradients)).sum(axis=0) > _UNKNOWN * (inputs * inputs).sum(axis=0)
