"""Second opinions: the searches that a point must withstand where the verdict's own tests cannot settle it."""

from __future__ import annotations

import math
from collections.abc import Generator, Iterator
from functools import partial

import numpy as np

from dfo_core.models.shape import Shape
from dfo_core.options import Options
from dfo_core.reduction.oracle import Point
from dfo_core.search.run import Algorithm, Iterate, Run, until_idle
from dfo_core.search.starts import spread_starts
from dfo_core.specialists.population import Population
from dfo_core.specialists.terrace import down_the_terrace
from dfo_core.specialists.trend_follower import TrendFollower
from dfo_core.sqp.scaled import Scaled
from dfo_core.strategy.descent import NEAR_RADIUS, Descent
from dfo_core.strategy.escapes import kick_integers, switch_on
from dfo_core.strategy.verdict import Finding

_SUSPECTED = 1e-9, 1e-6  # levels of noise that the estimate may have missed, for one further descent each
_SEARCH_STENCILS, _SEARCH_STENCILS_AMONG_INTEGERS = 12, 2  # for the paper's search; the neighbours did most of its work
_SMALL_LATTICE = 1100  # points; so few are searched to the end
_PENALTY_MARGIN = 3.0  # on the descent's weights, which are only just large enough near its end
_MOST_FITTED = 30  # continuous variables; a quadratic in more has too many terms to learn through noise
_TERRACES, _TERRACES_APART = 4, 0.03  # how many are descended, and the distance in units between their starts
_NEW_GROUND = 0.25  # of a jump or the scatter: a gain that is worth the wide searches once more
_SPREAD, _RESOLUTION = 0.1, 1e-3  # of a population, in units; a descent finishes for less
_SCATTERED_STENCILS = 40  # of points over the whole box, in search of one where a broken flag holds
_POPULATION_STENCILS = 30  # that it may spend without progress


class SecondOpinions:
    def __init__(self, descent: Descent, options: Options, random: np.random.Generator, algorithm: Algorithm) -> None:
        self._descent, self._options, self._random, self._algorithm = descent, options, random, algorithm
        self.origin = np.zeros(0)  # the start of the first descent, in the user's variables
        self._fitted_at = self._evolved_at = math.inf  # the values of f after the latest wide searches
        self._least_jump = math.inf

    def on(self, finding: Finding) -> Generator[Iterate, None, bool]:
        """Runs those that apply, in turn. Returns whether one has found progress."""
        descent, space, shape = self._descent, self._descent.oracle.space, finding.shape
        on_lattice = (space.integer & ~space.unordered).any() or space.integer.all()
        unsettled = not finding.stationary
        self._least_jump = min(self._least_jump, finding.jump or math.inf)
        unfitted, unevolved = (self._is_new_ground(finding, f) for f in (self._fitted_at, self._evolved_at))
        opinions = (
            (partial(self._other_basin, finding.afar), finding.afar is not None),
            (partial(switch_on, descent, finding.idle, self.origin), finding.idle.any()),
            (self._follow_trend, finding.is_rough and unfitted),
            (partial(self._descend_again, 0.0), shape is Shape.INFEASIBLE),
            (partial(kick_integers, descent, self._random), on_lattice),
            (partial(self._search_as_in_the_paper, finding.is_rough), unsettled or on_lattice),
            (partial(self._descend_again, _SUSPECTED[0]), unsettled and not on_lattice),
            (partial(self._descend_again, _SUSPECTED[1]), shape is Shape.NOISE),
            (self._evolve, (finding.is_rough or shape is Shape.EDGE) and unevolved),
            (self._scatter, shape is Shape.INFEASIBLE and finding.on_plateau),
        )
        before, x = finding.point, space.to_user(finding.point.z)
        for opinion, applies in opinions:
            if applies:
                yield from opinion()
                if descent.progress(descent.oracle.best(), descent.oracle.known(before, x)):
                    return True
        return False

    def _is_new_ground(self, finding: Finding, before: float) -> bool:
        """On a rough function something always gains a trifle, which must not start the wide searches again."""
        descent, f = self._descent, finding.point.f
        roughness = max(finding.jump, descent.noise.scatter)
        return f < before - max(_NEW_GROUND * roughness, descent.progress.least_gain(finding.point))

    def _other_basin(self, start: Point | None) -> Iterator[Iterate]:
        assert start is not None
        return self._descent.afresh(start)

    def _descend_again(self, suspected_noise: float) -> Iterator[Iterate]:
        descent = self._descent
        descent.suspect(suspected_noise)
        yield from descent.afresh(descent.oracle.best())
        descent.suspect(0.0)

    def _search_as_in_the_paper(self, rough: bool) -> Iterator[Iterate]:
        """From wide steps down, until its patience ends. It hands progress to the models, unless they fail here."""
        descent, oracle, progress = self._descent, self._descent.oracle, self._descent.progress
        centre, space = oracle.best(), oracle.space
        stencils = _SEARCH_STENCILS_AMONG_INTEGERS if space.integer.any() else _SEARCH_STENCILS
        exhaustive = space.integer.all() and math.prod((space.upper - space.lower + 1).tolist()) <= _SMALL_LATTICE
        patience, marked_at = math.inf if exhaustive else stencils * (space.n + 1), oracle.nfev
        weights = _PENALTY_MARGIN * progress.merit.weights() if centre.violation <= oracle.tolerance else None
        run = Run(oracle, self._options, self._random, centre, descent.step_tol, 1.0, weights)
        for iterate in until_idle(self._algorithm, run):
            yield iterate
            if progress(oracle.best(), centre):
                if not rough:
                    yield from descent.afresh(oracle.best())
                    return
                centre, marked_at = oracle.best(), oracle.nfev
            if oracle.nfev - marked_at > patience:
                return

    def _follow_trend(self) -> Iterator[Iterate]:
        """Through the ripples or the terraces; and then down the best few terraces."""
        oracle = self._descent.oracle
        if np.count_nonzero(~oracle.space.integer) > _MOST_FITTED:
            return
        engine = TrendFollower(oracle, oracle.best(), self._random)
        yield from engine.run()
        if math.isfinite(self._least_jump):
            starts, unit = [oracle.best()], Scaled(oracle.space, oracle.best().z).scale
            for point in sorted(engine.trials, key=oracle.rank):
                if all(np.abs((point.z - start.z) / unit).max() > _TERRACES_APART for start in starts):
                    starts.append(point)
            for start in starts[:_TERRACES]:
                yield from down_the_terrace(oracle, start, self._least_jump, self._random)
        self._fitted_at = oracle.best().f

    def _evolve(self) -> Iterator[Iterate]:
        descent, oracle, progress = self._descent, self._descent.oracle, self._descent.progress
        before = mark = oracle.best()
        population = Population(oracle, before.z, _SPREAD * Scaled(oracle.space, before.z).scale, self._random)
        marked_at = oracle.nfev
        for iterate in population.run(_RESOLUTION):
            yield iterate
            if progress(oracle.best(), mark):
                mark, marked_at = oracle.best(), oracle.nfev
            if oracle.nfev - marked_at > _POPULATION_STENCILS * max(oracle.space.n + 1, oracle.width):
                break
        if mark is not before:
            yield from descent.run(oracle.best(), NEAR_RADIUS, wide=False)
        self._evolved_at = oracle.best().f

    def _scatter(self) -> Iterator[Iterate]:
        """A violation that no step changes gives no direction. So look further and further off, in all of them."""
        descent, oracle = self._descent, self._descent.oracle
        best, space = oracle.best(), oracle.space
        goals = spread_starts(space, self._options.sequence, self._random)
        for share in np.minimum(np.linspace(0.1, 3.0, _SCATTERED_STENCILS), 1.0):  # most rounds span the whole box
            oracle.many([space.project(best.z + share * (next(goals) - best.z)) for _ in range(space.n + 1)])
            yield Iterate(oracle.best(), share)
            if descent.progress(oracle.best(), best):
                yield from descent.afresh(oracle.best())
                return
