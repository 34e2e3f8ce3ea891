"""The default mode: descend, ask for the verdict, and go on for as long as anything finds progress."""

from __future__ import annotations

from collections.abc import Generator, Iterator

import numpy as np

from dfo_core.arrays import Vector
from dfo_core.options import Options
from dfo_core.reduction.oracle import Oracle, Point
from dfo_core.search.run import Algorithm, Iterate
from dfo_core.sqp.scaled import Scaled
from dfo_core.strategy import survey
from dfo_core.strategy.descent import FIRST_RADIUS, NEAR_RADIUS, Descent
from dfo_core.strategy.opinions import SecondOpinions
from dfo_core.strategy.verdict import Finding, Verdict

_MOST_LEADS_IN_VAIN = 2  # in a row; one may be lost to a poor first model
_BEYOND_ERROR = 100.0  # step tolerances of the old sizes: the radius that covers the error which those have left
_STALE_FRAME = 0.5  # in units


class Alternation:
    """After `run`, `doubt` says why the answer has not passed the verdict. It is empty if it has."""

    def __init__(self, oracle: Oracle, options: Options, random: np.random.Generator, algorithm: Algorithm) -> None:
        self._descent, self._random = Descent(oracle, options, random), random
        self._opinions = SecondOpinions(self._descent, options, random, algorithm)
        self.doubt = ""

    def run(self, start: Point) -> Iterator[Iterate]:
        descent, leads_in_vain = self._descent, 0
        self._opinions.origin = descent.oracle.space.to_user(start.z)
        yield from descent.afresh(start, FIRST_RADIUS, first=True)
        while True:
            yield from self._fit_sizes()
            finding = yield from self._verdict(thorough=leads_in_vain > 0)
            if finding.lead:
                yield from descent.run(finding.lead, NEAR_RADIUS, wide=False)
                leads_in_vain = 0 if self._is_beaten(finding) else leads_in_vain + 1
                if leads_in_vain < _MOST_LEADS_IN_VAIN:
                    continue
            elif self._is_beaten(finding) and not finding.is_rough:
                yield from descent.afresh(descent.oracle.best())
                continue
            progressed = yield from self._opinions.on(finding)
            if not progressed:
                break
        self.doubt = finding.doubt

    def descend(self, start: Point, radius: float = FIRST_RADIUS) -> Iterator[Iterate]:
        """One descent, without a verdict."""
        return self._descent.run(start, radius)

    def multipliers(self, x: Vector) -> tuple[Vector, Vector, Vector] | None:
        return self._descent.multipliers.at(x)

    def _fit_sizes(self) -> Iterator[Iterate]:
        """Wide bounds or a far start must not cost the answer its digits: descend again, in its own sizes."""
        descent = self._descent
        while True:
            factors = survey.after_descent(descent.oracle, descent.centre, descent.scaled, descent.precision)
            if (factors == 1).all():
                return
            radius = min(_BEYOND_ERROR * descent.step_tol / factors.min(), FIRST_RADIUS)
            yield from descent.run(descent.rescaled(descent.oracle.best(), factors), radius)

    def _verdict(self, thorough: bool) -> Generator[Iterate, None, Finding]:
        """On the descent's own end, whose stencil is paid for, if that is the best point but for trifles."""
        descent = self._descent
        oracle, point, scaled = descent.oracle, descent.centre, descent.scaled
        best = oracle.best()
        same_integers = (point.z == best.z)[oracle.space.integer].all()
        if point.violation > oracle.tolerance or descent.progress(best, point) or not same_integers:
            point = best
        if scaled.distance(point.z) > _STALE_FRAME:
            scaled = Scaled(oracle.space, point.z)
        verdict = Verdict(oracle, descent.progress, descent.precision, descent.noise, self._random)
        finding = yield from verdict.on(point, scaled, thorough)
        if finding.proposal:
            descent.multipliers.keep_as_last_resort(oracle, finding.proposal)
        return finding

    def _is_beaten(self, finding: Finding) -> bool:
        return self._descent.progress(self._descent.oracle.best(), finding.point)
