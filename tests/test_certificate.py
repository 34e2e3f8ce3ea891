"""Every success says which test it has passed, and every run says who asked for its evaluations."""

import io
import math

import numpy as np
import pytest

from dfo_core import Problem, Status, solve
from interfaces import INTERFACES, Task
from support import hs71, rosenbrock

through = pytest.mark.parametrize("through", INTERFACES.values(), ids=INTERFACES)


def bowl(x):
    return 2 + (x[0] - 1) ** 2 + 3 * (x[1] + 0.5) ** 2 + math.cosh(x[2] - 0.3)


def kinked(x):
    return 3 + abs(x[0] - 1) + 2 * abs(x[1] + 0.5 * x[0]) + (x[2] - 0.3) ** 2


def printed(x):
    return float(f"{bowl(x):.6g}")


@through
@pytest.mark.parametrize(("simulate", "kind"), [(bowl, "kkt"), (kinked, "subgradient"), (printed, "noise")])
def test_the_kind_of_certificate_follows_the_function(through, simulate, kind):
    log = io.StringIO()
    result = through(Task(simulate), "dfo", verbose=log)
    certificate = result.certificate
    assert result.success and result.fun == pytest.approx(3, abs=1e-3)
    assert certificate.kind == kind and 0 <= certificate.measure <= certificate.tolerance < 1e-2
    assert str(certificate) in log.getvalue() and "\n" not in str(certificate)
    assert sum(result.searches.values()) == result.nfev


def test_a_run_that_is_cut_short_has_none():
    result = solve(Problem(rosenbrock, [-1.2, 1]), max_evals=20)
    assert result.status == Status.MAX_EVALS and result.certificate is None


@pytest.mark.parametrize("options", [{"restarts": 3}, {"explore": True, "max_evals": 600}])
def test_the_best_of_several_searches_is_the_one_that_is_certified(options):
    result = solve(Problem(lambda x: np.sum((x**2 - 4) ** 2 + x), [2.5, 2.2], (-4, 4), scale=1), **options)
    gradient = 4 * result.x * (result.x**2 - 4) + 1
    assert result.success and result.certificate.kind == "kkt" and np.abs(gradient).max() < 1e-2


def test_a_random_simulator_gets_a_statistical_one():
    random = np.random.default_rng(0)
    problem = Problem(lambda x: bowl(x) + 0.05 * random.normal(), [2, 1, 0], (-4, 4))
    result = solve(problem, stochastic=True, max_evals=800)
    assert result.success and result.certificate.kind == "statistical" and bowl(result.x) < 3.05


def test_the_papers_search_runs_only_where_models_fail():
    smooth = solve(hs71(), "dfn_con")
    assert smooth.method == "dfn_con" and "dfn_con" not in smooth.searches and smooth.searches["trust region"] > 0
    edge = solve(Problem(lambda x: x[0] + 2 * x[1] if x @ x <= 1 else math.nan, [0.3, 0.2]), "dfn_con")
    assert edge.fun == pytest.approx(-math.sqrt(5), abs=1e-4)
    assert edge.certificate.kind == "poll" and edge.searches["dfn_con"] > 0


def test_as_published_is_the_papers_search_alone():
    result = solve(Problem(bowl, [2, 1, 0], (-4, 4)), "dfn_con", as_published=True)
    assert set(result.searches) - {"start"} == {"dfn_con"} and result.certificate.kind == "poll"


def test_a_certificate_says_how_the_integers_were_settled():
    result = solve(Problem(bowl, [3, 1, 0], (-4, 4), integer=[True, False, False]))
    assert result.fun == pytest.approx(3, abs=1e-6) and "no change of one" in result.certificate.integers


def test_a_steep_pull_against_a_bound_hides_no_other_variable():
    result = solve(Problem(lambda x: 1e9 * x[0] + 1 + 1e-3 * (x[1] - 5) ** 2, [1, 1], ([0, -9], [2, 9])))
    assert result.success and result.x == pytest.approx([0, 5], abs=1e-2)


def test_a_kink_that_no_axis_can_leave_is_no_kkt_point():
    """With so many variables, the test measures no cross terms."""
    result = solve(Problem(lambda x: 5 + 9 * abs(x[0] - x[1]) + np.sum((x - 2) ** 2), np.ones(32)), max_evals=6000)
    assert result.fun == pytest.approx(5, abs=1e-3)
