"""The surrogate problem near one point, in the variables that a step chooses.

Those are the model's free variables and the intermediates that are kept. Every other intermediate follows them by
the chain rule through the differences of its definition, or through the fit of its black box.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy

from dfo_core.arrays import Mask, Vector
from dfo_core.lifted.functions import Functions, LiftedState
from dfo_core.sqp.matrices import as_array, entries_of
from dfo_core.surrogate.fit import Fits

_TIE = 1e-6  # pieces of a maximum whose values differ by less, relative to their size, meet in a kink


class Limits(NamedTuple):
    """Bounds on all variables, the intermediates too."""

    lower: Vector
    upper: Vector

    def with_fixed(self, chosen: Mask, v: Vector) -> Limits:
        return Limits(*(np.where(chosen, v, side) for side in self))


class Rows:
    """What a step must respect: the model's rows, the pieces of kept intermediates, and the bounds of computed ones.

    Each is a function's value, less a variable's; or a variable's value alone.
    """

    def __init__(self, functions: Functions, limits: Limits) -> None:
        layout, self.limits = functions.layout, limits
        self.chosen = np.flatnonzero((~layout.is_computed & (limits.lower < limits.upper)) | layout.is_kept)
        kept = layout.is_kept[layout.owners]
        self.pieces, self.owners = layout.pieces[kept], layout.owners[kept]
        self.bounded = np.flatnonzero(layout.is_computed & (np.isfinite(limits.lower) | np.isfinite(limits.upper)))
        m, count = layout.m, len(self.pieces)
        self.of_pieces, self.of_bounded = slice(m, m + count), slice(m + count, m + count + len(self.bounded))
        total = self.of_bounded.stop
        taken = np.concatenate((1 + np.arange(m), self.pieces))
        build = layout.matrices.of_entries
        self.on_functions = build(1.0, np.arange(len(taken)), taken, (total, len(functions.constants)))
        signs = np.repeat([-1.0, 1.0], [count, len(self.bounded)])
        self.on_variables = build(signs, np.arange(m, total), np.r_[self.owners, self.bounded], (total, layout.size))
        below = np.where(layout.is_kink[self.owners], -np.inf, 0.0)
        self.lower = np.concatenate((functions.row_lower, below, limits.lower[self.bounded]))
        self.upper = np.concatenate((functions.row_upper, np.zeros(count), limits.upper[self.bounded]))
        self.is_soft = np.concatenate((~layout.is_hard, np.zeros(count, bool), np.ones(len(self.bounded), bool)))

    def values(self, state: LiftedState) -> Vector:
        return self.on_functions @ state.values + self.on_variables @ state.v

    def excess(self, values: Vector) -> Vector:
        return np.maximum(np.maximum(self.lower - values, values - self.upper), 0.0)


class Linearisation:
    def __init__(self, functions: Functions, fitted: Fits, rows: Rows, state: LiftedState, scales: Vector) -> None:
        self.functions, self._fitted, self.rows, self.state = functions, fitted, rows, state
        layout = self._layout = functions.layout
        self.scales = scales
        self.expansion = layout.differences.at(state.v, self.scales, functions.parameters)
        self.partials = self._partials()
        self._objective = as_array(self.partials[:1])[0]
        self._follow = self._following(layout.pieces[~layout.is_kept[layout.owners]])
        self._through = self._follow[:, rows.chosen]
        self._row_partials = rows.on_functions @ self.partials + rows.on_variables
        self.gradient = self._through.T @ self._objective
        self.jacobian = self._row_partials @ self._through
        self.values = rows.values(state)
        self.is_finite = bool(np.isfinite(self.gradient).all() and np.isfinite(entries_of(self.jacobian)).all())
        self.lower, self.upper = rows.lower.copy(), rows.upper.copy()
        self.pinned = self._pin_kinks()

    @cached_property
    def is_curved(self) -> Mask:
        """The chosen variables that reach a nonlinear term. The others need no trust region."""
        return abs(self._through).T @ self._layout.is_curved > 0

    @cached_property
    def step_scales(self) -> Vector:
        """A kept intermediate changes by as much as its pieces do."""
        rows, scales = self.rows, self.scales.copy()
        scales[rows.owners] = 0.0
        for _ in range(len(self._layout.layers) if len(rows.owners) else 0):
            np.maximum.at(scales, rows.owners, (abs(self._foreign) @ scales[rows.chosen])[rows.of_pieces])
        return np.where(scales > 0, scales, self.scales)[rows.chosen]

    @property
    def is_smooth(self) -> bool:
        """Whether first-order conditions mean anything here: no kink is hidden from the step's programme."""
        ties = np.bincount(self.rows.owners, self._gaps <= _TIE * self._spans, self._layout.size)
        return self.expansion.resolved and not (self.pinned & (ties > 1)).any()

    def adjoints(self, multipliers: Vector, of_objective: float = 1.0) -> Vector:
        """The gradient of the Lagrangian in each variable, through all that is computed from it."""
        direct = of_objective * self._objective + self._row_partials.T @ multipliers
        return self._follow.T @ direct

    def row_errors(self, errors: Vector) -> Vector:
        """The most by which errors in the variables change each row, through all that is computed from them."""
        return abs(self._row_partials @ self._follow) @ errors

    def function_weights(self, multipliers: Vector, adjoints: Vector, of_objective: float = 1.0) -> Vector:
        """What each function counts for in the Lagrangian."""
        layout = self._layout
        weights = self.rows.on_functions.T @ multipliers
        eliminated = ~layout.is_kept[layout.owners]
        weights[0], weights[layout.pieces[eliminated]] = of_objective, adjoints[layout.owners[eliminated]]
        return weights

    def hessian(self, multipliers: Vector, of_objective: float = 1.0, of_fits: bool = True) -> Any:
        """Of the Lagrangian, in the chosen variables. Unless `of_fits`, the black boxes count as linear."""
        differences, size = self._layout.differences, self._layout.size
        adjoints = self.adjoints(multipliers, of_objective)
        of_elements = self.functions.working_weights.T @ self.function_weights(multipliers, adjoints, of_objective)
        own = self.expansion.curvatures * of_elements[differences.entry_element]
        fitted = self._fitted.hessian(adjoints if of_fits else np.zeros(size))
        parts = zip((own, differences.entry_row, differences.entry_column), fitted, strict=True)
        entries, rows, columns = (np.concatenate(part) for part in parts)
        return self._through.T @ (
            self._layout.matrices.of_entries(entries, rows, columns, (size, size)) @ self._through
        )

    def total_jacobian(self) -> Any:
        """Of every variable in the model's own, with each maximum on its largest piece."""
        layout = self._layout
        largest = self.state.values[layout.pieces] == self.state.v[layout.owners]
        _, first = np.unique(layout.owners[largest], return_index=True)
        return scipy.sparse.csr_array(self._following(layout.pieces[largest][first]))

    def _partials(self) -> Any:
        """Of all functions in all variables. A fixed variable needs no gradient, and may sit where there is none."""
        functions, differences, limits = self.functions, self._layout.differences, self.rows.limits
        gradients = self.expansion.gradients
        gradients = np.where(
            (limits.lower < limits.upper)[differences.variable] | np.isfinite(gradients), gradients, 0.0
        )
        matrix = self._layout.matrices.of_entries(
            gradients, differences.element, differences.variable, differences.shape
        )
        return functions.working_linear + functions.working_weights @ matrix

    @cached_property
    def _foreign(self) -> Any:
        """The rows' gradients, without that of a piece's row in its own intermediate."""
        rows = self.rows
        places = np.arange(len(self.values))[rows.of_pieces], np.searchsorted(rows.chosen, rows.owners)
        return self.jacobian + self._layout.matrices.of_entries(1.0, *places, self.jacobian.shape)

    def _following(self, pieces: Any) -> Any:
        """(I - D)⁻¹, where D holds the gradients of these pieces and of the fits. D's powers end in zero."""
        layout, matrices = self._layout, self._layout.matrices
        total, size = matrices.identity(layout.size), layout.size
        power = matrices.of_entries(*self._fitted.jacobian(self.state.v), (size, size))
        if len(pieces):
            owners = layout.owners[pieces - 1 - layout.m]
            power = power + matrices.of_entries(1.0, owners, pieces, (size, self.partials.shape[0])) @ self.partials
        total = total + power
        for _ in range((layout.depth - 1).bit_length() if layout.depth else 0):
            power = power @ power
            total = total + total @ power
        return total

    def _pin_kinks(self) -> Mask:
        """A maximum may be any upper bound of its pieces, if all that it enters would have it lower.

        Any other is pinned to its largest piece.
        """
        rows, layout = self.rows, self._layout
        self._gaps, self._spans = -self.values[rows.of_pieces], self.scales[rows.owners]
        pinned, is_kink = np.zeros(layout.size, bool), layout.is_kink[rows.chosen]
        while is_kink.any():
            raising, lowering = (self._foreign > 0).T, (self._foreign < 0).T
            pushed = (self.gradient < 0) | (raising @ np.isfinite(self.lower)) | (lowering @ np.isfinite(self.upper))
            new = rows.chosen[pushed & is_kink & ~pinned[rows.chosen]]
            if not len(new):
                break
            pinned[new] = True
            theirs = np.flatnonzero(np.isin(rows.owners, new))
            self.upper[rows.of_pieces.start + theirs] = np.inf
            largest = theirs[self._gaps[theirs] == 0]
            largest = rows.of_pieces.start + largest[np.unique(rows.owners[largest], return_index=True)[1]]
            self.lower[largest] = self.upper[largest] = 0.0
        return pinned
