"""Runs a local search from the start, from a better point that it has left behind, and from further starts."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

from dfo_core.arrays import Vector
from dfo_core.evaluation.ledger import Ledger
from dfo_core.optimality.certificate import Proof
from dfo_core.state import Iterations
from dfo_core.status import Status, Stop

TRIES_FOR_FEASIBILITY = 3  # restarts that the default mode makes unasked: the violation has local minima too


class Ending(NamedTuple):
    proof: Proof | None
    objection: str = ""  # why there is none, for the message


LocalSearch = Callable[[Vector], Iterations[Ending]]


def from_many_starts(
    search: LocalSearch, start: Vector, others: Iterator[Vector], ledger: Ledger, restarts: float, tries: int
) -> Iterations[None]:
    """Points are in the problem's own variables. It makes at least so many `tries` while none is feasible."""
    objection = yield from _until_covered(search, start, ledger)
    for done in itertools.count():
        best, paid = ledger.best, ledger.nfev
        is_feasible = best is not None and best.violation <= ledger.tolerance
        if best is None or done >= max(restarts, 0 if is_feasible else tries):
            break
        try:
            other = yield from _until_covered(search, next(others), ledger)
        except Stop as stop:
            if stop.status is Status.MAX_EVALS and is_feasible:
                planned = "" if restarts == float("inf") else f" of {restarts}"
                raise Stop(stop.status, f"The budget ended after {done}{planned} restarts.") from None
            raise
        objection = other if ledger.best is not best else objection
        if ledger.nfev == paid and restarts == float("inf"):
            break
    if objection:
        raise Stop(Status.STALLED, objection)


def _until_covered(search: LocalSearch, start: Vector, ledger: Ledger) -> Iterations[str]:
    """A search may pass a feasible point that is better than its end. That one is returned, so it is tested."""
    for _ in range(3):
        before = ledger.best
        proof, objection = yield from search(start)
        if proof is None:
            return objection
        ledger.proofs.append(proof)
        if ledger.best is None or ledger.best is before or proof.covers(ledger.best.fun):
            break
        start = ledger.best.x
    return ""
