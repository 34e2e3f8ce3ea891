"""Formulas as a flat list of instructions: what an adapter compiles, and what travels to a worker."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from dfo_core.arrays import Vector
from dfo_core.structure.expression import Node, Number, Op, in_order


class Instruction(NamedTuple):
    op: Op
    args: tuple[int, ...]  # positions of earlier instructions
    data: Any


class Program:
    def __init__(self, outputs: Sequence[Node]) -> None:
        position = {node: k for k, node in enumerate(in_order(outputs))}
        self.instructions = [
            Instruction(node.op, tuple(map(position.__getitem__, node.args)), node.data) for node in position
        ]
        self.outputs = [position[node] for node in outputs]

    def digest(self) -> str:
        """Of the formulas alone: it does not depend on the order in which their nodes were made."""
        digests: list[bytes] = []
        for op, args, data in self.instructions:
            text = f"{op.value} {_label(data)} ".encode(errors="backslashreplace")
            digests.append(hashlib.sha256(text + b"".join(digests[k] for k in args)).digest())
        return hashlib.sha256(b"".join(digests[k] for k in self.outputs)).hexdigest()


def _label(data: Any) -> str:
    if isinstance(data, int | float):
        return repr(float(data) + 0.0)
    return repr(data) if data is None or isinstance(data, str) else str(data.identity)


Compiled: TypeAlias = Callable[[Vector, Vector], Vector]
"""(variables, parameters) -> outputs. It can be pickled, and called from several threads."""

Compiler: TypeAlias = Callable[[Program], Compiled]


class Numbers:
    """Coefficients, some of which depend on the parameters."""

    def __init__(self, numbers: Sequence[Number], compiler: Compiler) -> None:
        self._symbolic = [k for k, number in enumerate(numbers) if isinstance(number, Node)]
        self._known = np.array([0.0 if isinstance(number, Node) else number for number in numbers], dtype=float)
        nodes = [number for number in numbers if isinstance(number, Node)]
        self._compiled = compiler(Program(nodes)) if nodes else None

    def at(self, parameters: Vector) -> Vector:
        values = self._known.copy()
        if self._compiled:
            try:
                values[self._symbolic] = self._compiled(np.zeros(0), parameters)
            except (ArithmeticError, ValueError) as error:
                raise ValueError(
                    f"A coefficient of a linear row has no value ({error}). Check the parameters and fixed variables."
                ) from error
        return values
