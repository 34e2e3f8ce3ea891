"""The answer does not depend on how a convex model is scaled, ordered or started."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import LinearConstraint, minimize

from dfo_core import Problem, solve
from support import at_most, solve_pyomo


class Convex:
    """A random bowl on x >= 0, within a ball and a half-space and on a plane. Some of them are active."""

    def __init__(self, seed):
        self.random = random = np.random.default_rng(seed)
        self.n = n = int(random.integers(3, 7))
        self.mix, self.goal = np.eye(n) + 0.4 * random.normal(size=(n, n)), random.uniform(-1, 3, n)
        self.side, self.plane = random.normal(size=n), random.uniform(0.5, 1.5, n)
        sides = {"type": "ineq", "fun": lambda x: -self.c(x)[:2]}, {"type": "eq", "fun": lambda x: self.c(x)[2]}
        self.optimum = minimize(self.f, np.ones(n), bounds=[(0, None)] * n, constraints=sides, tol=1e-13)

    def f(self, x):
        return 1 + sum(residual**2 for residual in self.mix @ (x - self.goal))

    def c(self, x):
        return np.array([sum(x**2) - 2 * self.n, sum(self.side * (x - 1)) - 0.3, sum(self.plane * (x - 1))])

    def solve(self, start, sizes=1.0, weights=1.0, order=slice(None)):
        """The solver's variables are (x · sizes)[order]."""
        back = np.argsort(np.arange(self.n)[order])

        def evaluate(y):
            return self.f(y[back] / sizes), weights * self.c(y[back] / sizes)

        result = solve(Problem(evaluate, (start * sizes)[order], (0, np.inf), ([-np.inf, -np.inf, 0], [0, 0, 0])))
        assert result.success and result.fun == pytest.approx(self.optimum.fun, rel=1e-4)
        return result.x[back] / sizes


@pytest.fixture(params=range(8))
def model(request):
    return Convex(request.param)


def test_rescaled_and_permuted_variables(model):
    random, n = model.random, model.n
    model.solve(random.uniform(0.5, 2, n), 10 ** random.uniform(-7, 7, n), order=random.permutation(n))


def test_rescaled_rows(model):
    model.solve(model.random.uniform(0.5, 2, model.n), weights=10 ** model.random.uniform(-1, 6, 3))


def test_starts_at_and_next_to_an_earlier_answer(model):
    answer = model.solve(np.ones(model.n))
    for start in (answer, answer + 1e-7, answer * (1 + 1e-3 * model.random.normal(size=model.n))):
        model.solve(start)


@pytest.mark.parametrize("residue", [1e-16, 1e-7])
def test_a_start_that_is_what_an_earlier_solve_left_of_zero(model, residue):
    model.solve(np.full(model.n, residue))


@pytest.mark.parametrize("structure", [True, False])
def test_structure_on_or_off(model, structure):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(model.n), bounds=(0, None), initialize=1e-7)
    x = np.array(list(m.x.values()), dtype=object)
    ball, side, plane = model.c(x)
    m.f, m.rows = pyo.Objective(expr=model.f(x)), pyo.ConstraintList()
    for row in (ball <= 0, side <= 0, plane == 0):
        m.rows.add(row)
    pyo.assert_optimal_termination(solve_pyomo(m, "dfo", structure=structure))
    assert pyo.value(m.f) == pytest.approx(model.optimum.fun, rel=1e-4)


def test_a_start_that_meets_its_equalities_up_to_rounding():
    def evaluate(x):
        return (x - 1) @ (x - 1), np.sinh(x[1:] + 0.1 + 0.2) - np.sinh(x[:-1] + 0.3)

    assert solve(Problem(evaluate, np.zeros(4), None, (np.zeros(3), np.zeros(3)))).fun < 1e-8


@pytest.mark.parametrize("lower", [0, 1e-12])
def test_a_rate_that_lies_just_off_its_bound(lower):
    times = np.logspace(7, 10, 20)

    def misfit(x):
        return 1 + 1e6 * np.sum((x[1] * np.exp(-x[0] * times) - 2 * np.exp(-5e-10 * times)) ** 2)

    result = solve(Problem(misfit, [1e-3, 1], ([lower, 0], [1, 10])))
    assert result.success and result.x == pytest.approx([5e-10, 2], rel=1e-4)


def test_a_tiny_start_is_believed_where_the_outputs_confirm_it():
    result = solve(Problem(lambda x: (-x[0] / (x[0] + 2e-8), [x[0] / (x[0] + 1e-8)]), [1e-8], (0, 1), at_most(0.75)))
    assert result.success and result.fun == pytest.approx(-0.6, abs=1e-5) and result.nfev < 60


@pytest.mark.parametrize("seed", [17, 31, 43, 54])
def test_rescaled_variables_in_rescaled_linear_rows(seed):
    model = Convex(seed)
    sizes, weights = 10 ** model.random.uniform(-6, 6, model.n), 10 ** model.random.uniform(-8, 8, 2)
    rows, limits = np.array([model.side, model.plane]), np.array([model.side.sum() + 0.3, model.plane.sum()])
    linear = LinearConstraint(weights[:, None] * rows / sizes, weights * [-np.inf, limits[1]], weights * limits)
    start = model.random.uniform(0.5, 2, model.n) * sizes
    result = solve(
        Problem(lambda y: (model.f(y / sizes), model.c(y / sizes)[:1]), start, (0, np.inf), at_most(0), linear=linear)
    )
    assert result.success and result.fun == pytest.approx(model.optimum.fun, rel=1e-4)
