"""Problems and options: the forms that are accepted, and the errors for the rest."""

import math

import numpy as np
import pytest
from scipy.optimize import LinearConstraint

from dfo_core import Problem, Status, solve
from dfo_core.evaluation import cache
from dfo_core.options import Options
from support import Recorded, at_most, rosenbrock


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x0": [0, math.nan]}, r"start of x\[1\] is nan"),
        ({"x0": [[0, 1], [2, 3]]}, "Flatten"),
        ({"x0": ["a", "b"]}, "real numbers"),
        ({"bounds": ([0, 2], [1, 1])}, r"x\[1\] are crossed"),
        ({"bounds": (math.nan, 1)}, r"x\[0\] are crossed or undefined"),
        ({"bounds": ([0, 0, 0], 1)}, "Give 2 values"),
        ({"bounds": [(0, 1)] * 3}, "pair"),
        ({"bounds": (0.2, 0.8), "integer": [False, True]}, r"No integer .* x\[1\]"),
        ({"bounds": [(-5, 5), (-5, 5)]}, "one pair per entry"),
        ({"integer": [0, 2]}, "True or False per variable"),
        ({"constraint_bounds": ([1], [0])}, r"c\[0\] are crossed"),
        ({"linear": LinearConstraint([[1, 2, 3]], 0, 1)}, "3 columns"),
        ({"linear": LinearConstraint([[1, math.inf]], 0, 1)}, r"linear\[0\]"),
        ({"scale": [1, 0]}, "positive"),
    ],
)
def test_bad_problems(arguments, message):
    with pytest.raises(ValueError, match=message):
        Problem(rosenbrock, **{"x0": [0, 0], **arguments})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_eval": 1}, "Did you mean 'max_evals'"),
        ({"max_evals": 0}, "at least 1"),
        ({"max_evals": 2.5}, "whole number"),
        ({"max_evals": math.inf}, "whole number"),
        ({"as_published": "perhaps"}, "True or False"),
        ({"on_error": "ignore"}, "'continue' or 'raise'"),
        ({"executor": 4}, "Executor"),
        ({"method": "nelder-mead"}, "Unknown method.*dfn_con"),
        ({"max_variables": 1}, "2 variables to search.*max_variables"),
    ],
)
def test_bad_options_are_refused_before_any_evaluation(options, message):
    function = Recorded(rosenbrock)
    with pytest.raises(ValueError, match=message):
        solve(Problem(function, [0, 0]), **options)
    assert function.calls == []


def test_options_may_be_strings():
    options = Options.read(
        {"max_evals": "1e3", "as_published": "False", "step_tol": "1e-3", "verbose": "1", "seed": None}
    )
    assert options == Options(max_evals=1000, as_published=False, step_tol=1e-3, verbose=True)


@pytest.mark.parametrize(
    "evaluate",
    [
        lambda x: x @ x,
        lambda x: (x @ x, []),
        lambda x: [x @ x, None],
        lambda x: np.array([x @ x]),
        lambda x: [x @ x, -1.0],
    ],
)
def test_the_forms_of_an_unconstrained_value(evaluate):
    assert solve(Problem(evaluate, [1, 2])).fun == pytest.approx(0, abs=1e-10)


def test_a_constraint_without_bounds_is_never_dropped():
    with pytest.raises(ValueError, match="1 for c, but constraint_bounds has 0 rows"):
        solve(Problem(lambda x: (x @ x, x[0]), [1, 2]))


def test_the_number_of_pieces_must_not_change():
    with pytest.raises(ValueError, match="2 values for f after returning 1"):
        solve(Problem(lambda x: np.ones(1 + (x[0] != 1)), [1]))


def test_a_bare_nan_is_a_failure_whatever_was_due():
    result = solve(Problem(lambda x: math.nan if x[0] > 1 else (x**2, [-x[0]]), [1, 1], None, at_most(-0.5)))
    assert result.nfailed > 0 and result.fun == pytest.approx(0.25, abs=1e-5)


def test_user_code_may_change_its_argument_and_reuse_its_output():
    output = np.zeros(1)

    def evaluate(x):
        output[:] = -x[0]
        x -= 1
        return x @ x, output

    assert solve(Problem(evaluate, [5, 5], None, at_most(-2))).x == pytest.approx([2, 1], abs=1e-4)


def test_user_code_keeps_its_own_numpy_error_settings():
    with np.errstate(invalid="raise"):
        result = solve(Problem(lambda x: np.sqrt(x[0]), [1.0]), max_evals=30)
    assert "FloatingPointError" in result.first_failure


def test_fixed_variables_and_formal_infinities():
    function = Recorded(lambda x: (x[0] - 3) ** 2 + x[1])
    result = solve(Problem(function, [0, 0], ([-1e20, 7], [None, 7])))
    assert result.x == pytest.approx([3, 7]) and set(function.points[:, 1]) == {7}


def test_the_callback_and_the_target_stop_a_run():
    seen = []
    result = solve(Problem(rosenbrock, [0, 0]), callback=lambda progress: seen.append(progress) or progress.nit == 3)
    assert (result.status, [progress.nit for progress in seen]) == (Status.STOPPED_BY_CALLBACK, [1, 2, 3])
    result = solve(Problem(rosenbrock, [0, 0]), target=0.1)
    assert result.status == Status.TARGET_REACHED and result.history.fun[:-1].min() > 0.1 >= result.fun


def test_a_full_cache_forgets_values_but_never_pays_twice(monkeypatch):
    monkeypatch.setattr(cache, "CAPACITY", 80)
    function = Recorded(lambda x: np.abs(x - 0.3).sum())
    result = solve(Problem(function, [1, 2, 3]), "cs_dfn", as_published=True)
    assert function.never_repeated and result.fun < 1e-9
