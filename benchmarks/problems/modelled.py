"""Modelled problems: cheap formulas around dear black boxes.

Each is written once, against `lib` (math, pyomo.environ or casadi) and `call`, which runs a black box.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from problems import cutest

INF = math.inf
_MOST_INPUTS = 6  # of a row that is turned into a black box


@dataclass(frozen=True)
class Model:
    """min f subject to c_lower <= c <= c_upper, bounds and integrality."""

    name: str
    formulas: Callable  # (x, lib, call) -> (f, [c, ...]), where call(name of a box, arguments) is a list
    boxes: dict[str, tuple[Callable, int]]  # a function of (arguments, lib), and the number of its outputs
    x0: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    c_lower: np.ndarray
    c_upper: np.ndarray
    integer: np.ndarray
    residuals: Callable | None = None  # (x, call) of a least-squares fit, for the peer that needs them

    def written_out(self, x: list, lib: object = math) -> tuple:
        """With formulas in place of the black boxes, for the judge alone."""
        return self.formulas(x, lib, lambda name, arguments: self.boxes[name][0](list(arguments), lib))


def _model(name: str, formulas: Callable, boxes: dict, variables: list, rows: list, integers: int = 0) -> Model:
    """`variables` holds (start, lower, upper) and `rows` (lower, upper). The integers come last."""
    x0, lower, upper = np.array(variables, float).T
    c_lower, c_upper = np.array(rows, float).reshape(-1, 2).T
    return Model(name, formulas, boxes, x0, lower, upper, c_lower, c_upper, np.arange(len(x0)) >= len(x0) - integers)


def fit(name: str) -> Model:
    """A CUTEst data fit as a sum of squares, with all predictions from one black box."""
    p = cutest.load(name)
    data = np.linspace(1, 2, len(p.c_lower)).tolist()

    def simulate(x: list, lib: object) -> list:
        return [c - level + d for c, level, d in zip(p.formulas(x, lib)[1], p.c_lower.tolist(), data, strict=True)]

    def residuals(x: list, call: Callable) -> list:
        return [y - d for y, d in zip(call("simulate", x), data, strict=True)]

    def formulas(x: list, lib: object, call: Callable) -> tuple:
        return sum(r**2 for r in residuals(x, call)), []

    variables = list(zip(p.x0, p.lower, p.upper, strict=True))
    return replace(_model(name, formulas, {"simulate": (simulate, len(data))}, variables, []), residuals=residuals)


def boxed(name: str) -> Model:
    """A CUTEst problem in which the nonlinear parts of two rows are black boxes."""
    p = cutest.load(name)
    x = ca.SX.sym("x", len(p.x0))
    rows = [ca.SX(row) for row in p.formulas(ca.vertsplit(x), ca)[1]]
    curved = [np.flatnonzero(ca.which_depends(row, x, 2, False)).tolist() for row in rows]
    eligible = [k for k, columns in enumerate(curved) if 0 < len(columns) <= _MOST_INPUTS]
    boxes, linear = {}, {}
    for k in {eligible[len(eligible) // 4], eligible[3 * len(eligible) // 4]}:
        others = [j for j in range(len(p.x0)) if j not in curved[k]]
        slopes = ca.Function("slopes", [x], [ca.gradient(rows[k], x)])(p.x0 + 0.1).nonzeros()
        linear[k] = [(j, slopes[j]) for j in others if slopes[j]]
        part = ca.Function("part", [x[curved[k]]], [ca.substitute(rows[k], x[others], ca.SX.zeros(len(others)))])
        boxes[f"row{k}"] = lambda v, lib, part=part: [part(ca.vertcat(*v)) if lib is ca else float(part(v))], 1

    def formulas(x: list, lib: object, call: Callable) -> tuple:
        f, c = p.formulas(x, lib)
        for k, terms in linear.items():
            c[k] = call(f"row{k}", [x[j] for j in curved[k]])[0] + sum(slope * x[j] for j, slope in terms)
        return f, c

    return Model(name, formulas, boxes, p.x0, p.lower, p.upper, p.c_lower, p.c_upper, np.zeros(len(p.x0), bool))


def batch_reactor(steps: int) -> Model:
    """A -> B -> C by backward Euler, with one temperature for each step. Every step calls the same rate law."""

    def rates(v: list, lib: object) -> list:
        t, a, b = v
        return [4000 * lib.exp(-2500 / t) * a**2, 620_000 * lib.exp(-5000 / t) * b]

    def formulas(x: list, lib: object, call: Callable) -> tuple:
        rows, before = [], (1.0, 0.0)
        for k in range(steps):
            _, a, b = now = x[3 * k : 3 * k + 3]
            first, second = call("rates", now)
            rows += [(a - before[0]) * steps + first, (b - before[1]) * steps - first + second]
            before = a, b
        return -10 * before[1], rows

    variables = [(340, 298, 398), (0.5, 1e-6, 1), (0.3, 0, 1)] * steps
    return _model(f"batch-{steps}", formulas, {"rates": (rates, 2)}, variables, [(0, 0)] * 2 * steps)


def commitment(plants: int, periods: int, seed: int) -> Model:
    """Plants with opaque fuel curves meet a demand under ramp limits. Each may be left unbuilt."""
    random = np.random.default_rng(seed)
    shapes, prices = random.uniform(0.5, 2, (plants, 3)).tolist(), random.uniform(1, 6, plants).tolist()
    demand = (0.35 * plants * (1.5 + np.sin(np.arange(periods)))).tolist()

    def curve(a: float, b: float, c: float) -> tuple[Callable, int]:
        return lambda v, lib: [a * v[0] + b * (lib.exp(0.6 * c * v[0]) - 1 - 0.6 * c * v[0])], 1

    def formulas(x: list, lib: object, call: Callable) -> tuple:
        loads, built = [x[k * periods : (k + 1) * periods] for k in range(plants)], x[plants * periods :]
        fuel = sum(call(f"fuel{k}", [load])[0] for k in range(plants) for load in loads[k])
        rows = [sum(plant[t] for plant in loads) - demand[t] for t in range(periods)]
        rows += [plant[t + 1] - plant[t] for plant in loads for t in range(periods - 1)]
        rows += [load - 2 * on for plant, on in zip(loads, built, strict=True) for load in plant]
        return fuel + sum(price * on for price, on in zip(prices, built, strict=True)), rows

    rows = [(0, 0)] * periods + [(-0.5, 0.5)] * plants * (periods - 1) + [(-INF, 0)] * plants * periods
    variables = [(0.5, 0, 2)] * plants * periods + [(1, 0, 1)] * plants
    boxes = {f"fuel{k}": curve(*shape) for k, shape in enumerate(shapes)}
    return _model(f"commitment-{plants}x{periods}", formulas, boxes, variables, rows, plants)


# The solve of formulas around fits was designed on other problems. Some of these served as checks along the way.
_FITS = (
    "BENNETT5 BOXBOD DANWOOD HAHN1 LANCZOS1 LANCZOS2 MGH09 MGH10 MISRA1C MISRA1D NELSON BEALENE PALMER1BNE PALMER2ANE "
    "PALMER4ANE PALMER5BNE PALMER6ANE PALMER8ANE EXP2NE PALMER3ENE PALMER4BNE DEVGLA1NE HATFLDDNE YFITNE "
    "DEVGLA2NE HIMMELBFNE KOEBHELBNE VIBRBEAMNE"
)
_BOXED = (
    "BT11 DTOC4 DTOC5 DTOC1NA HS93 HS100 HS104 HS106 HS108 HS109 HS111 HS113 HS117 LUKVLE1 LUKVLE3 LUKVLE6 LUKVLI9 "
    "READING3 TRAINF TWOBARS ZAMB2m8 CAMSHAPE"
)

SUITES: dict[str, Callable[[], list[Model]]] = {
    "fits": lambda: [fit(name) for name in _FITS.split()],
    "hybrid": lambda: [
        *(boxed(name) for name in _BOXED.split()),
        batch_reactor(30),
        commitment(5, 4, seed=2),
        commitment(8, 2, seed=3),
    ],
}
