"""The solver behaves like any other in Pyomo."""

import io
import json
import math
import pickle
import shutil
import subprocess
import sysconfig

import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory as NewFactory
from pyomo.contrib.solver.common.results import SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.util import NoOptimalSolutionError

from dfo_core.methods.table import SUMMARIES
from pyomo_dfo._reading import Reading
from support import Recorded, solve_pyomo

Condition = pyo.TerminationCondition


def disc(sense=pyo.minimize):
    """The optimum of x + y on a disc of radius √size is ±√(2 size)."""
    m = pyo.ConcreteModel()
    m.size = pyo.Param(initialize=2, mutable=True)
    m.x, m.y = pyo.Var(initialize=0.1), pyo.Var(initialize=0.2)
    m.cost = pyo.Objective(expr=m.x + m.y, sense=sense)
    m.inside = pyo.Constraint(expr=m.x**2 + m.y**2 <= m.size)
    return m


@pytest.mark.parametrize("name", SUMMARIES)
def test_every_method_is_in_both_factories(name):
    for solver in (pyo.SolverFactory(name), NewFactory(name)):
        m = pyo.ConcreteModel()
        m.x = pyo.Var(bounds=(-3, 3))
        m.cost = pyo.Objective(expr=(m.x - 1) ** 2)
        assert solver.available()
        pyo.assert_optimal_termination(solver.solve(m))
        assert m.x.value == pytest.approx(1, abs=1e-4)


def test_the_command_line(tmp_path):
    (tmp_path / "model.py").write_text(
        "import pyomo.environ as pyo\n"
        "model = pyo.AbstractModel()\n"
        "model.goal = pyo.Param()\n"
        "model.x = pyo.Var(bounds=(0, 9))\n"
        "model.cost = pyo.Objective(rule=lambda m: abs(m.x - m.goal) + 1)\n"
    )
    (tmp_path / "data.dat").write_text("param goal := 2.5;\n")
    command = [shutil.which("pyomo", path=sysconfig.get_path("scripts")), "solve"]
    command += ["--solver=dfn_con", "--solver-options=max_evals=200", "--summary", "--save-results=out.json"]
    subprocess.run(
        [*command, "--results-format=json", "model.py", "data.dat"], cwd=tmp_path, check=True, capture_output=True
    )
    solution = json.loads((tmp_path / "out.json").read_text())["Solution"][1]
    assert solution["Variable"]["x"]["Value"] == pytest.approx(2.5, abs=1e-4)


def test_silent_unless_asked_and_the_log_reaches_screen_and_file(capsys, tmp_path):
    solver = pyo.SolverFactory("dfn_con")
    solver.solve(disc(), logfile=tmp_path / "quiet.log")
    assert capsys.readouterr() == ("", "")
    solver.solve(disc(pyo.maximize), tee=True, logfile=tmp_path / "run.log")
    shown = capsys.readouterr().out
    assert shown == (tmp_path / "run.log").read_text()
    assert float(shown.split("  objective")[-1].split()[0]) == pytest.approx(2, abs=1e-4)
    assert "converged" in (tmp_path / "quiet.log").read_text()


def test_the_options_of_one_call_do_not_leak():
    solver = pyo.SolverFactory("dfn_con", options={"max_evals": "7"})
    assert solver.solve(disc(), options={"max_evals": 3}).solver.nfev == 3
    assert solver.solve(disc(), options_string="max_evals=4").solver.nfev == 4
    assert solver.solve(disc(), timelimit=1e-9).solver.termination_condition == Condition.maxTimeLimit
    assert solver.solve(disc()).solver.nfev == 7
    assert dict(solver.options) == {"max_evals": "7"}


def test_a_solution_can_be_loaded_later():
    m = disc()
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    results = pyo.SolverFactory("dfn_con").solve(m, load_solutions=False)
    assert (m.x.value, len(m.dual)) == (0.1, 0)
    m.solutions.load_from(results)
    assert (m.x.value, m.dual[m.inside]) == pytest.approx((-1, -0.5), abs=1e-3)


def test_results_pickle_and_write():
    results, text = solve_pyomo(disc()), io.StringIO()
    assert pickle.loads(pickle.dumps(results)).solver.nfev == results.result.nfev
    results.write(ostream=text)
    assert "Termination condition: optimal" in text.getvalue()


def test_parameters_are_read_again_at_each_solve():
    m = disc(pyo.maximize)
    for m.size in (2, 8):
        result = solve_pyomo(m).result
        assert pyo.value(m.cost) == pytest.approx(result.fun) == pytest.approx(math.sqrt(2 * m.size.value), abs=1e-4)


def test_target_and_callback_keep_the_sense_of_a_maximisation():
    seen = []
    results = solve_pyomo(disc(pyo.maximize), target=1.9, callback=lambda progress: seen.append(progress.fun))
    assert results.solver.termination_condition == Condition.minFunctionValue
    assert 0 < seen[0] < 1.9 <= results.result.fun


def test_a_sub_block_is_solved_alone():
    m = pyo.ConcreteModel()
    m.x, m.unused = pyo.Var(initialize=0), pyo.Var(initialize=7)
    m.outer = pyo.Constraint(expr=m.x <= -5)
    m.part = pyo.Block()
    m.part.cost = pyo.Objective(expr=(m.x - 2) ** 2)
    solve_pyomo(m.part)
    assert (m.x.value, m.unused.value) == pytest.approx((2, 7), abs=1e-5)
    assert (m.x.stale, m.unused.stale) == (False, True)


def test_without_an_objective_it_finds_a_feasible_point():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, None))
    m.root = pyo.Constraint(expr=m.x**3 == 27)
    pyo.assert_optimal_termination(solve_pyomo(m))
    assert m.x.value == pytest.approx(3, abs=1e-6)


def test_a_model_with_nothing_to_search_is_evaluated_once():
    m = disc()
    m.x.fix(1), m.y.fix(0.5)
    results = solve_pyomo(m)
    assert (results.result.nfev, results.result.fun, results.result.success) == (1, 1.5, True)
    m.x.fix(2)
    assert solve_pyomo(m).solver.termination_condition == Condition.infeasible


def test_inconsistent_rows_leave_the_model_alone():
    m = disc()
    m.low, m.high = pyo.Constraint(expr=m.x + m.y <= 0), pyo.Constraint(expr=m.x + m.y >= 1)
    results = solve_pyomo(m)
    assert (results.solver.termination_condition, results.solver.nfev, m.x.value) == (Condition.infeasible, 0, 0.1)
    assert "low, high" in results.result.message


def test_an_unbounded_model():
    m = disc()
    m.inside.deactivate()
    assert solve_pyomo(m).solver.termination_condition == Condition.unbounded


@pytest.mark.parametrize(("sense", "sign"), [(pyo.minimize, -1), (pyo.maximize, 1)])
def test_duals_are_the_change_of_the_objective_per_unit_of_bound(sense, sign):
    m = disc(sense)
    m.z, m.u, m.v = pyo.Var(), pyo.Var(), pyo.Var()
    m.cost.expr += 3 * m.z - sign * (m.u**2 + m.v**2)
    m.limit = pyo.Constraint(expr=(-4, 2 * m.z, 4))
    m.slack = pyo.Constraint(expr=m.x * m.y <= 50)
    m.balance = pyo.Constraint(expr=m.u + m.v == 1)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solve_pyomo(m)
    assert [m.dual[m.inside], m.dual[m.limit], m.dual[m.slack]] == pytest.approx([sign / 2, 1.5, 0], abs=1e-4)
    assert m.dual[m.balance] == pytest.approx(-sign, abs=1e-6)


def test_the_new_interface():
    m, solver = disc(), NewFactory("dfn_con")
    results = solver.solve(m, load_solutions=False)
    assert (results.solution_status, m.x.value) == (SolutionStatus.optimal, 0.1)
    assert results.incumbent_objective == results.extra_info.result.fun == pytest.approx(-2, abs=1e-4)
    assert results.solution_loader.get_duals()[m.inside] == pytest.approx(-0.5, abs=1e-4)
    with pytest.raises(NoOptimalSolutionError):
        solver.solve(m, solver_options={"max_evals": 2})
    assert pyo.value(m.cost) < 0.3
    m.x.value = m.y.value = 0.1
    results = solver.solve(m, solver_options={"max_evals": 2}, raise_exception_on_nonoptimal_result=False)
    assert results.termination_condition == TerminationCondition.iterationLimit
    m.x.value = m.y.value = 0.1
    assert solver.solve(m).extra_info.nfev > 2


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda m: m.add_component("second", pyo.Objective(expr=m.x)), "'cost', 'second'. Deactivate"),
        (lambda m: (m.x.setlb(2), m.x.setub(1)), "bounds of x are crossed"),
        (lambda m: m.y.set_value(math.nan), "start of y is nan"),
        (lambda m: m.y.fix(None), "'y' is fixed but has no value"),
        (lambda m: setattr(m.y, "domain", pyo.Any), "domain of the variable 'y'"),
    ],
)
def test_bad_models_are_refused_before_any_evaluation(spoil, message):
    m, simulate = disc(), Recorded(lambda x: x)
    m.f = pyo.ExternalFunction(simulate)
    m.cost.expr += m.f(m.x)
    spoil(m)
    with pytest.raises(ValueError, match=message):
        solve_pyomo(m)
    assert (simulate.calls, m.x.value) == ([], 0.1)


def test_bad_calls_are_refused():
    with pytest.raises(ValueError, match="create_instance"):
        solve_pyomo(pyo.AbstractModel())
    with pytest.raises(ValueError, match="Did you mean 'max_evals'"):
        solve_pyomo(disc(), maxevals=5)
    with pytest.raises(ValueError, match=r"goes in options=\{'max_evals'"):
        pyo.SolverFactory("dfo").solve(disc(), max_evals=5)
    with pytest.raises(ValueError, match=r"cs_dfn cannot take constraints, such as inside. Use dfn_con"):
        solve_pyomo(disc(), "cs_dfn")


def test_the_old_interface_honours_its_config():
    m, solver = disc(), pyo.SolverFactory("dfo", solver_options={"max_evals": 2})
    solver.config.writer_config["linear_presolve"] = True
    solver.config.load_solutions, solver.config.tee = False, (log := io.StringIO())
    results = solver.solve(m)
    assert (results.solver.nfev, m.x.value) == (2, 0.1) and "max_evals" in log.getvalue()
    assert results.solver.time == results.solver.wallclock_time
    with pytest.raises(NoOptimalSolutionError):
        solver.solve(m, raise_exception_on_nonoptimal_result=True)
    solver.config.time_limit = 1e-9
    assert solver.solve(m).solver.termination_condition == Condition.maxTimeLimit


@pytest.mark.parametrize("factory", [pyo.SolverFactory, NewFactory])
def test_a_solver_can_be_pickled(factory):
    m, solver = disc(), pickle.loads(pickle.dumps(factory("dfn_con", solver_options={"step_tol": 1e-7})))
    pyo.assert_optimal_termination(solver.solve(m))
    assert (solver.name, solver.config.solver_options.value()) == ("dfn_con", {"step_tol": 1e-7})


def test_an_empty_reference_is_passed_over():
    m = disc()
    m.nothing = pyo.Reference([])
    assert solve_pyomo(m).result.fun == pytest.approx(-2, abs=1e-4)


@pytest.mark.parametrize(("sense", "sign"), [(pyo.minimize, 1), (pyo.maximize, -1)])
@pytest.mark.parametrize("at_once", [True, False])
def test_ipopts_suffixes_for_bounds_are_filled(sense, sign, at_once):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(1, 9)), pyo.Var(bounds=(None, 2))
    m.cost = pyo.Objective(expr=sign * (m.x**2 + (m.y - 5) ** 2), sense=sense)
    m.ipopt_zL_out, m.ipopt_zU_out = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
    results = pyo.SolverFactory("dfo").solve(m, load_solutions=at_once)
    if not at_once:
        m.solutions.load_from(results)
    found = m.ipopt_zL_out[m.x], m.ipopt_zU_out[m.x], m.ipopt_zU_out[m.y]
    assert found == pytest.approx((2 * sign, 0, -6 * sign), abs=1e-3) and m.y not in m.ipopt_zL_out


def test_the_time_limit_covers_reading_the_model(monkeypatch):
    now = [0.0]

    def slowly(model):
        now[0] += 100
        return Reading(model)

    monkeypatch.setattr("pyomo_dfo._engine.Reading", slowly)
    monkeypatch.setattr("time.monotonic", lambda: now[0])
    assert [solve_pyomo(disc(), time_limit=limit).result.status for limit in (50, 150)] == ["time_limit", "converged"]
