"""The problems of Table 1 in Liuzzi, Lucidi and Sciandrone (2006). Those that CUTEst lacks are restated here."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.optimize import LinearConstraint

from dfo_core import Problem
from problems.cases import minimax, smooth

_IN_CUTEST = {
    "crescent": "KIWCRESC",
    "polak 1": "POLAK1",
    "lq": "MAKELA1",
    "mifflin 1": "MIFFLIN1",
    "mifflin 2": "MIFFLIN2",
    "charconn 1": "CHACONN1",
    "charconn 2": "CHACONN2",
    "demy-malo": "DEMYMALO",
    "ql": "MAKELA2",
    "hald-mad. 1": "MINMAXRB",
    "rosen": "ROSENMMX",
    "hald-mad. 2": "HALDMADS",
    "polak 2": "POLAK2",
    "maxq": "MAKELA3",
    "maxl": "MAKELA4",
    "goffin": "GOFFIN",
    "polak 6.1": "CB2",
    "polak 6.9": "SPIRAL",
}


def problems() -> dict[str, Problem]:
    cases = {name: minimax(source) for name, source in _IN_CUTEST.items()}
    table = {name: Problem(case.evaluate, case.x0) for name, case in cases.items()}
    for number, n, group in ((2, 20, 1), (14, 100, 1), (15, 200, 1), (16, 100, 2), (17, 200, 4)):
        table[f"polak 6.{number}"] = _sums_of_squares(n, group)
    for number, points in enumerate((25, 51, 101)):
        table[f"polak 6.{3 + number}"] = _fit(_root_error, np.linspace(0.25, 1, points), 4)
        table[f"polak 6.{6 + number}"] = _fit(_sine_error, np.linspace(0, 1, points), 3)
    for number, points in enumerate((25, 51, 101, 501), 10):
        table[f"polak 6.{number}"] = _one_variable(np.linspace(0, 1, points))
    return table | {
        "mad 1": Problem(_madsen, [1, 2], linear=LinearConstraint([1, 1], 0.5)),
        "mad 2": Problem(_madsen, [-2, -1], linear=LinearConstraint([-3, -1], 2.5)),
        "mad 4": Problem(_madsen_4, [-1, 0.01], linear=LinearConstraint([[0.05, -1], [0, 1]], [-0.5, 0.01])),
        "wong 2": _wong_2(),
    }


def _sums_of_squares(n: int, group: int) -> Problem:
    start = np.arange(1, n + 1) * 2 / n
    return Problem(lambda x: (x**2).reshape(-1, group).sum(axis=1), np.where(start <= 1, start, -start))


def _root_error(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.sqrt(y) - x[3] + np.polyval(x[:3], y) ** 2


def _sine_error(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.sin(y) - np.polyval(x[::-1], y)


def _fit(error: Callable[[np.ndarray, np.ndarray], np.ndarray], grid: np.ndarray, n: int) -> Problem:
    return Problem(lambda x: np.outer([1, -1], error(x, grid)).ravel(), np.ones(n))


def _one_variable(y: np.ndarray) -> Problem:
    return Problem(lambda x: (2 * y**2 - 1) * x + y * (1 - y) * (1 - x), [5])


def _madsen(x: np.ndarray) -> np.ndarray:
    return np.array([x @ x + x[0] * x[1] - 1, np.sin(x[0]), -np.cos(x[1])])


def _madsen_4(x: np.ndarray) -> np.ndarray:
    return np.array([-np.exp(x[0] - x[1]), np.sinh(x[0] - 1) - 1, -np.log(x[1]) - 1])


def _wong_2() -> Problem:
    """HS113, whose three linear rows stay rows and whose five others, times ten, are added to the objective."""
    case = smooth("HS113")
    at_zero = case.truth(np.zeros(10))[1]
    slopes, behind = (np.array([case.truth(sign * axis)[1] - at_zero for axis in np.eye(10)]).T for sign in (1, -1))
    linear = np.isclose(slopes, -behind).all(axis=1)

    def pieces(x: np.ndarray) -> np.ndarray:
        f, c = case.truth(x)
        return f - 10 * np.append(0, c[~linear])

    return Problem(pieces, case.x0, linear=LinearConstraint(slopes[linear], -at_zero[linear]))
