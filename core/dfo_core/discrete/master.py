"""The mixed-integer linear programme of the outer approximation, solved by HiGHS.

Its variables are all of the surrogate problem's, and one for each *part*: the nonlinear terms of one function that
share variables, or one output of a black box. The linear rows, big-M and hull rows among them, stand as they are.
Tangents bound each part from one side, which is far tighter than one tangent for a whole sum.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import scipy

from dfo_core import highs
from dfo_core.arrays import Mask, Vector
from dfo_core.lifted.functions import Functions
from dfo_core.lifted.linearisation import Limits
from dfo_core.lifted.sqp import Sqp
from dfo_core.sqp.matrices import Matrices
from dfo_core.surrogate.fit import Fits

_FLAT = 1e-5  # a curvature below this share of a part's largest, or of its gradient, is the differences' error
_LARGEST_TESTED = 200  # variables of a part whose convexity is tested
_SLACK_PRICE = 10.0  # of breaking a tangent that may cut off good points, in scales of its multiplier
_NEGLIGIBLE = 1e-9  # a smaller gradient of a tangent, beside its largest, would only disturb HiGHS
_FAR = 1e4  # in scales: the box that keeps a master bounded while it has few tangents
_GAP = 1e-7


class MasterSolution(NamedTuple):
    v: Vector
    bound: float


class Master:
    """`is_convex` holds while every tangent that the optimum needs lies on the side where it cuts off nothing."""

    def __init__(self, functions: Functions, fitted: Fits, limits: Limits, integer: Mask) -> None:
        self._functions, self._fitted, self._limits, self._integer = functions, fitted, limits, integer
        layout, sparse = functions.layout, scipy.sparse
        self._size = layout.size
        self._owner, self._members = _parts(functions)
        parts = len(self._owner)
        of_parts = sparse.csr_array(
            (np.ones(parts), (self._owner, np.arange(parts))), (len(functions.constants), parts)
        )
        self._all = sparse.hstack((functions.linear, of_parts), format="csr")
        owners = sparse.eye_array(self._size + parts, format="csr")[layout.owners]
        below = np.where(layout.is_kink[layout.owners], -np.inf, 0.0)
        constants = functions.constants[1:]
        self._cuts: list[tuple[dict[int, float], float]] = []  # the entries of each, and its lower side
        self._model = (
            sparse.vstack((self._all[1 : 1 + layout.m], self._all[layout.pieces] - owners)),
            np.concatenate((functions.row_lower, below)) - constants,
            np.concatenate((functions.row_upper, np.zeros(len(below)))) - constants,
        )
        self._extra: list[tuple[float, float, bool]] = []  # cost, upper bound and integrality of further columns
        self._centre, self._reach = np.zeros(self._size), np.full(self._size, np.inf)
        self._outputs = np.array([k for site in layout.lifted.sites for k in site.outputs], dtype=int)
        self.is_linear = not (parts or len(self._outputs) or layout.is_kink.any())
        self.is_convex = self.is_reliable = True

    @property
    def _columns(self) -> int:
        return self._size + len(self._owner) + len(self._extra)

    def nearest(self, v: Vector, scales: Vector) -> Vector | None:
        """In the sum of the distances, and within the linear rows of the model's own variables alone."""
        functions, sparse, size = self._functions, scipy.sparse, self._size
        hard, identity = np.flatnonzero(functions.layout.is_hard), sparse.eye_array(size)
        rows = sparse.block_array([[functions.linear[1 + hard], None], [identity, identity], [-identity, identity]])
        constants = functions.constants[1 + hard]
        lower = np.concatenate((functions.row_lower[hard] - constants, v, -v))
        upper = np.concatenate((functions.row_upper[hard] - constants, np.full(2 * size, np.inf)))
        bounds = np.append(self._limits.lower, np.zeros(size)), np.append(self._limits.upper, np.full(size, np.inf))
        found = highs.solve(
            np.append(np.zeros(size), 1 / scales), (rows, lower, upper), bounds, np.pad(self._integer, (0, size))
        )
        return None if found.x is None else self._rounded(found.x)

    def propose(self) -> MasterSolution | None:
        """None where no values are left."""
        found = self._solve(boxed=False)
        if found.x is None and not found.infeasible:
            found = self._solve(boxed=True)._replace(bound=-math.inf)
        self.is_reliable &= found.optimal or found.infeasible
        return (
            None
            if found.x is None
            else MasterSolution(self._rounded(found.x), found.bound + self._functions.constants[0])
        )

    def exclude(self, v: Vector) -> None:
        """At least one integer must differ from its value in `v`. One between its bounds needs two binaries."""
        lower, upper = np.maximum(self._limits.lower, v - _FAR), np.minimum(self._limits.upper, v + _FAR)
        differences: dict[int, float] = {}
        least = 1.0
        for k in np.flatnonzero(self._integer).tolist():
            value = round(v[k])
            if value in (lower[k], upper[k]):
                differences[k] = 1.0 if value == lower[k] else -1.0
                least += differences[k] * value
                continue
            above, below = self._new_column(0.0, 1.0, True), self._new_column(0.0, 1.0, True)
            self._add_row({k: 1.0, above: lower[k] - value - 1}, lower[k])
            self._add_row({k: -1.0, below: value - 1 - upper[k]}, -upper[k])
            differences[above] = differences[below] = 1.0
        self._add_row(differences, least)

    def add_tangents(self, sqp: Sqp) -> None:
        linearisation, layout, size = sqp.linearisation, self._functions.layout, self._size
        v, scales, expansion = sqp.state.v, linearisation.scales, linearisation.expansion
        self._centre, self._reach = v, _FAR * scales
        adjoints = linearisation.adjoints(sqp.pulls)
        pulls = np.append(linearisation.function_weights(sqp.pulls, adjoints)[self._owner], adjoints[self._outputs])
        self.is_convex &= not linearisation.pinned.any()
        values = np.append(self._members @ expansion.values, v[self._outputs])
        differences, sparse = layout.differences, Matrices(dense=False)
        of_elements = sparse.of_entries(
            expansion.gradients, differences.element, differences.variable, differences.shape
        )
        of_outputs = sparse.of_entries(*self._fitted.jacobian(v), (size, size))[self._outputs]
        gradients = scipy.sparse.vstack((self._members @ of_elements, of_outputs), "csr")
        columns = np.append(size + np.arange(len(self._owner)), self._outputs)
        entries = self._members[:, layout.differences.entry_element].tocsr()
        for part, column in enumerate(columns.tolist()):
            span = slice(*gradients.indptr[part : part + 2])
            variables, gradient = gradients.indices[span], gradients.data[span]
            if not np.isfinite(gradient).all():
                continue
            if part < len(self._owner):
                own = slice(*entries.indptr[part : part + 2])
                chosen = entries.indices[own]
                curvature = entries.data[own] * expansion.curvatures[chosen]
                hessian = curvature, differences.entry_row[chosen], differences.entry_column[chosen]
            else:
                hessian = self._fitted.hessian(np.arange(size) == column)
            safe = _safe_sides(hessian, scales, np.abs(gradient * scales[variables]).max(initial=0.0))
            self._add_tangent(column, variables, gradient, values[part] - gradient @ v[variables], safe, pulls[part])

    def _add_tangent(
        self, column: int, variables: Any, gradient: Vector, offset: float, safe: list[int], pull: float
    ) -> None:
        """The side 1 holds the part above its tangent. An unsafe side is added where it is needed, at a price."""
        needed = [int(np.sign(pull))] if pull else []
        kept = np.abs(gradient) > _NEGLIGIBLE * np.abs(gradient).max(initial=0.0)
        offset += gradient[~kept] @ self._centre[variables[~kept]]
        # A flat part may bend further off, and then tangents on both sides would contradict each other.
        for side in needed if len(safe) == 2 else {*safe, *needed}:
            row = dict(zip(variables[kept].tolist(), (-side * gradient[kept]).tolist(), strict=True)) | {column: side}
            if side not in safe:
                self.is_convex = False
                row[self._new_column(_SLACK_PRICE * abs(pull), math.inf, False)] = 1.0
            self._add_row(row, side * offset)

    def _new_column(self, cost: float, upper: float, whole: bool) -> int:
        self._extra.append((cost, upper, whole))
        return self._columns - 1

    def _add_row(self, entries: dict[int, float], lower: float) -> None:
        self._cuts.append((entries, lower))

    def _solve(self, boxed: bool) -> highs.Found:
        columns, free = self._columns, np.full(len(self._owner), np.inf)
        costs, tops, whole = np.array(self._extra).reshape(-1, 3).T
        cost = np.append(self._all[:1].toarray(), costs)
        lower = np.concatenate((self._limits.lower, -free, np.zeros(len(tops))))
        upper = np.concatenate((self._limits.upper, free, tops))
        if boxed:
            reach = np.minimum(self._reach, _FAR * np.maximum(np.abs(self._centre), 1.0))
            centre, reach = np.pad(self._centre, (0, len(free))), np.append(reach, np.full(len(free), _FAR**2))
            lower[: len(centre)] = np.maximum(lower[: len(centre)], centre - reach)
            upper[: len(centre)] = np.minimum(upper[: len(centre)], centre + reach)
        model, below, above = self._model
        model = scipy.sparse.csr_array(model, copy=True)
        model.resize(model.shape[0], columns)
        starts = np.cumsum([0, *(len(entries) for entries, _ in self._cuts)])
        data = [value for entries, _ in self._cuts for value in entries.values()]
        places = np.array([column for entries, _ in self._cuts for column in entries], dtype=int)
        cuts = scipy.sparse.csr_array((data, places, starts), (len(self._cuts), columns), dtype=float)
        rows = (
            scipy.sparse.vstack((model, cuts)),
            np.append(below, [least for _, least in self._cuts]),
            np.append(above, np.full(len(self._cuts), np.inf)),
        )
        return highs.solve(
            cost, rows, (lower, upper), np.concatenate((self._integer, np.zeros(len(free)), whole)), mip_rel_gap=_GAP
        )

    def _rounded(self, x: Vector) -> Vector:
        return np.where(self._integer, np.round(x[: self._size]), x[: self._size])


def _parts(functions: Functions) -> tuple[Any, Any]:
    """The function of each part, and the weights of its elements. A convex sum has convex parts."""
    weights, supports = functions.weights.tocoo(), functions.layout.supports
    nodes: dict[tuple[int, int], int] = {}
    terms, variables = [], []
    for term, (function, element) in enumerate(zip(weights.row.tolist(), weights.col.tolist(), strict=True)):
        for variable in supports[element]:
            terms.append(term)
            variables.append(weights.nnz + nodes.setdefault((function, variable), len(nodes)))
    size = weights.nnz + len(nodes)
    graph = scipy.sparse.csr_array((np.ones(len(terms)), (terms, variables)), (size, size))
    count, labels = scipy.sparse.csgraph.connected_components(graph, directed=False) if size else (0, np.zeros(0, int))
    owner = np.zeros(count, int)
    owner[labels[: weights.nnz]] = weights.row
    return owner, scipy.sparse.csr_array((weights.data, (labels[: weights.nnz], weights.col)), (count, len(supports)))


def _safe_sides(hessian: tuple[Vector, Any, Any], scales: Vector, gradient: float) -> list[int]:
    """1 if the part is convex here, and -1 if it is concave; both if it is flat."""
    entries, rows, columns = (each[hessian[0] != 0] for each in hessian)
    variables, places = np.unique(np.concatenate((rows, columns)), return_inverse=True)
    if len(variables) > _LARGEST_TESTED:
        return []
    matrix = np.zeros((len(variables), len(variables)))
    np.add.at(matrix, tuple(places.reshape(2, -1)), entries * scales[rows] * scales[columns])
    values = np.linalg.eigvalsh(matrix)
    noise = _FLAT * max(np.abs(values).max(initial=0.0), gradient)
    return [side for side in (1, -1) if (side * values > -noise).all()]
