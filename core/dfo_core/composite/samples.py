"""What is known of the black boxes around one centre, and how to learn more: their fits, units and noise."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from dfo_core.arrays import Mask, Vector
from dfo_core.blas import one_thread
from dfo_core.cheap.units import FORMALITY, Units
from dfo_core.lifted.functions import Functions, State
from dfo_core.lifted.linear_rows import LinearRows
from dfo_core.lifted.linearisation import Linearisation, Rows
from dfo_core.surrogate.fit import Fits
from dfo_core.surrogate.geometry import Probes

Evaluate: TypeAlias = Callable[[Sequence[Vector]], list[State | None]]

_FLOOR = 0.1  # an input's unit follows its value down to this share of its start
_LEAST_FACTOR = 0.03  # and is at least this share of its value, however strongly the outputs respond
_RESPONSE_MEMORY = 0.9  # a gradient passes through zero now and then, and that says nothing of a size
_FAINT, _CLEAR = 1e-5, 1e-2  # responses to a step of one unit, beside the outputs' own size
_RESIDUE = 1e-9  # of an ordinary unit; a smaller start may be what rounding or a projection has left of zero
_WIDENING = 100.0  # of a unit that has proved too small; a few such steps cover any start
_STRONG = 0.3  # of the strongest input's effect: what a weak one's unit is enlarged to
_WORTHWHILE, _MOST_ENLARGED = 5.0, 300.0  # factors of such a unit: the least at a time, and the most in all
_FAR_APART = 0.1  # of an input's range; the probes around one point lie much closer
_MOST_DIAGONALS = 3  # a few show a saddle as surely as all cross terms would
_BLUR = 0.02  # what lies this far inside the scale of the search may be noise
ROUNDING = 1e-14


class Samples:
    """`noise` is the error of the boxes' values, as a share of what a step of one unit changes."""

    def __init__(
        self,
        functions: Functions,
        evaluate: Evaluate,
        units: Units,
        first: State,
        noise: float,
        random: np.random.Generator,
    ) -> None:
        self._functions, self.evaluate, self._random = functions, evaluate, random
        self.fits = Fits(functions.boxes)
        self._given_noise, self._printed_noise, self.measured_noise = max(noise, ROUNDING), 0.0, 0.0
        self._responses = [np.zeros(box.inputs.shape[1]) for box in functions.boxes]
        starts = np.zeros(len(first.v))
        for box in functions.boxes:
            starts[box.inputs] = np.maximum(starts[box.inputs], np.abs(first.v[box.inputs]).max(axis=0))
        self._ordinary, self._room = units.floors, np.full(len(first.v), _MOST_ENLARGED)
        self._floors = np.where((starts > _RESIDUE * units.floors) & ~units.given, _FLOOR * starts, units.floors)
        self.units = units._replace(floors=self._floors)
        self.add(first)

    @property
    def noise(self) -> float:
        return max(self._given_noise, self._printed_noise, self.measured_noise)

    def changes(self, centre: State) -> Vector:
        """By how much a step of one unit changes each output of a box. Zero for the other variables."""
        units, changes = self.units.at(centre.v), np.zeros(len(centre.v))
        for fit in self.fits.each:
            changes[fit.box.outputs] = fit.changes(units)
        return changes

    def errors(self, centre: State) -> Vector:
        return self.noise * self.changes(centre)

    def read_digits(self, centre: State) -> None:
        units = self.units.at(centre.v)
        self._printed_noise = max(fit.noise_of_printing(units) for fit in self.fits.each)

    def add(self, state: State) -> None:
        self.fits.add(state.v, self.units.at(state.v))

    def refit(self, centre: State, scale: float, afresh: bool = False) -> None:
        """For steps of about that `scale`. `afresh` forgets the curvature that earlier fits have handed down."""
        with one_thread:
            self.fits.update(centre.v, self.units.at(centre.v), max((_BLUR * scale) ** 2, self.noise), afresh)

    def refit_near(self, known: Sequence[State], v: Vector) -> None:
        """For a point far off: each site is fitted about the nearest inputs that its box has had in `known`."""
        points, units = np.array([state.v for state in known]), self.units.at(v)
        with one_thread:
            for fit in self.fits.each:
                fit.update_near(v, points, units[fit.box.inputs], max(_BLUR**2, self.noise))

    def is_explored(self) -> Mask:
        """The inputs in which their box has samples far apart, from whichever site."""
        widths = self._functions.upper - self._functions.lower
        ranges, explored = np.where(widths < FORMALITY, widths, self._ordinary), np.zeros(len(widths), bool)
        for fit in self.fits.each:
            explored[fit.box.inputs] = fit.extent > _FAR_APART * ranges[fit.box.inputs]
        return explored

    def probes(self, centre: State, rows: LinearRows, arm: float, doubt: float, most: float = math.inf) -> list[Vector]:
        """Points that leave no gradient in more `doubt` than a difference over that length would."""
        units = self.units.at(centre.v)
        with one_thread:
            probes = Probes(self.fits, rows, self._random)
            if not probes.are_needed(doubt):
                return []
            return probes.plan(centre.v, units, self._total_slopes(centre, rows), arm, doubt, most)

    def diagonals(self, centre: State, rows: LinearRows, arm: float) -> list[Vector]:
        """Points that move a site's inputs without a gradient all at once, and so show their cross terms."""
        units, flat, most = self.units.at(centre.v), np.zeros(len(centre.v), bool), 0
        for fit in self.fits.each:
            changes = np.abs(fit.gradients) * units[fit.box.inputs][:, None]
            is_flat = (changes <= _FAINT * fit.changes(units)[..., None]).all(axis=1) & rows.can_move[fit.box.inputs]
            counts = is_flat.sum(axis=1)
            flat[fit.box.inputs[is_flat & (counts > 1)[:, None]]] = True
            most = max(most, counts.max())
        if not flat.any():
            return []
        return self._together(centre, rows, arm * flat, range(min(most - 1, _MOST_DIAGONALS)))

    def across(self, centre: State, rows: LinearRows, arm: float) -> list[Vector]:
        """A point that moves all inputs at once, if the rows leave room for one."""
        arms = np.zeros(len(centre.v))
        arms[self._functions.layout.inputs] = arm
        return self._together(centre, rows, arms * rows.can_move, attempts=[1])

    def _together(self, centre: State, rows: LinearRows, arms: Vector, attempts: Sequence[int]) -> list[Vector]:
        with one_thread:
            probes, gradients = Probes(self.fits, rows, self._random), self._total_slopes(centre, rows)
            return probes.together(centre.v, self.units.at(centre.v), gradients, arms, attempts)

    def _total_slopes(self, centre: State, rows: LinearRows) -> Any:
        functions, units = self._functions, self.units.at(centre.v)
        return Linearisation(functions, self.fits, Rows(functions, rows.limits), centre, units).total_jacobian()

    def taken_at(self, points: Sequence[Vector], centre: State, rows: LinearRows) -> list[State]:
        """A point that fails is tried on the other side of the centre."""
        states = self.evaluate(points)
        units = self.units.at(centre.v)
        mirrored = (rows.nearest(2 * centre.v - v, units) for v, state in zip(points, states, strict=True) if not state)
        return [state for state in (*states, *self.evaluate([v for v in mirrored if v is not None])) if state]

    def enlarge_faint_units(self, centre: State) -> bool:
        """A tiny start, as an earlier solve leaves it, is no size: the outputs hardly respond to a share of it."""
        v, units = centre.v, self.units.at(centre.v)
        responses = np.zeros(len(v))
        for fit in self.fits.each:
            changes = np.abs(fit.gradients) * units[fit.box.inputs][:, None]
            sizes = np.abs(fit.values) + changes.max(axis=2, initial=0.0)
            np.maximum.at(responses, fit.box.inputs, (changes / (sizes[..., None] + 1e-300)).max(axis=1))
        faint = np.zeros(len(v), bool)
        faint[self._functions.layout.inputs] = True
        faint &= (responses < _FAINT) & (units < _CLEAR * self._ordinary) & ~self.units.given
        wanted = np.minimum(self._ordinary, units * _CLEAR / (responses + 1e-300))
        self._floors = np.where(faint, wanted, self._floors)
        self.units = self.units._replace(floors=self._floors)
        return bool(faint.any())

    def enlarge_units(self, centre: State, held: Mask) -> bool:
        """Of inputs that the trust region has `held` back from a step that changed nothing, if theirs are tiny."""
        tiny = (
            held
            & (self.units.at(centre.v) < _CLEAR * self._ordinary)
            & (self._floors < self._ordinary)
            & ~self.units.given
        )
        self._floors = np.where(
            tiny, np.minimum(_WIDENING * np.maximum(self._floors, np.abs(centre.v)), self._ordinary), self._floors
        )
        return bool(tiny.any())

    def enlarge_weak_units(self, centre: State) -> bool:
        """Under noise, the gradient of an input whose unit changes the outputs far less than the others' do is lost."""
        if self.noise <= ROUNDING:
            return False
        units, shares = self.units.at(centre.v), np.zeros(len(centre.v))
        bends = np.zeros(len(shares))
        for fit in self.fits.each:
            own, changes = units[fit.box.inputs][:, None], fit.changes(units)[..., None] + 1e-300
            np.maximum.at(shares, fit.box.inputs, (np.abs(fit.gradients) * own / changes).max(axis=1))
            curvatures = np.abs(fit.hessians.diagonal(axis1=2, axis2=3))
            np.maximum.at(bends, fit.box.inputs, (0.5 * curvatures * own**2 / changes).max(axis=1))
        room = np.minimum(self._room, (self._functions.upper - self._functions.lower) / units)
        factors = np.minimum(_STRONG / (np.maximum(shares, bends) + 1e-300), room)
        weak = (factors > _WORTHWHILE) & (shares > 0) & ~self.units.given
        self._room[weak] /= factors[weak]
        self._floors = np.where(weak, factors * units, self._floors)
        self.units = self.units._replace(floors=np.where(weak, self._floors, self.units.floors))
        return bool(weak.any())

    def balance_units(self, centre: State) -> None:
        """Shrink the unit of an input to which its box responds more than to most, as MINPACK does for residuals."""
        sizes = np.maximum(np.abs(centre.v), self._floors)
        factors = np.ones(len(sizes))
        for fit, remembered in zip(self.fits.each, self._responses, strict=True):
            if remembered.size:
                changes = np.abs(fit.gradients) * sizes[fit.box.inputs][:, None]
                shares = changes / (changes.max(axis=2, keepdims=True) + 1e-300)  # outputs have units of their own
                responses = np.linalg.norm(shares, axis=1).mean(axis=0)
                np.maximum(_RESPONSE_MEMORY * remembered, responses / (responses.max() + 1e-300), out=remembered)
                usual = np.quantile(remembered[remembered > 0], 0.5, method="lower") if remembered.any() else 1.0
                factors[fit.box.inputs] = np.minimum(factors[fit.box.inputs], usual / (remembered + 1e-300))
        factors[self.units.given] = 1.0
        limited = np.maximum(factors, _LEAST_FACTOR)
        self.units = self.units._replace(floors=self._floors * np.maximum(factors / limited, 1e-12), factors=limited)
