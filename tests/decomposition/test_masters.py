"""The Lagrangian masters as Pyomo blocks: extended, solved in place of the shortcuts, and read."""

from functools import cache

import highspy
import numpy as np
import pyomo.environ as pyo
import pytest

import manyflow as mf
from manyflow.solvers.base import Backend
from tests.decomposition.test_lagrangian import factories
from tests.helpers import assert_agree, two_roads

DUAL = [mf.Bundle, mf.Ncp, mf.AlBundle]
ALL = [*DUAL, mf.ColumnGeneration]


@cache
def routing():
    problem = mf.read("bottleneck:2,2,2,middle=2,perturb=0.3")
    return problem, mf.solve(problem, gap=1e-11)


def roads():
    """Delays 1 + x and 3 + x for 10 units: flows 6 and 4, prices 7, and an optimum of 44."""
    return two_roads(a0=[1, 3], a1=[1, 1])


@pytest.mark.parametrize("shortcuts", [True, False])
@pytest.mark.parametrize("method", DUAL)
class TestDualMasters:
    def test_a_cap_on_a_price_gives_the_best_bound_below_it(self, method, shortcuts):
        def cap(master):
            master.cap = pyo.Constraint(expr=master.price[0] <= 5)

        result = mf.solve(roads(), method(extend=cap, shortcuts=shortcuts))
        assert result.status == "stalled"
        assert "extension" in result.message
        assert result.prices == pytest.approx([5, 5], abs=1e-2)
        assert result.lower_bound == pytest.approx(50 - 4**2 / 2 - 2**2 / 2, rel=1e-5)

    def test_a_box_limits_each_step(self, method, shortcuts):
        def box(master):
            master.box = pyo.Constraint(
                master.links, rule=lambda m, a: (-0.5, m.price_step[a], 0.5)
            )

        result = mf.solve(roads(), method(extend=box, shortcuts=shortcuts), gap=1e-5)
        assert (result.status, result.objective) == ("optimal", pytest.approx(44, rel=1e-5))
        assert result.iterations >= 10  # The first price has to rise from under 2 to 7.
        assert mf.solve(roads(), method(), gap=1e-5).iterations != result.iterations


@pytest.mark.parametrize("method", DUAL)
class TestDualExtensions:
    def test_a_start_that_is_not_admitted_is_moved(self, method):
        def floor(master):
            master.floor = pyo.Constraint(expr=master.price[0] + master.price[1] >= 18)

        result = mf.solve(roads(), method(extend=floor))
        assert result.prices == pytest.approx([9, 9], abs=1e-2)
        assert result.lower_bound == pytest.approx(90 - 8**2 / 2 - 6**2 / 2, rel=1e-5)

    def test_a_penalty_with_variables_of_its_own_slows_the_ascent(self, method):
        problem, optimum = routing()

        def damp(master):
            master.longest = pyo.Var(bounds=(0, None))
            master.above = pyo.Constraint(
                master.links, rule=lambda m, a: m.price_step[a] <= m.longest
            )
            master.gain.expr -= master.longest**2

        plain, damped = (mf.solve(problem, m, gap=1e-2) for m in (method(), method(extend=damp)))
        assert_agree(damped, optimum, 1e-2)
        assert damped.history.lower_bound[0] != pytest.approx(plain.history.lower_bound[0])
        assert damped.master.longest.value >= 0

    @pytest.mark.parametrize(
        ("name", "part", "fault"),
        [
            ("ring", lambda m: pyo.Constraint(expr=m.h[0] ** 2 >= 1), "convex, unlike ring"),
            ("curved", lambda m: pyo.Constraint(expr=m.pi[0] ** 2 <= 1), "pi in linear"),
            ("never", lambda m: pyo.Constraint(expr=m.price[0] <= -1), "extension"),
        ],
    )
    def test_a_bad_extension_is_named(self, method, name, part, fault):
        with pytest.raises(mf.ManyflowError, match=fault):
            mf.solve(roads(), method(extend=lambda m: m.add_component(name, part(m))))


def test_a_constraints_multiplier_has_its_name_and_units():
    model = mf.formulate(roads())
    model.cap = pyo.Constraint(expr=4 * model.flow[0] <= 16)  # Its multiplier is (9 - 5) / 4.

    def limit(master):
        master.limit = pyo.Constraint(expr=master.multiplier["cap"] <= 0.5)

    result = mf.solve(model, mf.Bundle(extend=limit))
    assert result.duals[model.cap] == pytest.approx(-0.5, rel=1e-4)
    assert result.lower_bound == pytest.approx(17.5 + 27.5 + 0.5 * 4, rel=1e-5)


@pytest.mark.parametrize("shortcuts", [True, False])
class TestPrimalMaster:
    def test_rows_and_variables_join_the_problem(self, shortcuts):
        def soft_cap(master):
            master.over = pyo.Var(bounds=(0, None))
            master.cap = pyo.Constraint(expr=master.flow[0] <= 4 + master.over)
            master.cost.expr += 2 * master.over

        result = mf.solve(roads(), mf.ColumnGeneration(extend=soft_cap, shortcuts=shortcuts))
        assert (result.status, result.objective) == ("optimal", pytest.approx(47))
        assert result.flow == pytest.approx([5, 5], abs=1e-2)
        assert result.master.over.value == pytest.approx(1, abs=1e-2)
        assert result.duals[result.master.cap] == pytest.approx(-2, abs=1e-2)

    def test_a_row_on_one_block_stays_in_the_master(self, shortcuts):
        model, edited = factories(), factories()
        edited.cap = pyo.Constraint(expr=edited.plant[1].make[0] <= 1)

        def cap(master):
            master.cap = pyo.Constraint(expr=model.plant[1].make[0] <= 1)

        result = mf.solve(model, mf.ColumnGeneration(extend=cap, shortcuts=shortcuts))
        assert_agree(result, mf.solve(edited, "monolith"), 1e-6)
        assert result.objective < mf.solve(model).objective - 0.1


@pytest.mark.parametrize("method", [mf.Benders, mf.ColumnGeneration, mf.Simplicial])
def test_a_cost_that_is_added_to_a_primal_master_is_part_of_the_objective(method):
    def soft_cap(master):
        master.over = pyo.Var(bounds=(0, None))
        master.cap = pyo.Constraint(expr=master.flow[0] <= 4 + master.over)
        master.cost.expr += master.over + master.flow[0]

    result = mf.solve(roads(), method(extend=soft_cap))
    assert (result.status, result.objective) == ("optimal", pytest.approx(45 + 1 + 5))


def test_a_row_on_a_commodity_sends_it_to_a_solver():
    model = mf.formulate(roads())

    def cap(master):
        master.cap = pyo.Constraint(expr=model.commodity[0].flow[0] <= 4)

    assert mf.solve(model, mf.ColumnGeneration(extend=cap)).objective == pytest.approx(48)


@pytest.mark.parametrize("shortcuts", [True, False])
@pytest.mark.parametrize("method", ALL)
def test_pyomos_own_highs_solves_the_master_to_the_same_value(method, shortcuts):
    is_old = (highspy.HIGHS_VERSION_MAJOR, highspy.HIGHS_VERSION_MINOR) < (1, 16)
    if is_old and method is mf.Ncp and not shortcuts:
        pytest.skip("before 1.16, HiGHS stops 1e-5 short of this quadratic program's optimum")
    master = mf.solve(routing()[0], method(shortcuts=shortcuts, max_iterations=3)).master
    (objective,) = master.component_data_objects(pyo.Objective, active=True)
    ours = pyo.value(objective)
    for variable in master.component_data_objects(pyo.Var):
        variable.set_value(None)
    pyo.assert_optimal_termination(pyo.SolverFactory("highs").solve(master))
    assert pyo.value(objective) == pytest.approx(ours, rel=1e-6)


@pytest.fixture
def solvers_used(monkeypatch):
    """The back ends that run. The shortest paths and the analytic oracles fail if they are used."""
    used, solve = set(), Backend.solve
    monkeypatch.setattr(Backend, "solve", lambda s, *a: used.add(s.name) or solve(s, *a))
    for shortcut in (
        "graph.shortest_paths.ShortestPaths.__init__",
        "decomposition.lagrangian.block_oracles.Scalars._search",
        "decomposition.lagrangian.simplex_qp.SimplexQP.solve",
        "decomposition.lagrangian.master.QuadraticMaster.solve",
        "decomposition.lagrangian.restricted.Restricted.solve",
        "decomposition.relaxations.knapsack.Knapsack.__call__",
    ):
        monkeypatch.setattr(f"manyflow.{shortcut}", None)
    return used


@pytest.mark.parametrize("method", ALL)
def test_without_shortcuts_highs_and_ipopt_do_everything(method, request):
    problem = two_roads(cost="kleinrock", capacity=[8, 12])
    optimum = mf.solve(problem, gap=1e-10)
    used = request.getfixturevalue("solvers_used")
    assert_agree(mf.solve(problem, method(shortcuts=False), gap=1e-3), optimum, 1e-3)
    assert used == {"highs", "ipopt"}


@pytest.mark.parametrize("method", ALL)
def test_without_shortcuts_a_named_solver_takes_what_it_can(method, solvers_used):
    result = mf.solve(roads(), method(shortcuts=False), solver="piqp", gap=1e-4)
    assert (result.status, result.objective) == ("optimal", pytest.approx(44, rel=1e-4))
    assert "piqp" in solvers_used
    assert "ipopt" not in solvers_used


def test_the_twin_of_ncp_takes_the_same_steps():
    fast, twin = (mf.solve(routing()[0], mf.Ncp(shortcuts=s), gap=1e-5) for s in (True, False))
    assert len(twin.master.pi) == len(fast.master.pi) == len(routing()[0].demand)
    assert abs(twin.iterations - fast.iterations) <= 2


@pytest.mark.parametrize("relaxation", ["knapsack", "shortest-path"])
def test_the_twins_of_the_design_relaxations_reach_the_strong_bound(relaxation, request):
    design = mf.read("design:3,5,2")
    strong = mf.bound(design, "lp").lower_bound
    request.getfixturevalue("solvers_used")
    twin = mf.bound(design, mf.Bundle(shortcuts=False), relaxation=relaxation, gap=1e-4)
    assert strong * (1 - 1e-3) <= twin.lower_bound <= strong * (1 + 1e-7)


def test_the_two_piece_bundle():
    problem, optimum = routing()
    minimal = mf.solve(problem, mf.Ncp(cuts="aggregated", size=2), gap=1e-3)
    assert_agree(minimal, optimum, 1e-3)
    assert len(minimal.master.cuts) == 2
    assert len(mf.solve(problem, mf.Ncp(cuts="aggregated"), gap=1e-3).master.cuts) > 2


@pytest.mark.parametrize("method", [mf.AlBundle, mf.Ncp])
class TestSeparableTermPlusOracle:
    @staticmethod
    def fit(seed, defined):
        """Least squares and an exponential over two simplices, which are blocks."""
        random, model = np.random.default_rng(seed), pyo.ConcreteModel()

        @model.Block([0, 1])
        def part(block, _):
            block.x = pyo.Var(range(4), bounds=(0, 1))
            block.one = pyo.Constraint(expr=sum(block.x.values()) == 1)

        x = [variable for block in model.part.values() for variable in block.x.values()]
        sums = [sum(random.normal() * v for v in x) + random.normal() for _ in range(3)]
        if defined:
            model.y = pyo.Var(range(3))
            model.link = pyo.Constraint(range(3), rule=lambda m, i: 2 * m.y[i] == 2 * sums[i])
            sums = model.y
        linear = sum(random.random() * v for v in x)
        model.cost = pyo.Objective(expr=sums[0] ** 2 + sums[1] ** 2 + pyo.exp(sums[2]) + linear)
        return model

    @pytest.mark.parametrize("defined", [True, False])
    def test_it_agrees_with_the_monolith(self, method, defined):
        model = self.fit(1, defined)
        expected, result = mf.solve(model, "monolith", gap=1e-9), mf.solve(model, method())
        assert_agree(result, expected, 2e-6)
        for row in model.link.values() if defined else []:
            assert result.duals[row] == pytest.approx(expected.duals[row], abs=5e-3)

    def test_an_oracle_of_ones_own(self, method):
        model, calls = self.fit(0, defined=True), []

        def vertex(costs):
            calls.append(costs)
            return np.eye(4)[costs.argmin()]

        result = mf.solve(model, method(dualise="link", oracles=[(model.part[0], vertex)]))
        assert len(calls) >= result.iterations
        assert_agree(result, mf.solve(model, "monolith"), 2e-6)

    def test_a_bound_that_binds_stays_with_the_oracle(self, method):
        model = self.fit(0, defined=True)
        free = mf.solve(model, "monolith").objective
        model.y[2].setlb(model.y[2].value + 0.3)
        result = mf.solve(model, method())
        assert_agree(result, mf.solve(model, "monolith"), 2e-6)
        assert result.objective > 1.01 * free

    def test_stochastic_transportation(self, method):
        problem = mf.read("stochastic:3,4")
        assert_agree(mf.solve(problem, method(), gap=1e-5), mf.solve(problem, "monolith"), 1e-5)

    def test_what_is_not_of_this_form_is_named(self, method):
        with pytest.raises(mf.UnsupportedError, match="profit has no nonlinear term"):
            mf.solve(factories(), method())
        with pytest.raises(mf.UnsupportedError, match=r"part\[0\].one does not define"):
            mf.solve(self.fit(0, defined=True), method(dualise="part[0].one"))
        model = self.fit(0, defined=True)
        model.part[0].one.deactivate()
        model.part[0].x.setub(None)
        model.part[0].x.setlb(None)
        with pytest.raises(mf.UnsupportedError, match="the rest of the model is unbounded"):
            mf.solve(model, method())
