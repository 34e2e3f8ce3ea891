"""Which stages solve a model with formulas, and in which order.

1. Composite: fit the black boxes and solve the formulas, wherever those say more than one box's outputs do.
2. Opaque, with the defined variables computed: otherwise, or where the first stage cannot confirm its answer, or
   to `explore`.
3. Opaque, with every variable searched: only where computing them has spoilt the rows or failed.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from dfo_core.arrays import Mask, Vector
from dfo_core.composite.search import CompositeSearch
from dfo_core.evaluation.memory import Memory
from dfo_core.evaluation.view import View
from dfo_core.lifted.functions import Functions
from dfo_core.lifted.view import LiftedView, settings_of
from dfo_core.methods.table import choose
from dfo_core.opaque import EVALUATIONS_PER_VARIABLE, OpaqueSearch, check_size, check_variables
from dfo_core.options import Options
from dfo_core.problem import Problem
from dfo_core.session import Search, Session
from dfo_core.status import Status
from dfo_core.structure.reduced import Reduced

if TYPE_CHECKING:
    from dfo_core.structure.model import Model

_TAKE_ANYTHING = ("dfo", "dfn_con", "dfndfl_con")
_MANY = 100  # variables; with more, the opaque stage is too slow to explore, or to merit a formula with jumps
_LARGE = 500  # variables; with more, the opaque stage's dense algebra takes seconds for each step
_MOST_INPUTS, _MOST_CURVATURES = 200, 30_000_000  # of one fit, and of all together
_DEEPEST = 300  # layers of intermediates, each of which costs a few operations of SciPy's
_UNFINISHED = (Status.STALLED, Status.NO_FEASIBLE_POINT)


@dataclass
class Stages:
    model: Model
    whole: Problem
    parameters: Vector
    name: str
    options: Options
    memory: Memory | None
    session: Session

    def __iter__(self) -> Iterator[tuple[View, Search]]:
        options, session = self.options, self.session
        self._bounds = self.model.bounds(self.whole, self.parameters, options.feasibility_tol)
        composite = self._composite()
        if composite is not None:
            yield composite
            looks_further = session.stop.status is Status.CONVERGED and options.explore and self.whole.n <= _MANY
            if session.stop.status not in _UNFINISHED and not looks_further:
                return
        reduced = self._reduced(options.structure)
        if composite is not None and session.answer.exists and _is_hopeless(reduced.problem, composite[1]):
            return
        yield self._opaque(reduced)
        claims_feasible = session.ledger.best is None or session.ledger.best.violation <= options.feasibility_tol
        if session.stop.status is Status.NO_FEASIBLE_POINT and reduced.plan.definitions.row_of and claims_feasible:
            reduced = self._reduced(eliminate=False)
            if reduced.problem.free.sum() <= min(_LARGE, options.max_variables):
                yield self._opaque(reduced)

    def _start(self) -> Vector:
        """The best point so far. Lines of format version 1 hold no calls, so a run goes on from their best."""
        session = self.session
        if session.answer.exists:
            return session.answer.x
        journal = session.journal
        earlier = journal and journal.best_of([entry for entry in journal.entries if entry.searched])
        return earlier.x if earlier else self.whole.x0

    def _reduced(self, eliminate: bool) -> Reduced:
        return self.model.reduced(self.whole, self.parameters, self._bounds, eliminate, self.whole.x0, self.memory)

    def _opaque(self, reduced: Reduced) -> tuple[View, Search]:
        search = OpaqueSearch(reduced.problem, self.name, self.options)
        check_size(reduced.problem, self.options)
        problem = reduced.problem
        problem.x0 = self._start()[reduced.searched]
        return reduced, search

    def _composite(self) -> tuple[View, CompositeSearch] | None:
        whole, options, bounds = self.whole, self.options, self._bounds
        if not options.structure or options.as_published or options.stochastic or whole.unrelaxable.any():
            return None
        if not self.model.can_be_lifted:
            return None
        functions, readouts = self.model.functions(whole, self.parameters, bounds)
        free = (bounds.lower < bounds.upper)[whole.m :]
        settings = settings_of(whole, functions)
        if not _is_worth_it(functions, np.pad(free, (0, functions.layout.size - whole.n)), settings, whole):
            return None
        if self.name in _TAKE_ANYTHING and whole.n > _LARGE:
            method = choose(self.name, whole)
        else:  # a method takes or refuses what is left after the eliminations, as in the opaque stage
            reduced = self._reduced(eliminate=True)
            OpaqueSearch(reduced.problem, self.name, options)
            method = choose(self.name, reduced.problem, reduced.plan.pieces)
        decisions = max(int(free.sum() - (bounds.lower == bounds.upper)[: whole.m].sum()), 0)
        check_variables(decisions, options)
        view = LiftedView(whole, functions, settings, readouts, self._start(), self.memory, bounds.credit_rows)
        budget = EVALUATIONS_PER_VARIABLE * (decisions + 1)
        return view, CompositeSearch(view, method.name, budget, options, alone=whole.n > _MANY)


def _is_hopeless(opaque: Problem, before: CompositeSearch) -> bool:
    """If it is too large, or has equalities to search: no search meets those more closely than their noise."""
    return bool(opaque.free.sum() > _LARGE or (before.is_too_noisy and (opaque.c_lower == opaque.c_upper).any()))


def _is_worth_it(functions: Functions, free: Mask, settings: Mask, whole: Problem) -> bool:
    layout, lifted, boxes = functions.layout, functions.layout.lifted, functions.boxes
    integer = np.pad(whole.integer, (0, layout.size - whole.n)) & free
    curvatures = sum(box.outputs.size * box.inputs.shape[1] ** 2 for box in boxes)
    if layout.depth > _DEEPEST or curvatures > _MOST_CURVATURES or lifted.jumps_reach_a_box:
        return False
    if any(box.inputs.shape[1] > _MOST_INPUTS for box in boxes) or (integer.any() and not lifted.smooth):
        return False
    # Where settings outnumber the continuous variables, the opaque stage's models of the integers do better.
    if settings.any() and (not boxes or settings.sum() > (free & ~integer & ~layout.is_computed).sum()):
        return False
    # One box of all the variables, whose outputs are the objective and the rows: the formulas add nothing.
    decisions = free & ~layout.is_computed
    sees_all = (
        len(lifted.sites) == 1 and layout.reaches_a_box[decisions].all() and len(layout.inputs) >= decisions.sum()
    )
    return bool(not sees_all or layout.supports or layout.is_kink.sum() > 1)
