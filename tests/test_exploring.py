"""The two options that spend the whole budget: explore and stochastic."""

import itertools
import math
from unittest import mock

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import LinearConstraint, approx_fprime

import casadi_dfo
import pyomo_dfo
from dfo_core import Problem, solve
from dfo_core.evaluation.runners import Here
from dfo_core.surrogate.process import Data, Process
from interfaces import INTERFACES, Task
from support import Recorded, at_most

BOTH = ("explore", "stochastic")


def bowl(x):
    return float(((x - 1) ** 2).sum())


def two_wells(x):
    """The well at the start is 1 deep, and the other one 0."""
    return min(((x + 2) ** 2).sum() + 1, 2 * ((x - [3, 2]) ** 2).sum())


def noisy(function, deviation=0.1, seed=0):
    random = np.random.default_rng(seed)
    return lambda x: function(x) + deviation * random.normal(size=np.shape(function(x)))


class TestExplore:
    def test_it_finds_the_lowest_of_a_thousand_minima_and_finishes_it(self):
        rippled = Recorded(lambda x: bowl(x) + 3 * (1 - np.cos(2 * np.pi * (x - 1))).sum())
        result = solve(Problem(rippled, [-4, 4, -3], (-5, 5)), explore=True, max_evals=600)
        assert result.success and result.fun < 1e-8 and result.nfev == 600 and rippled.never_repeated

    @pytest.mark.parametrize("interface", INTERFACES)
    def test_it_leaves_the_first_basin_within_a_constraint(self, interface):
        task = Task(lambda x: [two_wells(x), x[1] - 1.5], (-3, -3), (-5, -5), (5, 5), 1, (True, False))
        result = INTERFACES[interface](task, "dfo", explore=True, max_evals=300)
        assert result.success and result.x == pytest.approx([3, 1.5], abs=1e-4)

    def test_an_unfinished_answer_is_no_success(self):
        assert solve(Problem(bowl, np.zeros(4), (-5, 5)), explore=True, max_evals=12).status == "max_evals"

    def test_a_lattice_that_is_used_up_ends_the_run(self):
        table = np.random.default_rng(0).random((4, 4))
        result = solve(Problem(lambda x: table[int(x[0]), int(x[1])], [0, 0], (0, 3), categorical=True), explore=True)
        assert result.success and result.fun == table.min() and result.nfev == 16

    def test_it_is_silent_and_leaves_no_trace(self, tmp_path, monkeypatch, capfd):
        monkeypatch.chdir(tmp_path)
        state = np.random.get_state()
        runs = [solve(Problem(two_wells, [-3, -3], integer=[1, 0]), explore=True, max_evals=100) for _ in range(2)]
        assert runs[0].history.fun.tolist() == runs[1].history.fun.tolist()
        assert np.array_equal(np.random.get_state()[1], state[1]) and np.random.get_state()[2] == state[2]
        assert capfd.readouterr() == ("", "") and not list(tmp_path.iterdir())


class TestStochastic:
    def test_more_draws_keep_helping(self):
        def missed(budget, seed):
            problem = Problem(noisy(bowl, 0.5, seed), np.zeros(3), (-3, 3))
            return bowl(solve(problem, stochastic=True, max_evals=budget).x)

        assert missed(2000, seed=0) < min(1e-3, np.mean([missed(30, seed) for seed in range(3)]) / 10)

    def test_the_value_is_unbiased_and_its_error_honest_when_a_callback_ends_the_run(self):
        """On a flat function the luckiest of these draws would lie two deviations too low."""

        def score(seed):
            problem = Problem(noisy(lambda x: 5.0, seed=seed), [0], (-1, 1))
            result = solve(problem, stochastic=True, callback=lambda progress: progress.nfev >= 12)
            return (result.fun - 5) / result.fun_error

        scores = np.array([score(seed) for seed in range(25)])
        assert abs(scores.mean()) < 0.5 and 0.5 < scores.std() < 1.3

    def test_ctrl_c_hands_back_an_estimate(self):
        draw = Recorded(noisy(bowl))

        def simulate(x):
            if len(draw.calls) == 70:
                raise KeyboardInterrupt
            return draw(x)

        result = solve(Problem(simulate, [-2, 3], (-3, 3)), stochastic=True)
        assert result.status == "interrupted" and bowl(result.x) < 0.05
        assert abs(result.fun - bowl(result.x)) < 3 * result.fun_error < 0.5

    def test_a_random_constraint_keeps_a_margin_and_an_exact_one_holds_exactly(self):
        radius = noisy(lambda x: x[:2] @ x[:2], 0.05)
        problem = Problem(lambda x: (x.sum(), [radius(x), x[2] ** 2]), np.zeros(3), (-3, 3), at_most(2, 1))
        result = solve(problem, stochastic=True, max_evals=400)
        assert result.success and 1.95 < result.x[:2] @ result.x[:2] < 1.995 and result.fun_error == 0
        assert 0.99 < result.x[2] ** 2 <= 1 + 1e-6

    def test_a_random_equality_is_met_within_its_error(self):
        total = noisy(np.sum)
        result = solve(Problem(lambda x: (x @ x, [total(x)]), [3, 0], None, ([2], [2])), stochastic=True, max_evals=200)
        assert result.feasible and result.x == pytest.approx([1, 1], abs=0.05)

    def test_pieces_linear_rows_and_failures(self):
        pieces = Recorded(noisy(lambda x: np.array([x[0] ** 2, (x[0] - 2) ** 2]) + x[1] ** 2 + x[2] ** 2))
        row = LinearConstraint([[0, 1, 1]], 2, 2)
        problem = Problem(lambda x: pieces(x) if x[1] > 1.5 else math.nan, [3, 3, -1], linear=row)
        result = solve(problem, stochastic=True, max_evals=300)
        assert result.x == pytest.approx([1, 1.5, 0.5], abs=0.1) and result.nfailed
        assert pieces.points[:, 1:].sum(axis=1) == pytest.approx(2)

    def test_each_category_gets_its_turn(self):
        cost, best_at = (2, 4, 0), (-2, 0, 2)
        simulate = noisy(lambda x: cost[int(x[0])] + (x[1] - best_at[int(x[0])]) ** 2)
        problem = Problem(simulate, [0, -2], ([0, -3], [2, 3]), categorical=[True, False])
        assert solve(problem, stochastic=True, max_evals=250).x == pytest.approx([2, 2], abs=0.1)

    def test_with_explore_it_leaves_the_first_basin(self):
        result = solve(Problem(noisy(two_wells), [-3, -3], (-5, 5)), stochastic=True, explore=True, max_evals=600)
        assert result.x == pytest.approx([3, 2], abs=0.1)

    def test_a_run_that_still_descends_is_no_success(self):
        assert solve(Problem(noisy(np.sum), [0, 0]), stochastic=True, max_evals=150).status == "max_evals"

    def test_a_simulator_that_is_not_random_is_pointed_out(self):
        result = solve(Problem(bowl, [0]), stochastic=True, max_evals=20)
        assert "No output changed" in result.message and result.fun_error == 0

    @pytest.mark.parametrize("copies", [1, 2])
    def test_workers_with_copies_of_one_generator_are_pointed_out(self, copies):
        workers = itertools.cycle([noisy(bowl, seed=worker // copies) for worker in range(2)])
        with mock.patch.object(Here, "width", 2):
            result = solve(Problem(lambda x: next(workers)(x), [0]), stochastic=True, max_evals=60)
        assert ("identical" in result.message) == (copies == 2)

    def test_a_box_inside_formulas_is_averaged_in_pyomo_and_casadi(self):
        m = pyo.ConcreteModel()
        m.x, m.y = pyo.Var(bounds=(-3, 3), initialize=-2), pyo.Var()
        m.box = pyomo_dfo.BlackBox(noisy(lambda x: (x - 2) ** 2))
        m.link, m.cost = pyo.Constraint(expr=m.y == m.box(m.x)), pyo.Objective(expr=m.y + m.x**2)
        result = pyo.SolverFactory("dfo").solve(m, options={"stochastic": True, "max_evals": 150}).result
        assert m.x.value == pytest.approx(1, abs=0.05) and m.y.value + m.x.value**2 == pytest.approx(result.fun)

        x = ca.MX.sym("x")
        box = casadi_dfo.black_box("box", noisy(lambda x: (x[0] - 2) ** 2), 1, 1)
        solver = casadi_dfo.nlpsol("s", "dfo", {"x": x, "f": box(x) + x**2}, {"stochastic": True, "max_evals": 150})
        assert float(solver(x0=-2)["x"]) == pytest.approx(1, abs=0.05)
        for each in (result, solver.result):
            assert abs(each.fun - 2) < 3 * each.fun_error < 0.2


@pytest.mark.parametrize("option", BOTH)
def test_sixteen_workers_need_eight_times_fewer_rounds(option):
    """One worker needs a round per evaluation. These evaluate here, but ask for points as sixteen would."""
    rounds, run = [], Here.run

    def counted(runner, points):
        rounds.append(math.ceil(len(points) / 16))
        return run(runner, points)

    function = noisy(bowl) if option == "stochastic" else bowl
    with mock.patch.multiple(Here, width=16, run=counted):
        result = solve(Problem(function, np.zeros(10), (-5, 5)), max_evals=800, **{option: True})
    assert result.nfev == 800 and sum(rounds) <= 100 and bowl(result.x) < 0.01


@pytest.mark.parametrize("option", BOTH)
def test_a_journal_replays_the_whole_run(option, tmp_path):
    options = {option: True, "max_evals": 60, "journal": tmp_path / "run.jsonl"}
    first = solve(Problem(noisy(bowl), [0, 0], (-3, 3)), **options)
    never = Recorded(bowl)
    again = solve(Problem(never, [0, 0], (-3, 3)), **options)
    assert (again.x.tolist(), again.fun, again.fun_error) == (first.x.tolist(), first.fun, first.fun_error)
    assert not never.calls


@pytest.mark.parametrize("option", BOTH)
def test_a_time_limit_alone_is_a_budget(option):
    """The clock is a false one, which each evaluation advances by a second."""
    simulate = Recorded(noisy(bowl) if option == "stochastic" else bowl)
    with mock.patch("dfo_core.clock.time", mock.Mock(monotonic=lambda: len(simulate.calls))):
        result = solve(Problem(simulate, [0, 0], (-3, 3)), time_limit=300, **{option: True})
    assert result.success and 300 <= result.nfev < 340 and bowl(result.x) < 0.01 and result.fun_error < 0.05


@pytest.mark.parametrize("option", BOTH)
def test_a_paper_as_published_refuses_them(option):
    with pytest.raises(ValueError, match=f"as_published.*{option}"):
        solve(Problem(bowl, [0]), "dfl", as_published=True, **{option: True})


def test_the_slopes_of_the_regression_and_of_its_likelihood_match_differences():
    random = np.random.default_rng(0)
    u = random.normal(size=(30, 3))
    means = np.c_[(u**2).sum(axis=1) ** 2, np.abs(u).sum(axis=1)]
    process = Process(3)
    process.fit(Data(u, means, means.min(axis=0), np.full(30, 3.0), random.random((30, 2))), effort=3)
    differences = approx_fprime(u[0], lambda point: process.predict(point[None])[0], 1e-6)
    assert process.tangents(u[0])[1] == pytest.approx(differences, abs=1e-3)
    parameters = process._parameters + 0.1 * random.normal(size=len(process._parameters))
    differences = approx_fprime(parameters, lambda each: process._surprise(each)[0], 1e-6)
    assert process._surprise(parameters)[1] == pytest.approx(differences, abs=1e-2)
