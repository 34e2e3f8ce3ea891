"""What the draws of a random simulator have shown, point by point."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dfo_core.arrays import Mask, Vector
from dfo_core.problem import INFINITY
from dfo_core.reduction.oracle import Point


@dataclass(slots=True)
class Tally:
    """A running mean and sum of squares (Welford, 1962). The mean of equal draws is exactly their value."""

    mean: Vector
    squares: Vector
    count: int = 0

    @classmethod
    def empty(cls, size: int) -> Tally:
        return cls(np.zeros(size), np.zeros(size))

    def add(self, values: Vector) -> None:
        self.count += 1
        surprise = values - self.mean
        self.mean = self.mean + surprise / self.count
        self.squares = self.squares + surprise * (values - self.mean)


@dataclass(slots=True)
class Site:
    z: Vector
    outputs: Tally
    failures: int = 0


class Sites:
    def __init__(self, first: Point) -> None:
        self.pieces = first.count
        self.random: Mask = np.zeros(len(first.outputs), bool)  # the outputs that have differed at one point
        self.any_failed = False
        self._sites: dict[bytes, Site] = {}
        self.add(first)

    def __iter__(self) -> Iterator[Site]:
        return iter(self._sites.values())

    def add(self, draw: Point) -> bool:
        """Returns whether the draw worked. A huge value is a simulator's way to say that it failed."""
        key = (draw.z + 0.0).tobytes()
        if key not in self._sites:
            self._sites[key] = Site(draw.z, Tally.empty(len(self.random)))
        site = self._sites[key]
        if draw.failed or np.abs(draw.outputs).max() >= INFINITY:
            site.failures += 1
            self.any_failed = True
            return False
        site.outputs.add(draw.outputs)
        self.random |= site.outputs.squares > 0
        return True

    def failure_rate(self) -> float:
        """The share of draws that fail by bad luck, at points that are known to work."""
        working = [site for site in self if site.outputs.count]
        failures = sum(site.failures for site in working)
        return failures / (failures + sum(site.outputs.count - 1 for site in working) + 1)
