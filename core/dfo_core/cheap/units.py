"""The units of the problem problem's variables. Sqp's method needs only rough ones."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy

from dfo_core.arrays import Mask, Vector
from dfo_core.lifted.functions import Functions

if TYPE_CHECKING:
    from dfo_core.lifted.linearisation import Linearisation

FORMALITY = 1e6  # bounds that are further apart say nothing of a size
_LEAST_GIVEN = 1e-4  # of its value; differences in a smaller unit would be lost in rounding
_ROUNDS = 3  # in which a size is handed on from one row to the next


class Units(NamedTuple):
    """The size of a step that changes a variable markedly. It follows the variable's value, down to a floor."""

    floors: Vector
    factors: Vector
    given: Mask  # by the user

    def at(self, v: Vector) -> Vector:
        sizes = np.abs(v)
        return np.where(
            self.given, np.maximum(self.floors, _LEAST_GIVEN * sizes), np.maximum(sizes, self.floors) * self.factors
        )


def first_units(functions: Functions, start: Vector, scale: Vector) -> Units:
    """A start of zero says nothing, so there the bounds speak."""
    extra = functions.layout.size - len(start)
    width, scale = functions.upper - functions.lower, np.pad(scale, (0, extra), constant_values=np.nan)
    floors = np.where(width > 0, np.minimum(width, 1.0), 1.0)
    floors = np.where((np.pad(start, (0, extra)) == 0) & (width < FORMALITY), np.maximum(floors, width / 10), floors)
    return Units(np.where(np.isnan(scale), floors, scale), np.ones(len(floors)), ~np.isnan(scale))


def sized_by_their_rows(units: Units, functions: Functions, linearisation: Linearisation) -> Units:
    """A variable that was never given a value, such as an enthalpy, is as large as its equality needs it to be.

    Only one that is nowhere curved in itself is enlarged, because no step of it can then overshoot.
    """
    layout, rows, differences = functions.layout, linearisation.rows, functions.layout.differences
    curved = np.zeros(layout.size, bool)
    curved[differences.variable[np.abs(linearisation.expansion.curvatures[: len(differences.variable)]) > 1e-6]] = True
    unsized = (linearisation.state.v == 0) & ~(curved | units.given | layout.is_computed | layout.reaches_a_box)
    unsized &= functions.upper - functions.lower >= FORMALITY
    equal = np.flatnonzero(functions.row_lower == functions.row_upper)
    if not unsized.any() or not len(equal):
        return units
    gradients = abs(scipy.sparse.csr_array(linearisation.partials))[1 + equal]
    written = abs(functions.linear[1 + equal]).tocoo()
    kept = unsized[written.col] & (written.data > 0)
    floors, residuals = units.floors.copy(), rows.excess(linearisation.values)[equal]
    for _ in range(_ROUNDS):
        needs = np.maximum(residuals, (gradients * (floors - units.floors)).max(axis=1).toarray().ravel())
        np.maximum.at(floors, written.col[kept], needs[written.row[kept]] / written.data[kept])
    return units._replace(floors=np.where(np.isfinite(floors), floors, units.floors))
