"""The searches of a model without black boxes, which is its own surrogate problem."""

from __future__ import annotations

from collections.abc import Iterator

from dfo_core.descent import FIRST_RADIUS, Descent
from dfo_core.lifted.functions import LiftedState
from dfo_core.lifted.model import LiftedModel
from dfo_core.optimality.finding import Cause, Finding
from dfo_core.specialists.searches import Searches
from dfo_core.state import Iterate, Iterations

_MOST_ITERATIONS = 1000  # it needs tens, unless it crawls along a kink
_CRAWL = 30  # iterations, after which it is worth a Hessian to know what reduction is negligible


class FormulaSearches(Searches[LiftedState]):
    model: LiftedModel

    def _on_fits(self, descent: Descent[LiftedState], cutoff: float | None) -> Iterations[Cause]:
        descent.centre = yield from self.model.running("SQP", self._iterates(descent.centre))
        return Cause.NONE

    def _iterates(self, start: LiftedState) -> Iterations[LiftedState]:
        """Each counts as an evaluation, so that the history, the callback and the target see it."""
        model, earlier = self.model, self.model.sqp
        model.sqp = sqp = model.problem.sqp(start, model.scale)
        if earlier is not None and earlier.converged:
            sqp.inherit(earlier)
        for count, _ in enumerate(sqp.run(_MOST_ITERATIONS), 1):
            if not count % _CRAWL:
                model.limit_variation(sqp.state)
            model.evaluate([sqp.state.v])
            yield Iterate(sqp.state, sqp.radius)
        return sqp.state

    def _further_searches(self, finding: Finding[LiftedState]) -> Iterator[Iterations[LiftedState]]:
        """A point without a proof may be a saddle too, of f or of the violation."""
        yield from super()._further_searches(finding)
        if finding.cause in (Cause.INFEASIBLE, Cause.KINK):
            v = self.model.escape_from_saddle(finding.point)
            if v is not None and (start := self.model.evaluate([v])[0]):
                yield self.descend(start, FIRST_RADIUS)
