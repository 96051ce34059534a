from functools import cache

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.repn import generate_standard_repn
from scipy import sparse

import manyflow as mf
from manyflow.decomposition.benders import partition
from manyflow.decomposition.benders.cuts import Answer, Cuts, MasterUnits
from manyflow.decomposition.benders.master import Master, with_estimates
from manyflow.solvers.base import Request
from manyflow.solvers.ipopt import Ipopt
from manyflow.solvers.program import Program
from tests.edits import assert_loaded_and_feasible
from tests.helpers import assert_agree, assert_conserves_flow, public, random_problem, random_tables
from tests.processes import eight_processes

PRINTED = {"start": "values", "stabilise": False}


def example_1():
    model = pyo.ConcreteModel()
    x = model.x = pyo.Var([1, 2], bounds=(0, 1))
    v = model.v = pyo.Var([1, 2], within=pyo.Binary, initialize=1)
    model.cost = pyo.Objective(expr=-v[1] - v[2] + x[1] + x[2])
    model.first = pyo.Constraint(expr=3 * v[1] + v[2] - x[1] - 1 <= 0)
    model.second = pyo.Constraint(expr=0.5 + v[2] - x[2] <= 0)
    return model


def feasibility_cuts(result):
    cuts = [(generate_standard_repn(c.body), c.ub) for c in result.master.feasibility_cuts.values()]
    return [
        (
            {v.name: round(c, 9) for v, c in zip(r.linear_vars, r.linear_coefs, strict=True)},
            round(b, 9),
        )
        for r, b in cuts
    ]


def test_example_1_cut_for_cut():
    cut_53, cut_59 = ({"v[1]": 3, "v[2]": 1}, 2), ({"v[2]": 1}, 0.5)
    results = {}
    for split, first_cuts in [(False, [cut_53]), (True, [cut_53, cut_59])]:
        at_the_start = mf.solve(example_1(), mf.Benders(split=split, max_iterations=0, **PRINTED))
        assert feasibility_cuts(at_the_start) == first_cuts
        results[split] = result = mf.solve(example_1(), mf.Benders(split=split, **PRINTED))
        assert (result.status, result.objective) == ("optimal", 0.5)
        assert feasibility_cuts(result) == [cut_53, cut_59]
    assert results[True].iterations == results[False].iterations - 1


@pytest.mark.parametrize(
    ("split", "bound", "slopes"), [(True, 2, [1, -1, -1, 1]), (False, 0, [0, 0])]
)
def test_example_2_cut_for_cut(split, bound, slopes):
    count = 2 if split else 1
    program = with_estimates(Program.of([0], (1, np.inf), np.zeros((0, 1)), (0, 0)), count)
    master, added = Master(program, np.ones(1), count, "highs", MasterUnits(1.0, 1.0)), []
    for iteration in ([[1.0], [-1]], [[-1.0], [1]]):
        answer = Answer(
            np.zeros(2), Cuts.of(np.arange(2), np.zeros(2), sparse.csr_array(iteration))
        )
        cuts = (answer if split else answer.merged(np.ones(1))).cuts
        master.add(cuts)
        added += cuts.slope.toarray().ravel().tolist()
    assert (added, master.solve(Request()).bound) == (slopes, bound)


def test_a_feasible_block_gives_its_cut_while_another_is_infeasible():
    model = example_1()
    model.v[2] = 0
    master = mf.solve(model, mf.Benders(max_iterations=0, **PRINTED)).master
    assert (len(master.feasibility_cuts), len(master.optimality_cuts)) == (1, 1)


def facility_location(seed, congestion=0):
    random, sites, towns = np.random.default_rng(seed), range(4), range(6)
    distance, need = random.uniform(1, 9, (4, 6)), random.uniform(1, 5, 6)
    model = pyo.ConcreteModel()
    model.open = pyo.Var(sites, within=pyo.Binary)
    model.ship = pyo.Var(sites, towns, within=pyo.NonNegativeReals)
    sent = {i: sum(model.ship[i, j] for j in towns) for i in sites}
    model.serve = pyo.Constraint(
        towns, rule=lambda m, j: sum(m.ship[i, j] for i in sites) == need[j]
    )
    model.size = pyo.Constraint(sites, rule=lambda m, i: sent[i] <= 12 * m.open[i])
    model.cost = pyo.Objective(
        expr=sum(random.uniform(5, 25) * model.open[i] + congestion * sent[i] ** 2 for i in sites)
        + sum(distance[i, j] * model.ship[i, j] for i in sites for j in towns)
    )
    return model


@cache
def located_by_the_monolith(seed, congestion):
    return mf.solve(facility_location(seed, congestion), "monolith")


def farmer():
    """From Birge and Louveaux, Introduction to Stochastic Programming. The optimum is 108,390."""
    crops, model = ["wheat", "corn", "beets"], pyo.ConcreteModel()
    model.acres = pyo.Var(crops, within=pyo.NonNegativeReals)
    model.land = pyo.Constraint(expr=sum(model.acres.values()) <= 500)

    @model.Block([0.8, 1.0, 1.2])
    def year(block, weather):
        grown = {c: weather * y * model.acres[c] for c, y in zip(crops, [2.5, 3, 20], strict=True)}
        buy = block.buy = pyo.Var(crops[:2], within=pyo.NonNegativeReals)
        sell = block.sell = pyo.Var([*crops, "surplus"], within=pyo.NonNegativeReals)
        block.wheat = pyo.Constraint(expr=grown["wheat"] + buy["wheat"] - sell["wheat"] >= 200)
        block.corn = pyo.Constraint(expr=grown["corn"] + buy["corn"] - sell["corn"] >= 240)
        block.beets = pyo.Constraint(expr=sell["beets"] + sell["surplus"] <= grown["beets"])
        block.quota = pyo.Constraint(expr=sell["beets"] <= 6000)
        sales = 170 * sell["wheat"] + 150 * sell["corn"] + 36 * sell["beets"] + 10 * sell["surplus"]
        block.trade = pyo.Expression(expr=sales - 238 * buy["wheat"] - 210 * buy["corn"])

    planting = sum(p * model.acres[c] for c, p in zip(crops, [150, 230, 260], strict=True))
    trade = sum(block.trade for block in model.year.values()) / 3
    model.profit = pyo.Objective(expr=trade - planting, sense=pyo.maximize)
    return model


@pytest.mark.parametrize("split", [True, False])
@pytest.mark.parametrize("stabilise", [True, False])
class TestOtherModels:
    @pytest.mark.parametrize("congestion", [0, 0.3])
    @pytest.mark.parametrize("seed", range(2))
    def test_facility_location(self, seed, congestion, split, stabilise):
        model = facility_location(seed, congestion)
        result = mf.solve(model, mf.Benders(model.open, split=split, stabilise=stabilise))
        assert_loaded_and_feasible(model, result)
        assert_agree(result, located_by_the_monolith(seed, congestion), 2e-6)

    def test_two_stage_stochastic_program(self, split, stabilise):
        model = farmer()
        result = mf.solve(model, mf.Benders(split=split, stabilise=stabilise), gap=1e-9)
        assert result.status == "optimal"
        assert [result.objective, result.upper_bound] == pytest.approx([108_390] * 2)
        assert [acres.value for acres in model.acres.values()] == pytest.approx([170, 80, 250])
        assert len(result.master.theta) == (9 if split else 1)

    def test_without_the_p_property(self, split, stabilise):
        """The best x depends on v, so a cut that held x fixed would be too high."""
        model = pyo.ConcreteModel()
        x, v = model.x, model.v = pyo.Var(), pyo.Var()
        model.disc = pyo.Constraint(expr=x**2 + v**2 <= 9)
        model.cost = pyo.Objective(expr=(x - v) ** 2 + pyo.exp(x - 2 * v) + (x - 5) ** 2)
        result = mf.solve(model, mf.Benders("v", split=split, stabilise=stabilise))
        assert_agree(result, mf.solve(model, "monolith"), 2e-6)


def test_threads_give_the_same_answer(monkeypatch):
    serial = mf.solve(farmer(), "benders")
    monkeypatch.setattr(partition, "_WORTH_A_THREAD", 0)
    threaded = mf.solve(farmer(), "benders", threads=2)
    assert (threaded.objective, threaded.iterations) == (serial.objective, serial.iterations)


def test_free_variables_infeasibility_and_unboundedness():
    model = pyo.ConcreteModel()
    x, v = model.x, model.v = pyo.Var(bounds=(0, None)), pyo.Var()
    model.far = pyo.Constraint(expr=x >= 2 * (v - 5000))
    model.cost = pyo.Objective(expr=x - v)
    assert mf.solve(model, mf.Benders(v)).objective == pytest.approx(-5000)
    model.never = pyo.Constraint(expr=x <= -1)
    assert mf.solve(model, mf.Benders(v)).status == "infeasible"
    model.never.deactivate()
    model.cost.expr = x - 3 * v
    with pytest.raises(mf.InputError, match="unbounded"):
        mf.solve(model, mf.Benders(v))


def test_a_subproblem_that_is_convex_only_for_fixed_v_is_refused():
    model = example_1()
    model.product = pyo.Constraint(expr=model.x[1] * model.v[1] <= 0.5)
    with pytest.raises(mf.UnsupportedError, match="product is not convex"):
        mf.solve(model, "benders")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"complicating": "w"}, "no component 'w'"),
        ({"complicating": "first"}, "first is not a variable"),
        ({"complicating": example_1().v, "start": "linear"}, "another model"),
        ({"complicating": "x", "start": "values"}, r"needs a value for x\[1\]"),
        ({"start": "cubic"}, "unknown start"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(mf.InputError, match=message):
        mf.solve(example_1(), mf.Benders(**options))


class TestMaster:
    def test_it_can_be_extended(self):
        model = facility_location(0)

        def extend(master):
            master.spare = pyo.Var(bounds=(0, 1))
            master.most = pyo.Constraint(expr=sum(master.open.values()) + master.spare >= 4)

        result = mf.solve(model, mf.Benders(extend=extend))
        assert (result.master.spare.value, model.component("most")) == (1, None)
        model.most = pyo.Constraint(expr=sum(model.open.values()) >= 3)
        assert_agree(result, mf.solve(model, "monolith"), 1e-6)

    @pytest.mark.parametrize("relation", [lambda x: x <= 1, lambda x: x >= 3])
    def test_an_extension_binds_priced_paths_too(self, relation):
        def extend(master):
            master.middle = pyo.Constraint(expr=relation(master.flow[3]))

        model = mf.formulate(mf.read("braess"))
        result = mf.solve(model, mf.Benders(extend=extend))
        extend(model)
        assert_agree(result, mf.solve(model, "monolith"), 2e-6)

    def test_it_cannot_use_a_subproblems_variable(self):
        model = example_1()

        def extend(master):
            master.wrong = pyo.Constraint(expr=model.x[1] <= 1)

        with pytest.raises(mf.UnsupportedError, match=r"x\[1\]: it is not complicating"):
            mf.solve(model, mf.Benders(extend=extend))

    @pytest.mark.parametrize("form", ["path", "arc"])
    def test_the_block_is_the_twin_of_the_arrays(self, form):
        result = mf.solve(random_problem(1, "kleinrock"), mf.Benders(form=form), gap=1e-7)
        master = result.master
        assert pyo.value(master.cost) == pytest.approx(result.objective)
        assert min(c.slack() for c in master.component_data_objects(pyo.Constraint)) > -1e-7
        assert mf.solve(master, "monolith").objective == pytest.approx(result.lower_bound, rel=3e-7)

    def test_stale_cuts_leave(self):
        problem = random_problem(1, "kleinrock")
        kept, pruned = (mf.solve(problem, mf.Benders(patience=n), gap=1e-8) for n in (0, 2))
        assert_agree(kept, pruned, 2e-8)
        assert len(pruned.master.optimality_cuts) < 0.6 * len(kept.master.optimality_cuts)


class TestRouting:
    @pytest.fixture
    def no_ipopt(self, monkeypatch):
        monkeypatch.setattr(Ipopt, "_solve", lambda *_: pytest.fail("Ipopt ran"))

    @pytest.mark.usefixtures("no_ipopt")
    @pytest.mark.parametrize("form", ["path", "arc"])
    @pytest.mark.parametrize("start", ["linear", "quadratic"])
    @pytest.mark.parametrize(
        ("cost", "options"),
        [
            ("bpr", {}),
            ("kleinrock", {"load": 0.99}),
            ("kleinrock", {"objective": "user"}),
            ("linear", {}),
            (lambda x, capacity: np.cosh(x / capacity), {}),
        ],
    )
    def test_every_cost_without_a_nonlinear_solver(self, cost, options, start, form):
        problem = random_problem(6, cost, **options)
        result = mf.solve(problem, mf.Benders(start=start, form=form))
        assert_agree(result, mf.solve(problem, gap=1e-9), 2e-6)
        assert_conserves_flow(problem, result.flow)

    @pytest.mark.parametrize("form", ["path", "arc"])
    @pytest.mark.parametrize("start", ["linear", "quadratic"])
    def test_the_twins_agree_with_the_shortcuts(self, start, form):
        problem = mf.read("bottleneck:2,2,1,middle=1.5,perturb=0.3")
        twin = mf.solve(problem, mf.Benders(start=start, form=form, shortcuts=False), gap=1e-5)
        assert_agree(twin, mf.solve(problem, "benders"), 2e-5)

    def test_analytic_cuts_equal_those_from_ipopt(self):
        problem, cuts = mf.read("bottleneck:2,2,2,perturb=0.3"), []
        for shortcuts in (True, False):
            method = mf.Benders(form="arc", shortcuts=shortcuts, max_iterations=0)
            last = list(mf.solve(problem, method, gap=1e-9).master.optimality_cuts.values())[-10:]
            slopes = [generate_standard_repn(cut.expr.args[0]).linear_coefs[0] for cut in last]
            cuts.append(sorted(slopes))
        assert cuts[0] == pytest.approx(cuts[1], rel=1e-6)

    def test_one_cut_takes_more_iterations_than_split_cuts(self):
        problem = mf.from_tables(*random_tables(0, 10, 30, 20))
        one, split = (mf.solve(problem, mf.Benders(split=s), gap=1e-4) for s in (False, True))
        assert_agree(one, split, 2e-4)
        assert one.iterations > 2 * split.iterations

    @pytest.mark.parametrize("form", ["path", "arc"])
    def test_a_good_start_saves_iterations(self, form):
        problem, method = random_problem(2), mf.Benders(form=form)
        earlier, cold = mf.solve(problem, gap=1e-12), mf.solve(problem, method)
        for start in (earlier, earlier.flow):
            warm = mf.solve(problem, method, start=start)
            assert_agree(warm, cold, 2e-6)
            assert warm.iterations <= cold.iterations
        assert mf.solve(problem, mf.Benders(), start=earlier).iterations == 1

    def test_overload_is_infeasible(self):
        problem = random_problem(0, "kleinrock", load=1.01)
        for subject, form in [
            (problem, "path"),
            (mf.formulate(problem), "path"),
            (mf.formulate(problem), "arc"),
        ]:
            assert mf.solve(subject, mf.Benders(form=form)).status == "infeasible"

    def test_gurobi_as_the_master(self):
        pytest.importorskip("gurobipy")
        problem = random_problem(3, "kleinrock")
        assert_agree(mf.solve(problem, "benders", solver="gurobi"), mf.solve(problem), 2e-6)
        located = mf.solve(facility_location(1, 0.3), "benders", solver="gurobi")
        assert_agree(located, located_by_the_monolith(1, 0.3), 2e-6)

    def test_table_ii_at_its_smallest_size(self):
        assert round(mf.solve(mf.read("bottleneck:100,5,100"), "benders").objective, 3) == 48.182

    @pytest.mark.parametrize("cost", ["kleinrock", "bpr"])
    @pytest.mark.parametrize(
        "name", ["arc-demand-pairs/C148.txt", "pisa/planar100", "tntp/SiouxFalls"]
    )
    def test_real_networks(self, name, cost):
        halved = (name, cost) == ("tntp/SiouxFalls", "kleinrock")
        problem = mf.read(public(name), cost=cost, demand_scale=0.5 if halved else 1)
        assert_agree(mf.solve(problem, "benders", gap=1e-5), mf.solve(problem, gap=1e-9), 1e-5)


def two_discs(through_a_copy, row=1.0, cost=1.0):
    """The discs first touch at y = e, in one point, where the subproblem has no multipliers."""
    model = pyo.ConcreteModel()
    y, across, up = model.y, model.across, model.up = (
        pyo.Var(bounds=(1, None)),
        pyo.Var(),
        pyo.Var(),
    )
    if through_a_copy:
        y = model.copy = pyo.Var(bounds=(1, None))
        model.same = pyo.Constraint(expr=model.copy == model.y)
    model.disc = pyo.Constraint([-1, 1])
    for centre in model.disc.index_set():
        model.disc[centre] = row * ((across - centre) ** 2 + up**2) <= row * pyo.log(y)
    model.cost = pyo.Objective(expr=cost * (model.y**2 - up))
    return model


class TestSubproblemsWithoutAnInterior:
    @pytest.mark.parametrize(
        ("through_a_copy", "row", "cost"), [(False, 1, 1), (True, 1, 1), (True, 1e-8, 1e8)]
    )
    def test_two_discs(self, through_a_copy, row, cost):
        model = two_discs(through_a_copy, row, cost)
        result = mf.solve(model, mf.Benders(model.y), gap=1e-4)
        assert result.status == "optimal"
        assert result.lower_bound <= 7.37216 * cost
        assert result.objective == pytest.approx(7.37216 * cost, rel=1e-4)

    def test_eight_processes(self):
        model = eight_processes()
        result = mf.solve(model, "benders")
        assert (result.status, round(result.objective, 2)) == ("optimal", 68.01)
        assert [unit for unit in model.built if model.built[unit].value] == [2, 4, 6, 8]
