"""The evidence behind a success."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, TypeAlias

Kind: TypeAlias = Literal["kkt", "subgradient", "noise", "poll", "statistical"]
_MEASURES: dict[Kind, str] = {
    "kkt": "the reduction that fresh differences predict",
    "subgradient": "the reduction that sampled gradients predict",
    "noise": "the reduction that differences predict through the noise",
    "poll": "the step down to which direct search found nothing",
    "statistical": "the bound on the reduction that is left",
}


@dataclass(frozen=True)
class Certificate:
    """The test that the returned point has passed: `measure <= tolerance`.

    Both are in the objective's units, but for `poll`, where they are steps in multiples of the variables' scales.
    """

    kind: Kind
    measure: float
    tolerance: float
    integers: str = ""  # how they were settled, if there are any

    def __str__(self) -> str:
        line = f"{self.kind}: {_MEASURES[self.kind]} is {self.measure:.1e} <= {self.tolerance:.1e}"
        return f"{line}; integers: {self.integers}" if self.integers else line


class Proof(NamedTuple):
    """A certificate, with the value of f at the point that was tested.

    The test's own evaluations lie around that point, and the run returns the best of them. `margin` is the most by
    which they can differ from it without contradicting the test.
    """

    certificate: Certificate
    f: float
    margin: float

    def covers(self, f: float) -> bool:
        return abs(f - self.f) <= self.margin

    def with_integers(self, settled_by: str) -> Proof:
        return self._replace(certificate=replace(self.certificate, integers=settled_by))
