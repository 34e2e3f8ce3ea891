"""The test under `stochastic=True`, where only means have a meaning."""

from __future__ import annotations

from dfo_core.optimality.certificate import Certificate, Proof


def statistical_test(f: float, change: float, expected: float, tolerance: float) -> Proof | None:
    """The second half of the search must have changed next to nothing, and the regression must expect no more.

    `change` is that of the answer's mean, beyond what chance explains. `expected` is the expected improvement of the
    answer's best rival.
    """
    measure = max(change, expected, 0.0)
    return Proof(Certificate("statistical", measure, tolerance), f, 1e-12 * abs(f)) if measure <= tolerance else None
