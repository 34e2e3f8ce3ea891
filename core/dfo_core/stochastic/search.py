"""`stochastic=True`: descend on a regression until the budget is nearly spent, then measure the answer."""

from __future__ import annotations

import math

import numpy as np

from dfo_core.optimality.certificate import Proof
from dfo_core.optimality.statistical import statistical_test
from dfo_core.options import Options
from dfo_core.reduction.oracle import Oracle, Point
from dfo_core.state import Iterate, Iterations
from dfo_core.status import Status, Stop
from dfo_core.stochastic.campaign import Campaign
from dfo_core.stochastic.contest import Contest
from dfo_core.stochastic.fitted_descent import FittedDescent

_LEAST_STENCILS = 40  # a shorter run cannot show that it has settled
_NOT_RANDOM = (
    "No output changed when a point was repeated. If the simulator is random, do not seed it in every call; "
    "if it is not, solve without stochastic."
)
_SHARED_GENERATOR = (
    "Some draws were identical. If each worker has a copy of one random generator, fun_error is too small: "
    "make the generator inside the simulator, without a fixed seed."
)


def under_chance(oracle: Oracle, options: Options, random: np.random.Generator, start: Point) -> Iterations[None]:
    """Ends by `Stop`. The end of the budget is a success if the answer has settled."""
    campaign, descent, is_fitted = Campaign(oracle, start), None, False
    campaign.measure(1)  # a second draw at the start shows which outputs are random
    if oracle.space.n:
        first = FittedDescent(oracle, campaign.sites, start, random)
        descent = yield from Contest(oracle, campaign, options, random).winner(first)
        yield from campaign.descend(descent, math.inf, leader=descent)
        is_fitted = campaign.conclude(descent)
    ending = Status.MAX_EVALS
    try:
        while campaign.allowance.counted():
            campaign.measure(campaign.allowance.counted())
            yield Iterate(start, 0.0)
    except Stop as stop:
        if stop.status is not Status.TIME_LIMIT:
            raise
        ending = stop.status
    if oracle.nfev > 1 and not campaign.sites.random.any():
        oracle.evaluator.ledger.remarks.append(_NOT_RANDOM)
    elif oracle.width > 1 and campaign.answer.has_twins():
        oracle.evaluator.ledger.remarks.append(_SHARED_GENERATOR)
    proof = None
    if descent is None:  # nothing can change
        proof = statistical_test(campaign.answer.f, 0.0, 0.0, 0.0)
    elif is_fitted:
        proof = _tested(campaign, descent, oracle.space.n)
    if proof is None:
        raise Stop(ending)
    oracle.evaluator.ledger.proofs.append(proof)
    raise Stop(ending, "The answer has settled within the noise; a larger budget makes it more exact.")


def _tested(campaign: Campaign, descent: FittedDescent, n: int) -> Proof | None:
    searched, answer = campaign.answers[-1]
    earlier = [estimate for before, estimate in campaign.answers if 0 < before <= searched / 2]
    if not earlier or searched < max(_LEAST_STENCILS * (n + 1), descent.drawn / 2):
        return None
    weights = descent.weights
    change = max(answer.sure_gain(earlier[-1], weights), earlier[-1].sure_gain(answer, weights))
    return statistical_test(answer.f, change, descent.expected_improvement, answer.slight(weights))
