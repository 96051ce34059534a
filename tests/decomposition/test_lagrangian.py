from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import sparse
from scipy.optimize import minimize_scalar

import manyflow as mf
from manyflow.decomposition.lagrangian import al_bundle
from manyflow.decomposition.lagrangian.bundle import Proximity
from manyflow.decomposition.lagrangian.dual import RAY, Legend, Pieces
from manyflow.decomposition.lagrangian.master import QuadraticMaster
from manyflow.decomposition.lagrangian.master_block import MasterBlock
from manyflow.decomposition.lagrangian.simplex_qp import SimplexQP
from manyflow.graph.loads import Marginals, flow_at_price
from manyflow.graph.shortest_paths import ShortestPaths
from tests.decomposition.test_benders import facility_location, farmer
from tests.edits import assert_loaded_and_feasible
from tests.helpers import (
    assert_agree,
    assert_conserves_flow,
    public,
    random_problem,
    shortest_distances,
    two_roads,
)
from tests.models.test_costs import COLUMNS, DELAYS, conical

SMOOTH = ["al-bundle", "ncp"]
GENERAL = ["bundle", "column-generation"]


def check(problem, method, gap=1e-6, **options):
    result = mf.solve(problem, method, gap=gap, **options)
    assert_agree(result, mf.solve(problem, gap=1e-10), 2 * gap)
    assert_conserves_flow(problem, result.flow)
    return result


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("cost", ["bpr", "kleinrock", conical])
@pytest.mark.parametrize("method", SMOOTH + GENERAL)
def test_the_prices_prove_the_bound(method, cost, seed):
    problem = random_problem(seed, cost)
    result = check(problem, method)
    most = np.minimum(problem.costs.limit * (1 - 1e-12), problem.demand.total)
    grid = np.linspace(0, most, 4001)
    conjugates = (problem.costs.value(grid) - result.prices * grid).min(axis=0).sum()
    paths = shortest_distances(problem, result.prices) @ problem.demand.amount
    assert paths + conjugates == pytest.approx(result.lower_bound, rel=2e-5)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("method", GENERAL)
def test_linear_multiflow_and_its_prices(method, seed):
    problem = random_problem(seed, "linear", load=0.95)
    result = check(problem, method, gap=1e-8)
    tolls = result.prices - result.links.cost
    paths = shortest_distances(problem, result.prices) @ problem.demand.amount
    assert (result.flow <= problem.costs.limit * (1 + 1e-9)).all()
    assert tolls.min() >= 0
    assert paths - tolls @ problem.costs.limit == pytest.approx(result.objective)


@pytest.mark.parametrize(
    "method",
    [
        mf.Ncp(cuts="origin"),
        mf.Ncp(cuts="aggregated"),
        mf.Bundle(cuts="origin"),
        mf.Bundle(cuts="commodity", split_links=False),
        mf.Bundle(cuts="aggregated"),
        mf.Bundle(strategy="hard"),
        mf.Bundle(strategy="heuristic", generate=False),
        mf.Bundle(t=1e-5),
        mf.Bundle(t=1e4),
        mf.Bundle(patience=1),
    ],
    ids=repr,
)
def test_configurations(method):
    check(random_problem(1, "kleinrock"), method, gap=1e-4)


def test_a_capped_bundle_keeps_its_size():
    result = check(
        random_problem(1, "linear", load=0.95), mf.Bundle(cuts="aggregated", size=4), gap=1e-4
    )
    assert 2 <= len(result.master.cuts) <= 5  # One more may come from the recovery.


def test_long_term_strategies_keep_t_from_dwindling():
    ends = {}
    for strategy in ("heuristic", "soft", "hard"):
        proximity = Proximity(1e-4, strategy)
        proximity._reference = 1.0
        for _ in range(10):
            proximity.update(False, ratio=-9, new_error=1, norm=1, error=1e-5, size=1)
        ends[strategy] = proximity.t
    assert ends["heuristic"] < ends["soft"] == 1e-4 < ends["hard"]


@pytest.mark.parametrize("method", SMOOTH + GENERAL)
@pytest.mark.parametrize(("cost", "load"), [("kleinrock", 1), ("kleinrock", 2), ("linear", 1.01)])
def test_overload_stops_as_infeasible(method, cost, load):
    problem = random_problem(2, cost, load)
    if cost == "linear" and method in SMOOTH:
        with pytest.raises(mf.UnsupportedError, match=r"flow\[0\].* hard capacity; use bundle"):
            mf.solve(problem, method)
    else:
        result = mf.solve(problem, method)
        assert (result.status, result.lower_bound) == ("infeasible", None)
        assert len(result.certificate)


@pytest.mark.parametrize("cost", [cost for cost, _ in DELAYS])
def test_conjugates_equal_a_direct_search(cost):
    costs = two_roads(cost=cost, **COLUMNS).costs
    for price in costs.marginal(np.array([3.0, 0]))[0] * np.array([0.5, 1.01, 3]):

        def net(x, price=price):
            return costs.value(np.array([x, 0]))[0] - price * x

        best = minimize_scalar(net, bounds=(0, 7.9), options={"xatol": 1e-10}).fun
        assert net(flow_at_price(Marginals.of(costs), 0, price, 0.0, 7.9)) == pytest.approx(
            best, abs=1e-5
        )


def as_block(master, solver="piqp"):
    block = MasterBlock(master.centre, master.components, Legend.none(len(master.centre)))
    block.state(master)
    return master.solve_stated(*block.compiled(), solver, gain=1)[0]


class TestMasters:
    @staticmethod
    def master(seed, components, bounded):
        random, count, size = np.random.default_rng(seed), 12, 5
        owner = np.arange(count) % components
        owner[-1] = RAY if bounded else owner[-1]
        slope = random.normal(size=(count, size))
        slope[1], slope[2] = slope[0], (slope[3] + slope[4]) / 2
        pieces = Pieces(
            owner,
            random.uniform(0, 2, count),
            sparse.csr_array(slope),
            sparse.csr_array((count, 1)),
        )
        free = np.full(size, np.inf)
        curvature = random.uniform(0.5, 2, size) if bounded else np.full(size, 0.5)
        lower = np.zeros(size) if bounded else -free
        return QuadraticMaster(
            pieces, components, np.zeros(size), random.normal(size=size), curvature, lower, free
        )

    @pytest.mark.parametrize("solver", ["highs", "ipopt", "piqp", "gurobi"])
    @pytest.mark.parametrize("seed", range(3))
    def test_the_arrays_equal_the_block_in_every_solver(self, seed, solver):
        if solver == "gurobi":
            pytest.importorskip("gurobipy")
        master = self.master(seed, components=3, bounded=True)
        fast = master.solve(None, gain=0.3)
        for step in (as_block(master, solver), master.solve(solver, gain=3)):
            assert step.h == pytest.approx(fast.h, abs=1e-3)
            gradient = master.linear + step.weights @ master.pieces.slope
            assert np.maximum(gradient / master.curvature, 0) == pytest.approx(fast.h, abs=1e-3)

    @pytest.mark.parametrize("seed", range(10))
    def test_the_dense_interior_point_method_equals_the_block(self, seed, monkeypatch):
        master = replace(
            self.master(seed, components=3, bounded=False), lower=np.r_[0, -1, [-np.inf] * 3]
        )
        expected = as_block(master)
        monkeypatch.setattr("manyflow.decomposition.lagrangian.master._SCHUR_FROM", 1)
        monkeypatch.setattr("manyflow.decomposition.lagrangian.master._solve", None)
        step = master.solve(None, gain=0.3)
        assert step.h == pytest.approx(expected.h, abs=1e-3)
        gradient = master.linear + step.weights @ master.pieces.slope
        assert np.maximum(2 * gradient, master.lower) == pytest.approx(expected.h, abs=1e-3)

    @pytest.mark.parametrize("seed", range(10))
    def test_the_active_set_method_equals_the_block(self, seed):
        master = self.master(seed, components=1, bounded=False)
        slopes, qp = master.pieces.slope.toarray(), None
        for count, slope in enumerate(slopes, 1):
            qp = qp.add(slope) or qp if qp else SimplexQP(slope)
            qp.solve(2.0, -master.linear, master.pieces.cost[:count])
        assert 2 * (qp.combination() + master.linear) == pytest.approx(as_block(master).h, abs=1e-3)


class TestInexactOracle:
    @staticmethod
    def oracle(problem, noise):
        """Shortest paths at prices that are off by up to this share."""
        exact, random = ShortestPaths(problem.network, problem.demand), np.random.default_rng(0)

        def route(prices):
            flow = exact.loads(prices * random.uniform(1 - noise, 1 + noise, len(prices)))[1]
            return flow, prices @ flow * 2 * noise / (1 + noise)

        return route

    def test_noise_is_attenuated_and_the_bound_stays_valid(self, monkeypatch):
        problem, seen = random_problem(0, "kleinrock"), []
        update = al_bundle.Stepsize.update
        monkeypatch.setattr(
            al_bundle.Stepsize, "update", lambda s, *a: seen.append(s.noisy) or update(s, *a)
        )
        result = mf.solve(problem, mf.AlBundle(oracle=self.oracle(problem, 0.02)))
        optimum = mf.solve(problem, gap=1e-10).objective
        assert any(seen) or "inexact" in result.message
        assert result.status == "stalled"
        assert result.lower_bound <= optimum <= result.objective <= 1.02 * optimum

    def test_a_little_noise_still_meets_a_gap(self):
        problem = random_problem(0, "kleinrock")
        check(problem, mf.AlBundle(oracle=self.oracle(problem, 1e-5)), gap=1e-3)

    def test_flows_that_route_nothing_are_refused(self):
        with pytest.raises(mf.InputError, match="route the demand"):
            mf.solve(mf.read("braess"), mf.AlBundle(oracle=lambda prices: (0 * prices, 0)))


def factories():
    """Three plants, each with its own knapsack, share a budget and a labour agreement."""
    model = pyo.ConcreteModel()

    @model.Block([1, 2, 3])
    def plant(block, i):
        block.make = pyo.Var([0, 1], bounds=(0, 4))
        block.hours = pyo.Constraint(expr=block.make[0] + block.make[1] <= 4)

    made = [(i, block.make) for i, block in model.plant.items()]
    model.budget = pyo.Constraint(expr=sum(i * x[0] + x[1] for i, x in made) <= 11)
    model.labour = pyo.Constraint(expr=model.plant[1].make[1] == model.plant[3].make[0] + 1)
    model.profit = pyo.Objective(
        expr=sum((3 + i) * x[0] + 2 * x[1] for i, x in made), sense=pyo.maximize
    )
    return model


@pytest.mark.parametrize("method", [mf.Bundle, mf.ColumnGeneration])
class TestOtherModels:
    def test_blocks_and_duals(self, method):
        model = factories()
        expected, result = mf.solve(model, "monolith"), mf.solve(model, method(), gap=1e-9)
        assert_agree(result, expected, 1e-8)
        assert_loaded_and_feasible(model, result)
        assert result.duals[model.budget] == pytest.approx(expected.duals[model.budget], rel=1e-4)

    def test_unbounded_blocks(self, method):
        assert mf.solve(farmer(), method(), gap=1e-8).objective == pytest.approx(108_390)

    def test_a_nonlinear_block(self, method):
        model = factories()
        model.profit.expr -= (model.plant[2].make[0] - model.plant[2].make[1]) ** 2
        assert_agree(
            mf.solve(model, method(["budget", "labour"])), mf.solve(model, "monolith"), 2e-6
        )

    def test_an_oracle_of_ones_own(self, method):
        model, calls = factories(), []

        def best_product(costs):
            calls.append(costs)
            return 4.0 * (np.arange(2) == costs.argmin()) * (costs.min() < 0)

        result = mf.solve(model, method(oracles=[(model.plant[2], best_product)]))
        assert calls
        assert_agree(result, mf.solve(model, "monolith"), 2e-6)
        with pytest.raises(mf.InputError, match="must return 2 values that are feasible"):
            mf.solve(model, method(oracles=[(model.plant[2], lambda costs: [4, 4])]))

    def test_infeasible_rows(self, method):
        model = factories()
        model.quota = pyo.Constraint(expr=sum(block.make[0] for block in model.plant.values()) >= 9)
        result = mf.solve(model, method())
        assert result.status == "infeasible"
        assert "quota" in result.message

    def test_integers_give_a_bound(self, method):
        model = facility_location(0)
        result = mf.solve(model, method(model.serve), time_limit=60)
        optimum = mf.solve(model, "monolith").objective
        for site in model.open.values():
            site.domain = pyo.UnitInterval
        assert (
            mf.solve(model, "monolith").objective * (1 - 1e-6)
            <= result.lower_bound
            <= optimum + 1e-6
        )


def test_relax_gives_a_concave_function_below_the_optimum():
    model = mf.formulate(random_problem(0))
    dual, random = mf.relax(model, "total_flow"), np.random.default_rng(0)
    optimum, free = (
        mf.solve(model),
        np.array([p.value for p in model.parameters.free_flow_time.values()]),
    )
    assert dual.constraints[3] == "total_flow[3]"
    assert dual.blocks == len(model.commodity) + len(model.links)
    for u, v in free * random.uniform(0.5, 1, (5, 2, len(free))):
        (value, slope), (other, _) = dual(u), dual(v)
        assert other <= value + slope @ (v - u) + 1e-9
        assert -np.inf < value <= optimum.objective
    assert dual(optimum.prices)[0] == pytest.approx(optimum.objective, rel=1e-5)


@pytest.mark.parametrize(
    ("name", "options", "printed"),
    [
        ("pisa/planar30", {"cost": "kleinrock"}, 125),
        ("pisa/grid3", {"cost": "bpr"}, 43),
        ("arc-demand-pairs/C904.txt", {"cost": "kleinrock"}, 240),
        ("tntp/SiouxFalls", {}, 105),
    ],
)
def test_al_bundle_takes_about_as_many_iterations_as_printed(name, options, printed):
    assert (
        check(mf.read(public(name), **options), "al-bundle", gap=1e-5).iterations <= 1.5 * printed
    )


def test_ncp_on_ndo148():
    result = mf.solve(
        mf.read(public("arc-demand-pairs/C148.txt"), cost="kleinrock"), "ncp", gap=1e-8
    )
    assert (round(result.objective, 5), result.status) == (151.92687, "optimal")
    assert result.iterations <= 15
