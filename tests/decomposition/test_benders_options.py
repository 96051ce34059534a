"""Each option of Benders changes the run in the way that it says."""

import numpy as np
import pyomo.environ as pyo
import pytest

import manyflow as mf
from manyflow.decomposition.benders import pricing, starts
from manyflow.decomposition.benders.master import Master
from manyflow.graph.shortest_paths import ShortestPaths
from manyflow.solvers.highs import Highs
from manyflow.solvers.ipopt import Ipopt
from manyflow.solvers.piqp import Piqp
from tests.decomposition.test_benders import example_1, facility_location, farmer
from tests.drawn_edits import Draw
from tests.helpers import assert_agree, random_problem, two_roads

CAPACITY = np.array([4.0, 6.0])
SMALL = "bottleneck:3,2,3,perturb=0.3"


def queues():
    return two_roads(5, "kleinrock", capacity=CAPACITY)


def delay(flow):
    return (flow / (CAPACITY - flow)).sum()


def cut_count(result):
    return len(result.master.optimality_cuts)


@pytest.fixture
def used(monkeypatch):
    """The names of the solvers and shortcuts that have run."""
    names = set()

    def spy(owner, attribute, name):
        original = getattr(owner, attribute)

        def recorded(*arguments, **keywords):
            names.add(name)
            return original(*arguments, **keywords)

        monkeypatch.setattr(owner, attribute, recorded)

    for solver in (Highs, Ipopt, Piqp):
        spy(solver.backend, "_solve", solver.name)
    spy(ShortestPaths, "_search", "shortest paths")
    spy(starts.path_newton, "run", "path-newton")
    return names


@pytest.mark.parametrize(
    ("options", "solver", "expected"),
    [
        ({}, None, {"highs", "shortest paths", "path-newton"}),
        ({"printed": True}, None, {"highs", "piqp"}),
        ({"printed": True, "start": "linear"}, None, {"highs"}),
        ({"shortcuts": False}, None, {"highs", "ipopt"}),
        ({"shortcuts": False, "form": "arc"}, None, {"highs", "ipopt"}),
        ({"shortcuts": False}, "piqp", {"highs", "ipopt", "piqp"}),
    ],
)
def test_what_does_the_work(used, options, solver, expected):
    result = mf.solve(queues(), mf.Benders(max_iterations=1, **options), solver=solver, gap=0)
    assert (result.status, result.iterations, used) == ("iteration_limit", 1, expected)


@pytest.mark.parametrize(
    ("options", "rows"),
    [({}, 0), ({"form": "arc"}, 3 * 7), ({"printed": True}, 9), ({"shortcuts": False}, 9)],
)
def test_the_form_of_the_master(options, rows):
    """Commodities have no row, one for each node that an origin reaches, or one for each pair."""
    method = mf.Benders(start="linear", max_iterations=0, **options)
    master = mf.solve(mf.read(SMALL), method).master
    assert sum(name.startswith("commodity") for name in master.rows) == rows
    assert hasattr(master, "paths") == (not options)


class TestStarts:
    @pytest.mark.parametrize("options", [{}, {"form": "arc"}, {"printed": True}])
    @pytest.mark.parametrize(("start", "first"), [("linear", 0), ("quadratic", 14 / 13)])
    def test_each_minimises_its_own_series(self, start, first, options):
        """At the quadratic start, 1 / c + 2 x / c ** 2 is the same on both roads."""
        result = mf.solve(queues(), mf.Benders(start=start, max_iterations=0, **options))
        assert result.flow == pytest.approx([first, 5 - first], abs=1e-4)

    @pytest.mark.parametrize("form", ["path", "arc"])
    @pytest.mark.parametrize("by_values", [False, True])
    def test_a_given_start_is_the_only_one(self, used, form, by_values):
        model, flow = mf.formulate(queues()), np.array([2.5, 2.5])
        if by_values:
            for variable in model.component_data_objects(pyo.Var):
                variable.value = 2.5
            for commodity in model.commodity.values():
                commodity.flow.set_values(dict(enumerate(flow)))
        method = mf.Benders(start="values" if by_values else "linear", form=form, stabilise=False)
        start = None if by_values else flow
        result = mf.solve(model, method.with_options({"max_iterations": "0"}), start=start)
        assert np.sort(result.memory["benders.point"]) == pytest.approx([0, 0, 2.5, 2.5])
        assert not used & {"path-newton", "piqp"}
        assert_agree(mf.solve(model, method, start=start), mf.solve(queues()), 2e-6)

    def test_a_start_whose_shortest_paths_do_not_fit(self):
        problem = random_problem(6, "kleinrock", load=0.99)
        result = mf.solve(problem, "benders", start=np.zeros(problem.network.link_count))
        assert_agree(result, mf.solve(problem, gap=1e-9), 2e-6)


class TestPrinted:
    def test_it_is_the_cutting_plane_method_by_hand(self):
        """Each master is solved here by enumeration: its optimum is where two cuts cross."""
        problem = two_roads(3, "kleinrock", capacity=CAPACITY)
        result = mf.solve(problem, mf.Benders(printed=True, max_iterations=4), gap=0)
        points, bounds = [6 / 13], []
        for _ in range(4):
            flow = np.c_[points, 3 - np.array(points)]
            slope = CAPACITY / (CAPACITY - flow) ** 2
            constant = flow / (CAPACITY - flow) - slope * flow
            with np.errstate(all="ignore"):
                crossings = (constant[:, None] - constant) / (slope - slope[:, None])
            tried = np.r_[0, 3, crossings[..., 0].ravel(), 3 - crossings[..., 1].ravel()]
            tried = tried[(tried >= 0) & (tried <= 3)]
            estimate = (constant + slope * np.c_[tried, 3 - tried][:, None]).max(axis=1).sum(axis=1)
            points.append(tried[estimate.argmin()])
            bounds.append(estimate.min())
        assert result.history.lower_bound.tolist() == pytest.approx(bounds, rel=1e-6)
        assert cut_count(result) == 2 * len(points)

    def test_it_removes_no_cut(self):
        problem = mf.read(SMALL)
        result = mf.solve(problem, mf.Benders(split=False, printed=True), gap=1e-5)
        assert cut_count(result) >= result.iterations > 2 * mf.Benders.patience
        assert_agree(result, mf.solve(problem), 1e-5)

    def test_it_takes_no_patience(self):
        with pytest.raises(mf.InputError, match="takes no patience"):
            mf.Benders(printed=True, patience=3)

    def test_the_master_alone_finds_an_overload(self):
        problem = two_roads(11, "kleinrock", capacity=CAPACITY)
        assert mf.solve(problem, mf.Benders(printed=True)).status == "infeasible"


class TestStabilise:
    def test_in_out_cuts_halfway_to_the_best_point(self):
        plain, stable = (
            mf.solve(queues(), mf.Benders(form="arc", stabilise=on, max_iterations=1), gap=0)
            for on in (False, True)
        )
        before, proposed = plain.memory["benders.point"][[2, 4]]
        assert stable.memory["benders.point"][4] == pytest.approx((before + proposed) / 2)

    def test_a_fan_of_tangents_surrounds_the_start(self):
        plain, stable = (
            mf.solve(queues(), mf.Benders(stabilise=on, max_iterations=0)) for on in (False, True)
        )
        assert cut_count(plain) == 4 < cut_count(stable)

    def test_the_fan_keeps_up_with_an_optimum_beside_the_pole(self):
        problem = random_problem(29, "kleinrock", load=0.999)
        assert_agree(mf.solve(problem, mf.Benders(start="linear")), mf.solve(problem), 2e-6)

    def test_in_out_reaches_a_curved_boundary_from_inside(self):
        """The master's points stay just outside a disc, so only the halfway points are feasible."""
        model = Draw(154).model
        assert_agree(mf.solve(model, "benders", gap=1e-4), mf.solve(model, "monolith"), 1e-4)

    def test_an_integer_master_is_relaxed_first(self):
        model = pyo.ConcreteModel()
        model.v = pyo.Var(within=pyo.Integers, bounds=(0, 9))
        model.floor = pyo.Constraint(expr=2 * model.v >= 3)
        model.cost = pyo.Objective(expr=model.v)
        first = [
            mf.solve(model, mf.Benders(stabilise=on, max_iterations=1)) for on in (False, True)
        ]
        assert [result.lower_bound for result in first] == pytest.approx([2, 1.5])


@pytest.mark.parametrize("stabilise", [True, False])
def test_stabilise_polishes_each_integer_point(monkeypatch, stabilise):
    held, continuous = [], Master.continuous

    def recorded(master, fixed_at=None):
        held.append(fixed_at is not None)
        return continuous(master, fixed_at)

    monkeypatch.setattr(Master, "continuous", recorded)
    model = facility_location(0, congestion=0.3)
    mf.solve(model, mf.Benders(model.ship, stabilise=stabilise), gap=1e-4)
    assert any(held) == stabilise


def test_gurobi_takes_the_master_from_highs(used):
    pytest.importorskip("gurobipy")
    assert mf.solve(queues(), "benders", solver="gurobi").status == "optimal"
    assert "highs" not in used


def test_patience_zero_keeps_every_path_in_the_linear_program(monkeypatch):
    held, solve = [], pricing.solve_compactly
    monkeypatch.setattr(
        pricing, "solve_compactly", lambda *given: held.append(len(given[2])) or solve(*given)
    )
    for patience in (0, 10):
        held.clear()
        mf.solve(mf.read(SMALL), mf.Benders(start="linear", patience=patience))
        assert any(held) == bool(patience)


def test_complicating_chooses_the_masters_variables():
    for chosen in (None, "x"):
        master = mf.solve(example_1(), mf.Benders(complicating=chosen)).master
        assert hasattr(master, "x") == (chosen == "x")


class TestExtend:
    def test_the_documented_cap_moves_the_flow(self):
        def cap(master):
            master.cap = pyo.Constraint(expr=master.flow[1] <= 3)

        free, capped = (mf.solve(queues(), mf.Benders(extend=extend)) for extend in (None, cap))
        assert free.flow[1] > 3.2
        assert capped.flow == pytest.approx([2, 3])
        assert [capped.objective, capped.lower_bound] == pytest.approx(
            [delay(np.array([2, 3]))] * 2
        )

    def test_a_row_on_an_estimate_holds_with_priced_paths(self):
        def floor(master):
            master.floor = pyo.Constraint(expr=master.theta[0] + master.theta[1] >= 0.1)

        result = mf.solve(queues(), mf.Benders(extend=floor))
        assert result.master.paths
        assert_agree(result, mf.solve(queues()), 2e-6)


@pytest.mark.parametrize(
    ("subject", "options"),
    [
        (lambda: mf.read(SMALL), {}),
        (lambda: mf.read(SMALL), {"form": "arc"}),
        (lambda: mf.read(SMALL), {"printed": True}),
        (lambda: random_problem(2), {}),
        (queues, {"shortcuts": False, "split": False}),
        (lambda: facility_location(0), {}),
        (farmer, {}),
    ],
)
def test_pyomo_solves_the_master_to_the_same_value(subject, options):
    result = mf.solve(subject(), mf.Benders(**options))
    assert result.status == "optimal"
    pyo.assert_optimal_termination(pyo.SolverFactory("highs").solve(result.master))
    sign = -1 if subject is farmer else 1
    assert sign * pyo.value(result.master.cost) == pytest.approx(result.objective, rel=2e-6)
