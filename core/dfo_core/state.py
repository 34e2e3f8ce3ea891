"""What all searches have in common: the points that they visit, and how they report them."""

from __future__ import annotations

from collections.abc import Generator
from typing import NamedTuple, Protocol, TypeAlias, TypeVar

from dfo_core.arrays import Indices, Vector

T = TypeVar("T")


class State(Protocol):
    """An evaluated point."""

    @property
    def v(self) -> Vector:
        """All variables, and the outputs of the black boxes."""

    @property
    def f(self) -> float: ...


class Ports(Protocol):
    """Where a black box's inputs and outputs stand in `v`. Each has a row per *site*, a place that calls the box."""

    @property
    def inputs(self) -> Indices: ...

    @property
    def outputs(self) -> Indices: ...


class Iterate(NamedTuple):
    point: State
    step: float


Iterations: TypeAlias = Generator[Iterate, None, T]
"""A search yields after each iteration, which is when the log and the callback get their turn."""
