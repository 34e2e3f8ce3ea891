"""Under chance, which of several descents deserves the rest of the budget.

Each runs a short heat and is judged by fresh draws. The best few then run a longer final.
"""

from __future__ import annotations

import itertools
from collections.abc import Generator, Iterator

import numpy as np

from dfo_core.arrays import Vector
from dfo_core.explore.territory import Territory
from dfo_core.options import Options
from dfo_core.reduction.oracle import Oracle
from dfo_core.specialists.population import Population, usual_size
from dfo_core.state import Iterate
from dfo_core.stochastic.campaign import Campaign
from dfo_core.stochastic.fitted_descent import FittedDescent
from dfo_core.stochastic.surroundings import other_choices

# Counts of draws are in stencils, and lengths are shares of the territory.
_HEAT_FROM_AFAR, _HEAT_OF_A_CHOICE = 15, 8
_HEAT_SHARE = 0.04  # of the draws so far, if that is more, so that a large budget does not buy endless heats
_JUDGING = 0.1  # the draws that judge a heat, as a share of it
_FOR_STARTS, _FOR_CHOICES = 0.5, 0.25  # the shares of the budget that their heats may take
_FINALISTS, _FINAL = 3, 0.05  # and the share of each finalist
_WIDE, _NARROW = 0.25, 0.1  # the spread of a population, and the scale of a descent from afar


class Contest:
    def __init__(self, oracle: Oracle, campaign: Campaign, options: Options, random: np.random.Generator) -> None:
        self._oracle, self._campaign, self._options, self._random = oracle, campaign, options, random
        self._territory = Territory(oracle.space, options.sequence, random)
        self._ranks: dict[FittedDescent, tuple[float, float]] = {}

    def winner(self, first: FittedDescent) -> Generator[Iterate, None, FittedDescent]:
        space, options, allowance = self._oracle.space, self._options, self._campaign.allowance
        has_choices = space.unordered.any() and space.movable.any()
        if not (options.explore or options.restarts or has_choices):
            return first
        yield from self._heat(first, self._draws(_HEAT_FROM_AFAR))
        yield from self._other_starts()
        if has_choices:
            yield from self._other_choices()
        finalists = sorted(self._ranks, key=self._ranks.__getitem__)[:_FINALISTS]
        self._ranks = {descent: self._ranks[descent] for descent in finalists}
        for descent in finalists if len(finalists) > 1 else []:
            yield from self._heat(descent, allowance.share(_FINAL), judging=3 * _JUDGING)
        winner = self._leader()
        winner.may_choose = True
        return winner

    def _other_starts(self) -> Iterator[Iterate]:
        """In turn from where a wide population goes, and from a point anywhere."""
        allowance, options, territory = self._campaign.allowance, self._options, self._territory
        for heat in itertools.count() if options.explore else range(options.restarts):
            draws = self._draws(_HEAT_FROM_AFAR)
            if allowance.spent + draws > allowance.share(_FOR_STARTS):
                return
            z = territory.next_point() if heat % 2 else (yield from self._trend(2 * draws))
            yield from self._challenge(z, draws, _NARROW * territory.widths, may_choose=True)

    def _other_choices(self) -> Iterator[Iterate]:
        """Each category next to the leader's gets its turn, with the other variables adapted to it."""
        space, allowance = self._oracle.space, self._campaign.allowance
        end, tried = allowance.spent + allowance.share(_FOR_CHOICES), set()
        draws = _HEAT_OF_A_CHOICE * max(space.movable.sum() + 1, self._oracle.width / 2)
        while allowance.spent < end:
            leader = self._leader()
            tried.add((leader.centre[space.unordered] + 0.0).tobytes())
            rivals = [z for z in other_choices(space, leader.centre) if z[space.unordered].tobytes() not in tried]
            if not rivals:
                return
            z = rivals[self._random.integers(len(rivals))]
            tried.add(z[space.unordered].tobytes())
            yield from self._challenge(z, draws, None, may_choose=False)

    def _challenge(self, z: Vector, draws: float, scale: Vector | None, may_choose: bool) -> Iterator[Iterate]:
        (start,) = self._oracle.sample([z])
        if self._campaign.sites.add(start):
            descent = FittedDescent(self._oracle, self._campaign.sites, start, self._random, scale)
            descent.may_choose = may_choose
            yield from self._heat(descent, draws)

    def _heat(self, descent: FittedDescent, draws: float, judging: float = _JUDGING) -> Iterator[Iterate]:
        yield from self._campaign.descend(descent, draws, self._leader() if self._ranks else descent)
        if self._campaign.spare() > 0 or not self._ranks:
            self._ranks[descent] = self._campaign.trial(descent, judging * draws)

    def _trend(self, draws: float) -> Generator[Iterate, None, Vector]:
        """Where a wide population goes in that many draws. It sees the trend beneath many minima."""
        oracle, campaign, territory = self._oracle, self._campaign, self._territory
        size, end = 2 * usual_size(oracle.space.n), campaign.allowance.spent + draws
        population = Population(oracle, territory.next_point(share=0.5), _WIDE * territory.widths, self._random, size)
        while campaign.allowance.spent < end and campaign.spare() > population.size:
            population.tell(oracle.sample(list(population.ask())))
            yield Iterate(oracle.best(), float(population.spread.max()))
            if population.has_settled(resolution=1e-3):
                break
        return population.centre

    def _leader(self) -> FittedDescent:
        return min(self._ranks, key=self._ranks.__getitem__)

    def _draws(self, stencils: int) -> float:
        return max(stencils * (self._oracle.space.n + 1), _HEAT_SHARE * self._campaign.allowance.spent)
