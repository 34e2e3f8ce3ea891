"""The promises of docs/architecture.md, for every method in the table, in both modes, through every interface."""

import functools
import math
import signal
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from dfo_core import Status
from dfo_core.methods.table import METHODS, SUMMARIES, Feature
from interfaces import INTERFACES, Task
from support import Recorded

ALL = ~Feature(0)
TAKES = {name: METHODS[name].takes if name in METHODS else ALL for name in SUMMARIES}
TAKES["dfn_con"] |= Feature.INTEGERS  # it hands them on to dfndfl_con


def methods_taking(feature):
    return pytest.mark.parametrize("method", [name for name, takes in TAKES.items() if feature in takes])


every_method = methods_taking(Feature(0))


@pytest.fixture(params=INTERFACES)
def interface(request):
    return INTERFACES[request.param]


@pytest.fixture(params=[False, True], ids=["default", "published"])
def solve(request, interface, method):
    return lambda task, **options: interface(
        task, method, **{"as_published": request.param, "max_evals": 200, **options}
    )


def bowl(x):
    """Its minimum in the box is 1, on the bound x[1] = -4."""
    return (x[0] - 1) ** 2 + abs(x[1] + 5) + (x[2] - 0.5) ** 2


def hardest_task(method, simulate=None):
    """With every feature that the method takes."""
    takes = TAKES[method]
    constrained = Feature.CONSTRAINTS in takes
    simulate = simulate or Recorded(lambda x: [bowl(x), x[1] ** 2 + x[2] ** 2 - 9][: 1 + constrained])
    linear = (([0, 1, 1], -2, np.inf),) if Feature.LINEAR_ROWS in takes else ()
    return Task(
        simulate, (9, -7, 0), constraints=int(constrained), integer=(Feature.INTEGERS in takes, 0, 0), linear=linear
    )


@every_method
@pytest.mark.parametrize("budget", [1, 2, 9, 150])
def test_points_are_legal_and_counted_and_the_best_is_returned(solve, method, budget):
    task = hardest_task(method)
    result = solve(task, max_evals=budget)
    points = task.simulate.points
    assert (points >= task.lower).all() and (points <= task.upper).all()
    assert not task.integer[0] or (points[:, 0] % 1 == 0).all()
    assert not task.linear or (points[:, 1] + points[:, 2] >= -2 - 1e-9).all()
    assert task.simulate.never_repeated and result.nfev == len(points) == len(result.history) <= budget
    assert result.status == Status.MAX_EVALS if budget < 10 else result.nit > 0

    def rank(x):
        f, *c = task.simulate.function(x)
        return max([1e-6, *c]), f

    assert tuple(result.x) == min(task.simulate.calls, key=rank)
    assert result.fun == bowl(result.x)


@every_method
def test_it_converges_silently(solve, capfd):
    result = solve(Task(bowl), max_evals=20_000, step_tol=1e-6)
    assert result.success and result.feasible
    assert result.fun == pytest.approx(1, abs=1e-3)
    assert capfd.readouterr() == ("", "")


@methods_taking(Feature.LINEAR_ROWS)
def test_linear_equalities_hold_at_every_point(solve):
    task = Task(Recorded(bowl), linear=(([1, 1, 1], 0.7, 0.7), ([1, -1, 0], -np.inf, 2)))
    result = solve(task, max_evals=600)
    points = task.simulate.points
    assert np.abs(points.sum(axis=1) - 0.7).max() < 1e-9 and (points[:, 0] - points[:, 1]).max() < 2 + 1e-9
    assert result.fun == pytest.approx(4.038, abs=1e-3)


@methods_taking(Feature.LINEAR_ROWS)
def test_inconsistent_rows_end_the_run_before_it_begins(solve):
    task = Task(Recorded(bowl), linear=(([1, 1, 0], 10, np.inf),))
    result = solve(task)
    assert (result.status, result.nfev, task.simulate.calls) == (Status.INFEASIBLE, 0, [])


@methods_taking(Feature.CONSTRAINTS)
def test_without_a_feasible_point_the_least_infeasible_is_no_success(solve):
    result = solve(Task(lambda x: [x[0], 1 + x @ x], constraints=1), max_evals=20_000, step_tol=1e-4)
    assert result.status == Status.NO_FEASIBLE_POINT and not result.success
    assert result.violation == pytest.approx(1, abs=1e-2)


@every_method
def test_an_unbounded_problem_says_so(solve):
    assert solve(Task(lambda x: x[0] ** 2 - x[2]), max_evals=3000).status == Status.UNBOUNDED


def fail_by_raising():
    raise ZeroDivisionError("no steady state")


@every_method
@pytest.mark.parametrize("fail", [fail_by_raising, lambda: math.nan, lambda: -math.inf, lambda: 1j])
def test_the_search_goes_on_after_failures_even_at_the_start(solve, fail):
    result = solve(Task(lambda x: fail() if x[0] > 1.8 else bowl(x)), max_evals=400)
    assert result.nfailed == np.isnan(result.history.fun).sum() > 0
    assert result.fun < 2
    assert ("ZeroDivisionError: no steady state" in result.first_failure) == (fail is fail_by_raising)


@every_method
def test_a_model_that_never_evaluates_raises_from_its_exception(solve):
    task = Task(Recorded(lambda x: fail_by_raising()))
    with pytest.raises(RuntimeError, match="no steady state") as caught:
        solve(task)
    assert isinstance(caught.value.__cause__, ZeroDivisionError) and 1 < len(task.simulate.calls) < 200
    task.simulate.calls.clear()
    with pytest.raises(ZeroDivisionError):
        solve(task, on_error="raise")
    assert len(task.simulate.calls) == 1


@every_method
def test_output_of_the_wrong_shape_raises_at_once(solve):
    task = Task(Recorded(lambda x: [1.0, 2.0, 3.0]))
    with pytest.raises(ValueError, match="returned"):
        solve(task)
    assert len(task.simulate.calls) == 1


@every_method
@pytest.mark.parametrize("swallowed", [False, True])
def test_ctrl_c_hands_back_the_best_point(solve, swallowed):
    def simulate(x):
        if len(task.simulate.calls) == 8:
            try:
                signal.raise_signal(signal.SIGINT)
            except KeyboardInterrupt:
                if not swallowed:
                    raise
            return math.nan
        return bowl(x)

    task, handler = Task(Recorded(simulate)), signal.getsignal(signal.SIGINT)
    result = solve(task)
    assert (result.status, result.nfev, len(task.simulate.calls)) == (Status.INTERRUPTED, 8, 8)
    assert tuple(result.x) == min(task.simulate.calls[:7], key=bowl)
    assert signal.getsignal(signal.SIGINT) is handler


@every_method
def test_the_same_seed_gives_the_same_points_in_threads_and_nested(solve, method):
    def points(_):
        task = hardest_task(method)
        solve(task, max_evals=60, seed=3)
        return task.simulate.calls

    expected, inner = points(0), []
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(points, range(2))) == [expected] * 2
    solve(Task(lambda x: inner.append(points(0)) or bowl(x)), max_evals=2)
    assert inner == [expected] * 2


@every_method
def test_a_search_that_meets_only_known_points_ends(solve):
    pinned = Task(Recorded(bowl), x0=(1e9, 1, 0), lower=(1e9, 1, 0), upper=(np.nextafter(1e9, 2e9), 1, 0))
    result = solve(pinned, step_tol=1e-300)
    assert result.success and result.nfev == len(pinned.simulate.calls) <= 2


@pytest.mark.parametrize(
    ("method", "feature"), [(name, feature) for name, takes in TAKES.items() for feature in ~takes]
)
def test_what_a_method_cannot_take_is_refused_with_one_that_can(interface, method, feature):
    features = {
        Feature.CONSTRAINTS: {"constraints": 1},
        Feature.INTEGERS: {"integer": (True, False, False)},
        Feature.LINEAR_ROWS: {"linear": (([1, 1, 0], 0, 1),)},
    }
    task = Task(Recorded(lambda x: [bowl(x), -1][: 1 + task.constraints]), **features[feature])
    attempt = functools.partial(interface, task, max_evals=3)
    with pytest.raises(ValueError, match=f"{method} cannot take") as caught:
        attempt(method)
    assert task.simulate.calls == []
    assert attempt(str(caught.value).split("Use ")[1].split(",")[0]).nfev == 3
