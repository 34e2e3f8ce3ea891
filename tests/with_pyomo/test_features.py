"""Pyomo's features are honoured, or refused by name with a remedy that works."""

import math
import operator
import shutil
import subprocess

import numpy as np
import pyomo.environ as pyo
import pyomo.kernel
import pytest
from pyomo import dae, gdp, mpec, network
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock, ExternalGreyBoxModel
from scipy.optimize import minimize

import pyomo_dfo
from support import Recorded, solve_pyomo


@pytest.fixture
def m():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 10), initialize=1), pyo.Var(bounds=(0, 10), initialize=1)
    m.cost = pyo.Objective(expr=(m.x - 3) ** 2 + (m.y - 2) ** 2)
    return m


def disjunction(m):
    m.thing = gdp.Disjunction(expr=[[m.x <= 1], [m.x >= 4]])


def logical(m):
    m.a, m.b = pyo.BooleanVar(), pyo.BooleanVar()
    m.on = pyo.Var(domain=pyo.Binary)
    m.a.associate_binary_var(m.on)
    m.thing = pyo.LogicalConstraint(expr=pyo.land(m.b, m.b.implies(m.a)))
    m.link = pyo.Constraint(expr=m.x >= 4 * m.on)


def complementarity(m):
    m.thing = mpec.Complementarity(expr=mpec.complements(m.x >= 0, m.y >= 0))
    m.y.value = 0


def arc(m):
    m.out, m.into = network.Port(initialize={"flow": m.x}), network.Port(initialize={"flow": m.y})
    m.thing = network.Arc(source=m.out, destination=m.into)


@pytest.mark.parametrize(
    ("add", "transformation", "optimum"),
    [
        (disjunction, "gdp.bigm", 1),
        (logical, "core.logical_to_linear", 1),
        (complementarity, "mpec.simple_nonlinear", 4),
        (arc, "network.expand_arcs", 0.5),
    ],
)
def test_refused_until_transformed(m, add, transformation, optimum):
    add(m)
    with pytest.raises(ValueError, match=f"'thing.*{transformation}"):
        solve_pyomo(m)
    pyo.TransformationFactory(transformation).apply_to(m)
    pyo.assert_optimal_termination(solve_pyomo(m))
    assert pyo.value(m.cost) == pytest.approx(optimum, abs=1e-4)


def test_kernel_models_are_refused():
    with pytest.raises(ValueError, match=r"pyomo\.kernel"):
        solve_pyomo(pyomo.kernel.block())


def add_piecewise(m, form):
    m.curve = pyo.Piecewise(
        m.y, m.x, pw_pts=[0, 2, 4, 7, 10], f_rule=[9, 6, 5, 1, 3], pw_constr_type="EQ", pw_repn=form
    )
    m.cost.expr = m.y + 0.1 * m.x


def test_special_ordered_sets_are_refused(m):
    add_piecewise(m, "SOS2")
    with pytest.raises(ValueError, match=r"SOSConstraint 'curve.*pw_repn='INC'"):
        solve_pyomo(m)


@pytest.mark.parametrize("form", ["INC", "CC", "DCC", "MC", "LOG", "DLOG"])
def test_piecewise_in_its_binary_forms(m, form):
    add_piecewise(m, form)
    pyo.assert_optimal_termination(solve_pyomo(m))
    assert (m.x.value, m.y.value) == pytest.approx((7, 1), abs=1e-4)


def decay(decisions):
    """Steer x' = u - x² from 1, with u constant on each of a few intervals."""
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 1))
    m.x, m.u = pyo.Var(m.t, bounds=(-5, 5), initialize=1), pyo.Var(range(decisions), bounds=(-3, 3), initialize=0)
    m.rate = dae.DerivativeVar(m.x)
    m.ode = pyo.Constraint(
        m.t, rule=lambda m, t: m.rate[t] == m.u[min(int(t * decisions), decisions - 1)] - m.x[t] ** 2
    )
    m.start = pyo.Constraint(expr=m.x[0] == 1)
    m.cost = pyo.Objective(expr=10 * (m.x[1] - 2) ** 2 + 0.1 * sum(u**2 for u in m.u.values()))
    return m


def best_by_hand():
    def cost(u):
        x = 1.0
        for k in range(1000):
            x += (u[k // 200] - x * x) / 1000
        return 10 * (x - 2) ** 2 + 0.1 * u @ u

    return minimize(cost, np.zeros(5), bounds=[(-3, 3)] * 5).fun


def best_by_radau():
    nodes = np.array([(4 - 6**0.5) / 10, (4 + 6**0.5) / 10, 1])
    powers = np.arange(3)
    tableau = nodes[:, None] ** (powers + 1) / (powers + 1) @ np.linalg.inv(nodes[:, None] ** powers)

    def cost(u):
        x = np.ones(3)
        for element in range(15):
            start, control = x[-1], u[np.minimum(((element + nodes) / 3 + 1e-9).astype(int), 4)]
            for _ in range(40):
                x = start + tableau @ (control - x * x) / 15
        return 10 * (x[-1] - 2) ** 2 + 0.1 * u @ u

    return minimize(cost, np.zeros(5), bounds=[(-3, 3)] * 5).fun


def test_a_dae_must_be_discretised():
    with pytest.raises(ValueError, match=r"DerivativeVar 'rate'.*dae\.finite_difference"):
        solve_pyomo(decay(1))


def test_a_thousand_explicit_states_cost_what_five_variables_cost():
    m = decay(5)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=1000, scheme="FORWARD")
    results = solve_pyomo(m)
    pyo.assert_optimal_termination(results)
    assert results.solver.nfev < 40 * 6
    assert pyo.value(m.cost) == pytest.approx(best_by_hand(), abs=1e-4)
    assert max(abs(pyo.value(row.body) - row.ub) for row in m.component_data_objects(pyo.Constraint)) <= 1e-6


def test_collocation_keeps_its_implicit_equalities():
    m = decay(5)
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=15, ncp=3)
    assert m.nvariables() > 95
    pyo.assert_optimal_termination(solve_pyomo(m))
    assert pyo.value(m.cost) == pytest.approx(best_by_radau(), abs=1e-4)
    assert max(abs(pyo.value(row.body) - row.ub) for row in m.component_data_objects(pyo.Constraint)) < 2e-6


def test_domains_of_steps_and_of_listed_values(m):
    seen = Recorded(lambda pipe, wall, turns: (pipe - 35) ** 2 + abs(wall - 2.3) + (turns - 24) ** 2)
    m.pipe = pyo.Var(domain=pyo.Set(initialize=[65, 15, 20, 25, 32, 40, 50]), bounds=(18, None))
    m.wall, m.turns = pyo.Var(domain=pyo.RangeSet(1, 4, 0.25)), pyo.Var(domain=pyo.RangeSet(3, None, 5))
    m.f = pyo.ExternalFunction(seen)
    m.cost.expr = m.f(m.pipe, m.wall, m.turns)
    solve_pyomo(m, "dfo")
    assert (m.pipe.value, m.wall.value, m.turns.value) == (32, 2.25, 23)
    assert all(
        pipe in (20, 25, 32, 40, 50, 65) and wall % 0.25 == 0 and turns % 5 == 3 for pipe, wall, turns in seen.calls
    )


def test_units_and_named_expressions():
    units, m = pyo.units, pyo.ConcreteModel()
    m.length = pyo.Var(units=units.m, initialize=1)
    m.in_mm = pyo.Expression(expr=units.convert(m.length, units.mm))
    m.cost = pyo.Objective(expr=(m.in_mm - 250 * units.mm) ** 2)
    solve_pyomo(m)
    assert m.length.value == pytest.approx(0.25, abs=1e-6)


def test_a_range_with_variable_ends(m):
    m.between = pyo.Constraint(expr=pyo.inequality(m.y - 0.5, m.x, m.y + 0.5))
    solve_pyomo(m)
    assert (m.x.value, m.y.value) == pytest.approx((2.75, 2.25), abs=1e-4)


def test_scaling_factors_set_the_steps_and_the_tolerance():
    m, seen = pyo.ConcreteModel(), Recorded(lambda x: (1e9 * x - 3) ** 2)
    m.x, m.y, m.f = pyo.Var(initialize=0), pyo.Var(initialize=1), pyo.ExternalFunction(seen)
    m.cost, m.huge = pyo.Objective(expr=m.f(m.x)), pyo.Constraint(expr=1e14 * m.y**2 == 2e14 + 0.01)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.x], m.scaling_factor[m.huge] = 1e9, 1e-14
    pyo.assert_optimal_termination(solve_pyomo(m))
    assert (m.x.value * 1e9, m.y.value) == pytest.approx((3, math.sqrt(2)), rel=1e-4)
    assert np.abs(seen.points).max() < 1e-7


@pytest.mark.parametrize(
    "argument", [lambda m: m.v, lambda m: [m.v[0], m.v[1]], lambda m: ([2 * m.v[0]],), lambda m: m]
)
def test_variables_hidden_in_one_argument_are_refused(m, argument):
    m.v, m.f = pyo.Var(range(2), initialize=0), pyo.ExternalFunction(lambda v: 0)
    m.cost.expr += m.f(argument(m))
    with pytest.raises(ValueError, match=r"ExternalFunction 'f'.*BlackBox"):
        solve_pyomo(m)


def test_a_callback_with_derivatives_is_only_evaluated(m):
    m.f = pyo.ExternalFunction(fgh=lambda arguments, order, fixed: ((arguments[0] - 4) ** 2 + order, None, None))
    m.cost.expr = m.f(m.x)
    assert solve_pyomo(m).result.fun == pytest.approx(0, abs=1e-8)


LIBRARY = """
typedef struct { int n, nr, *at; double *ra; } Arguments;
typedef void Add(const char *, double (*)(Arguments *), int, int, void *, void *);
typedef struct { void *errors; Add *add; } Exports;
static double shifted(Arguments *given) { return (given->ra[0] - 4) * (given->ra[0] - 4); }
void funcadd_ASL(Exports *exports) { exports->add("shifted", shifted, 0, 1, 0, exports); }
"""


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_a_compiled_external_function(m, tmp_path):
    (tmp_path / "library.c").write_text(LIBRARY)
    subprocess.run(["cc", "-shared", "-fPIC", "-o", "library.so", "library.c"], cwd=tmp_path, check=True)
    m.f, m.missing = (
        pyo.ExternalFunction(library=str(tmp_path / "library.so"), function=name) for name in ("shifted", "no")
    )
    m.cost.expr = m.f(m.x)
    solve_pyomo(m)
    assert m.x.value == pytest.approx(4, abs=1e-5)
    m.cost.expr = m.missing(m.x)
    with pytest.raises(ValueError, match=r"has no function 'no'. It has: shifted"):
        solve_pyomo(m)


class Reactor(ExternalGreyBoxModel):
    def input_names(self):
        return ["a", "b"]

    def output_names(self):
        return ["total"]

    def equality_constraint_names(self):
        return ["ring"]

    def set_input_values(self, values):
        self.values = values

    def evaluate_outputs(self):
        return np.array([self.values.sum()])

    def evaluate_equality_constraints(self):
        return np.array([self.values @ self.values - 2])


def test_a_grey_box_without_jacobians():
    m = pyo.ConcreteModel()
    m.unit = ExternalGreyBoxBlock(external_model=Reactor())
    m.unit.inputs["a"].value, m.unit.inputs["b"].value = 1, 0
    m.gain = pyo.Objective(expr=m.unit.outputs["total"], sense=pyo.maximize)
    result = solve_pyomo(m).result
    assert (m.unit.inputs["a"].value, m.unit.outputs["total"].value) == pytest.approx((1, 2), abs=1e-3)
    assert result.calls == {"unit": result.nfev}


def test_each_black_box_runs_only_for_new_arguments(m):
    first, second = Recorded(lambda v: [(v[0] - 3) ** 2, v[0]]), Recorded(lambda y: (y - 2) ** 2)
    m.first, m.second = pyomo_dfo.BlackBox(first, outputs=2), pyo.ExternalFunction(second)
    miss, same = m.first([m.x])
    m.cost.expr, m.cap = miss + m.second(m.y), pyo.Constraint(expr=same + m.second(m.y) <= 2.5)
    result = solve_pyomo(m).result
    assert first.never_repeated and second.never_repeated
    assert result.calls == {"first": len(first.calls), "second": len(second.calls)}
    assert len(first.calls) <= result.nfev <= 18
    assert (pyo.value(miss), pyo.value(same)) == pytest.approx((0.25, 2.5), abs=1e-3)
    assert len(first.calls) == result.calls["first"] + 1


def test_a_black_box_with_too_few_outputs_is_a_bug(m):
    m.sim = pyomo_dfo.BlackBox(lambda v: [1.0], outputs=2)
    m.cost.expr = m.sim(m.x, m.y)[0]
    with pytest.raises(ValueError, match=r"sim returned 1 value.*declared with 2"):
        solve_pyomo(m)


@pytest.mark.parametrize("relate", [operator.eq, operator.le, lambda y, call: pyo.inequality(0, y, call)])
def test_a_black_box_as_a_bound_is_neither_a_constant_nor_run_early(m, relate):
    function = Recorded(lambda v: 1.5)
    m.v, m.f = pyo.Var(range(2), initialize=0), pyo.ExternalFunction(lambda v: function(v))
    m.row = pyo.Constraint(expr=relate(m.y, m.f(m.v)))
    with pytest.raises(ValueError, match="hides variables"):
        solve_pyomo(m)
    m.row.set_value(relate(m.y, m.f(7)))
    assert solve_pyomo(m).result.calls == {"f": 1} and function.calls == [(7,)]
    assert m.y.value == pytest.approx(1.5, abs=1e-5)
