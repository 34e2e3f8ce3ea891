"""max and min for Pyomo expressions, which Python's built-in functions cannot take."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from pyomo.core.base.indexed_component import IndexedComponent
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from pyomo.core.expr.numvalue import NumericValue


def maximum(*expressions: Any) -> Any:
    """The largest of the expressions, or of one iterable or indexed component. The solver sees each as a piece."""
    return MaxExpression(_at_least_one(expressions, "maximum"))


def minimum(*expressions: Any) -> Any:
    """The smallest of the expressions, or of one iterable or indexed component. The solver sees each as a piece."""
    return MinExpression(_at_least_one(expressions, "minimum"))


def flattened(arguments: Iterable[Any]) -> list[Any]:
    """Scalars stay; an indexed component, a dict or any other iterable gives its members."""
    members: list[Any] = []
    for argument in arguments:
        if isinstance(argument, dict) or (isinstance(argument, IndexedComponent) and argument.is_indexed()):
            members += flattened(argument.values())
        elif isinstance(argument, NumericValue | str) or not isinstance(argument, Iterable):
            members.append(argument)
        else:
            members += flattened(argument)
    return members


def _at_least_one(expressions: tuple[Any, ...], name: str) -> tuple[Any, ...]:
    members = tuple(flattened(expressions))
    if not members:
        raise ValueError(f"{name} was given nothing to compare. Give at least one expression.")
    return members
