"""Corrects the scales by what costs no call: the differences of the formulas, and the gradients of the fits."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy

from dfo_core.arrays import Vector
from dfo_core.lifted.linearisation import Linearisation
from dfo_core.scaling import FORMAL_WIDTH, Effects, Entries, Scale, calibrated
from dfo_core.state import Ports
from dfo_core.surrogate.fit import Fits

_ROUNDS = 3  # in which a scale is handed on from one equality to the next
_MEMORY = 0.9  # per step, of a column's norm; one that vanishes for a moment must not release its variable
_MOST_IMBALANCE = 30.0  # a larger factor is for the calibration to find


def calibrated_on_formulas(scale: Scale, v: Vector, linearised: Callable[[Vector], Linearisation]) -> Scale:
    """The inputs of black boxes keep theirs. An intermediate's is at least what its variables change it by."""
    first = linearised(scale.at(v))
    layout = first.functions.layout
    is_input = np.isin(np.arange(len(v)), layout.inputs)
    is_own = ~layout.is_computed & (first.rows.limits.lower < first.rows.limits.upper)
    follows = abs(first.total_jacobian()) @ scipy.sparse.diags_array(1.0 * is_own)

    def with_intermediates(scales: Vector) -> Vector:
        changes = np.nan_to_num(follows @ scales, posinf=0.0)
        return np.where(layout.is_computed & ~is_input & (changes > 0), changes, scales)

    def effects_at(scales: Vector) -> Effects:
        is_first = (scales == scale.at(v)).all()
        return _effects(
            first if is_first else linearised(with_intermediates(scales)), with_intermediates(scales), follows
        )

    found = calibrated(replace(scale, is_fixed=scale.is_fixed | is_input | ~is_own), v, effects_at)
    floors = np.where(layout.is_computed, with_intermediates(found.at(v)), found.floors)
    return _sized_by_their_rows(
        replace(found, floors=np.where(is_input, scale.floors, floors), is_fixed=scale.is_fixed), first
    )


def _effects(linearisation: Linearisation, scales: Vector, follows: Any) -> Effects:
    """On the objective and the rows. An intermediate's curvature is shared among its variables as they move it."""
    functions, diagonal = linearisation.functions, scipy.sparse.diags_array
    elements = functions.layout.differences
    terms = (
        0.5 * np.abs(linearisation.expansion.curvatures) * scales[elements.entry_row] * scales[elements.entry_column]
    )
    curvatures = scipy.sparse.csr_array((terms, (elements.entry_element, elements.entry_row)), elements.shape)
    shares = diagonal(1 / scales) @ follows @ diagonal(scales)
    linear = scipy.sparse.csr_array(linearisation.partials) @ linearisation.total_jacobian() @ diagonal(scales)
    linear = linear @ diagonal(1.0 * (follows.diagonal() > 0))
    quadratic = abs(functions.weights) @ curvatures @ (shares * shares)
    return Effects.of(linearisation.state.values, _entries(linear), _entries(quadratic), len(scales))


def _entries(matrix: Any) -> Entries:
    matrix = matrix.tocoo()
    return np.nan_to_num(matrix.data, posinf=0.0, neginf=0.0), matrix.row, matrix.col


def _sized_by_their_rows(scale: Scale, linearisation: Linearisation) -> Scale:
    """A variable that was never given a value, such as an enthalpy, is as large as its equality needs it to be.

    Only one that is nowhere curved in itself is enlarged, because no step of it can then overshoot.
    """
    functions, layout = linearisation.functions, linearisation.functions.layout
    variables, curved = layout.differences.variable, np.zeros(layout.size, bool)
    curved[variables[np.abs(linearisation.expansion.curvatures[: len(variables)]) > 1e-6]] = True
    unsized = (linearisation.state.v == 0) & ~(curved | scale.is_fixed | layout.is_computed | layout.reaches_a_box)
    unsized &= functions.upper - functions.lower >= FORMAL_WIDTH
    equal = np.flatnonzero(functions.row_lower == functions.row_upper)
    if not unsized.any() or not len(equal):
        return scale
    jacobian = abs(scipy.sparse.csr_array(linearisation.partials))[1 + equal]
    written = abs(functions.linear[1 + equal]).tocoo()
    kept = unsized[written.col] & (written.data > 0)
    floors, residuals = scale.floors.copy(), linearisation.rows.excess(linearisation.values)[equal]
    for _ in range(_ROUNDS):
        needs = np.maximum(residuals, (jacobian * (floors - scale.floors)).max(axis=1).toarray().ravel())
        np.maximum.at(floors, written.col[kept], needs[written.row[kept]] / written.data[kept])
    return replace(scale, floors=np.where(np.isfinite(floors), floors, scale.floors))


class Balance:
    """Scales the inputs of each box by the columns of its Jacobian, as Moré (1978) does for least squares."""

    def __init__(self, boxes: Sequence[Ports]) -> None:
        self._column_norms = [np.zeros(box.inputs.shape[1]) for box in boxes]  # the largest of late, as shares

    def applied(self, scale: Scale, fits: Fits, v: Vector, is_noisy: bool) -> Scale:
        """Only noise calls for a longer scale, since it drowns the differences of a faint input."""
        scales, balance = replace(scale, balance=1.0).at(v), np.full(len(v), np.inf)
        for fit, norms in zip(fits.each, self._column_norms, strict=True):
            if norms.size:
                changes = np.abs(fit.gradients) * scales[fit.box.inputs][:, None]
                shares = changes / (changes.max(axis=2, keepdims=True) + 1e-300)  # outputs have units of their own
                latest = np.linalg.norm(shares, axis=1).mean(axis=0)
                np.maximum(_MEMORY * norms, latest / (latest.max() + 1e-300), out=norms)
            if norms.any():
                usual = np.quantile(norms[norms > 0], 0.5, method="lower")
                wanted = usual / np.where(norms > 0, norms, usual)
                balance[fit.box.inputs] = np.minimum(balance[fit.box.inputs], wanted)
        bounded = np.clip(balance, 1 / _MOST_IMBALANCE, _MOST_IMBALANCE if is_noisy else 1.0)
        return replace(scale, balance=np.where(scale.is_fixed | np.isinf(balance), 1.0, bounded))
