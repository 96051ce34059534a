from functools import cache

import numpy as np
import pyomo.environ as pyo
import pytest

import manyflow as mf
from manyflow.decomposition.design import search
from manyflow.decomposition.relaxations.flow_relaxation import FlowRelaxation
from manyflow.decomposition.relaxations.knapsack import Knapsack
from manyflow.program.design_rows import fixed_charge_of
from tests.checker import check_design
from tests.designs import best_by_enumeration, tiny, tiny_tables
from tests.edits import assert_loaded_and_feasible
from tests.helpers import assert_agree, public

SMALL = "design:7,24,8,capacity=3,fixed=0.1,seed=1"
OWN = {"commodity": [0, 1], "link": [4, 1], "cost": [0.1, None], "bound": [None, 1.5]}


def relaxed(model):
    model = model.clone()
    for variable in model.open.values():
        variable.domain = pyo.UnitInterval
    return model


@cache
def linear_bound(form):
    return mf.solve(relaxed(mf.formulate(mf.read(SMALL), form)), "monolith").objective


class TestTwins:
    """Each oracle's value is the optimum of the Pyomo model with the same rows priced."""

    @staticmethod
    def priced(model, prices):
        for row, price in prices:
            row.deactivate()
            model.cost.expr += price * (row.body - row.upper)
        return mf.solve(model, "monolith", gap=1e-10).objective

    @pytest.mark.parametrize("seed", range(4))
    def test_knapsack(self, seed):
        design, random = mf.read(SMALL), np.random.default_rng(seed)
        model, oracle = mf.formulate(design), Knapsack(fixed_charge_of(design.flow_program()))
        u = oracle.start * random.uniform(1, 2.5, len(oracle.start))
        potential = u.reshape(7, 8) / np.sqrt(design.demand)
        rows = [
            (b.balance[node], potential[node - 1, k])
            for k, b in model.commodity.items()
            for node in b.balance
        ]
        value, slope, y = oracle(u)
        assert 0 < y.sum() < len(y)
        assert value == pytest.approx(self.priced(model, rows))
        other = u + random.normal(size=len(u))
        assert oracle(other).value <= value + slope @ (other - u) + 1e-7

    @pytest.mark.parametrize("kind", ["shortest-path", "projected", "weak"])
    @pytest.mark.parametrize("seed", range(3))
    def test_flow_relaxations(self, seed, kind):
        design, random = (
            mf.read(SMALL.replace("capacity=3", "capacity=2")),
            np.random.default_rng(seed),
        )
        arrays, model = fixed_charge_of(design.flow_program()), mf.formulate(design)
        oracle = FlowRelaxation(arrays, kind)
        u = random.exponential(40, len(oracle.lower)) * (random.random(len(oracle.lower)) < 0.5)
        alpha = u[:24] / np.sqrt(np.minimum(arrays.capacity, arrays.demand.sum()))
        beta = u[24:].reshape(8, 24) / np.sqrt(arrays.bound) if kind != "weak" else 0 * arrays.bound
        rows = [(b.forcing[a], beta[k, a]) for k, b in model.commodity.items() for a in b.links]
        for a in model.links:
            model.flow[a].setub(None)
            if kind == "shortest-path":
                rows.append((model.forcing[a], alpha[a]))
                continue
            model.cost.expr += alpha[a] * (model.flow[a] - arrays.capacity[a])
            model.open[a].domain = pyo.NonNegativeReals
            if arrays.fixed[a] < beta[:, a] @ arrays.bound[:, a]:
                model.open[a].fix(1)
                model.forcing[a].deactivate()
        value, slope, _ = oracle(u)
        assert value == pytest.approx(self.priced(model, rows))
        other = np.maximum(u + 5 * random.normal(size=len(u)), 0)
        assert oracle(other).value <= value + slope @ (other - u) + 1e-7


class TestBounds:
    @pytest.mark.parametrize("method", ["volume", "subgradient", "bundle", "lp"])
    @pytest.mark.parametrize("relaxation", ["knapsack", "shortest-path", "projected", "weak"])
    def test_each_relaxation_by_each_method(self, relaxation, method):
        exact = linear_bound("weak" if relaxation == "weak" else "strong")
        result = mf.bound(mf.read(SMALL), method, relaxation=relaxation)
        assert (result.objective is None, result.method) == (relaxation != "weak", method)
        assert (
            exact * (1 - (1e-9 if method == "lp" else 2e-3))
            <= result.lower_bound
            <= exact * (1 + 1e-9)
        )

    def test_the_rules_take_different_ways_to_the_bound(self):
        rules = ["plain", "crowder", "camerini", "modified-camerini"]
        methods = [*(mf.Subgradient(rule) for rule in rules), mf.Subgradient(warm_start=False)]
        results = [mf.bound(mf.read(SMALL), method) for method in methods]
        assert len({result.history.lower_bound.mean() for result in results}) == len(methods)
        for result in results:
            assert result.lower_bound == pytest.approx(linear_bound("strong"), rel=2e-3)

    @pytest.mark.parametrize(
        "method", ["volume", "subgradient", "bundle", "lp", "design-search", "monolith", "benders"]
    )
    def test_infeasible_designs(self, method):
        assert mf.bound(tiny(0, demand_scale=9), method).status == "infeasible"
        narrow = {"commodity": [0, 0], "link": [0, 4], "bound": [0.5, 0.5]}
        assert mf.bound(tiny(0, commodity_links=narrow), method).status == "infeasible"


class TestWeakFlows:
    @staticmethod
    def assert_solves_the_weak_program(model, result):
        """With its flows fixed, the weak LP still has its optimum."""
        weak = relaxed(model)
        exact = mf.solve(weak, "monolith").objective
        for k, commodity in weak.commodity.items():
            for a in commodity.links:
                commodity.flow[a].fix(result.commodity_flows[k, a])
        assert mf.solve(weak, "monolith").objective == pytest.approx(exact, rel=1e-8)
        assert result.lower_bound <= exact * (1 + 1e-9)

    @pytest.mark.parametrize("method", ["volume", "subgradient", "bundle", "lp", mf.Volume(1)])
    def test_they_are_optimal_and_open_their_links(self, method):
        design = mf.read(SMALL.replace("capacity=3", "capacity=4"))
        result = mf.bound(design, method, relaxation="weak")
        self.assert_solves_the_weak_program(mf.formulate(design, "weak"), result)
        assert result.links.open.tolist() == (result.flow > 0).tolist()
        check_design(design, result)

    def test_under_edits(self):
        model = mf.formulate(tiny(1, commodity_links=OWN), "weak")
        model.open[6].fix(1)
        model.either = pyo.Constraint(expr=model.open[0] + model.open[5] >= 1)
        result = mf.bound(model, relaxation="weak")
        assert_loaded_and_feasible(model, result)
        self.assert_solves_the_weak_program(model, result)

    def test_a_design_that_breaks_a_row_is_withheld(self):
        model = mf.formulate(mf.read(SMALL))
        used = mf.bound(model, relaxation="weak").links.open.sum()
        model.few = pyo.Constraint(expr=sum(model.open.values()) <= used - 1)
        result = mf.bound(model, relaxation="weak")
        assert result.flow is None and result.message.endswith("no design")

    def test_the_volume_algorithm_goes_on_when_its_average_points_nowhere(self):
        result = mf.bound(mf.read(public("canad/c33.dow")), relaxation="weak")
        assert result.lower_bound == pytest.approx(378623.4906, rel=1e-3)


@cache
def enumerated(seed):
    design = tiny(seed, commodity_links=OWN if seed else None)
    return design, best_by_enumeration(design)


@pytest.mark.parametrize("method", ["auto", "monolith", "benders"])
@pytest.mark.parametrize("seed", range(2))
def test_designs_match_enumeration(seed, method):
    design, optimum = enumerated(seed)
    result = mf.solve(design, method, gap=1e-8)
    assert (result.status, result.objective) == ("optimal", pytest.approx(optimum))
    check_design(design, result)


@pytest.mark.parametrize("threads", [1, 2])
def test_the_moves_alone_reach_the_optimum(monkeypatch, threads):
    design = mf.read("design:10,50,15,capacity=3,fixed=0.1")
    optimum = mf.solve(design, "monolith").objective
    monkeypatch.setattr(search.FixedChargeSearch, "claim_proof", lambda *_: False)
    monkeypatch.setattr(search._Worker, "branch", lambda *_: 1e6)
    result = mf.solve(
        design,
        threads=threads,
        time_limit=30,
        callback=lambda now: (now.objective or np.inf) <= optimum * 1.002,
    )
    assert result.status == "interrupted"
    assert result.lower_bound <= optimum <= result.objective * (1 + 1e-4)
    check_design(design, result)


def test_the_checker_notices_a_shut_link():
    result = mf.solve(tiny(0))
    result.links["open"] = 0
    with pytest.raises(AssertionError, match="a shut or full link is used, the objective is wrong"):
        check_design(tiny(0), result)


def _budget(model, best):
    fixed = mf.read(SMALL).network.columns["fixed_cost"]
    spent = sum(fixed[a] * model.open[a] for a in model.links)
    model.budget = pyo.Constraint(expr=spent <= 0.98 * fixed @ best)


def _forced(model, best):
    model.open[int(np.argmin(best))].fix(1)


def _shut(model, best):
    model.open[int(np.argmax(best))].fix(0)


def _degree(model, best):
    tail = mf.read(SMALL).network.tail
    busiest = np.bincount(tail, best).argmax()
    leaving = np.flatnonzero(tail == busiest).tolist()
    model.degree = pyo.Constraint(
        expr=sum(model.open[a] for a in leaving) <= best[leaving].sum() - 1
    )


def _together(model, best):
    model.together = pyo.Constraint(
        expr=model.open[int(np.argmax(best))] == model.open[int(np.argmin(best))]
    )


def _costs(model, best):
    model.parameters.fixed_cost[int(np.argmin(best))] = -5
    model.cost.expr += 3 * model.flow[int(np.argmax(best))] + 11


@pytest.mark.parametrize("edit", [_budget, _forced, _shut, _degree, _together, _costs])
class TestEdits:
    @staticmethod
    @cache
    def edited(edit):
        model = mf.formulate(mf.read(SMALL))
        before = mf.solve(model, "monolith")
        edit(model, before.links["open"].to_numpy())
        after = mf.solve(model.clone(), "monolith", gap=1e-7)
        assert after.objective != pytest.approx(before.objective)
        return model, after

    @pytest.mark.parametrize(("method", "ran"), [("auto", "design-search"), ("benders", "benders")])
    def test_designs(self, edit, method, ran):
        model, expected = self.edited(edit)
        result = mf.solve(model := model.clone(), method, gap=1e-7)
        assert result.method == ran
        assert_agree(result, expected, 1e-6)
        assert_loaded_and_feasible(model, result)

    def test_bounds(self, edit):
        model = self.edited(edit)[0]
        exact = mf.solve(relaxed(model), "monolith").objective
        for relaxation in ("knapsack", "shortest-path", "projected"):
            bound = mf.bound(model, relaxation=relaxation).lower_bound
            assert exact * 0.997 <= bound <= exact * (1 + 1e-9), relaxation


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda model: setattr(model.open[2], "domain", pyo.UnitInterval), "is not binary"),
        (lambda model: model.forcing[2].deactivate(), "forcing .* is missing"),
        (lambda model: model.total_flow[2].deactivate(), "total_flow is missing"),
        (lambda model: setattr(model.flow[2], "domain", pyo.Integers), r"flow\[2\] is an integer"),
    ],
)
def test_other_edits_are_refused_by_name_and_left_to_the_monolith(edit, message):
    model = mf.formulate(mf.read(SMALL))
    edit(model)
    with pytest.raises(mf.UnsupportedError, match=message):
        mf.bound(model)
    assert mf.solve(model).method == "monolith"


class TestCongestion:
    @pytest.mark.parametrize("cost", ["kleinrock", "bpr"])
    @pytest.mark.parametrize("seed", range(2))
    def test_it_matches_enumeration(self, seed, cost):
        links = tiny_tables(seed)[0]
        capacity, time = links.capacity.to_numpy(), links.cost.to_numpy()

        def delay(x):
            per_unit = (
                1 / (capacity - x)
                if cost == "kleinrock"
                else time * (1 + 0.15 * (x / capacity) ** 4)
            )
            return 4 * x @ per_unit

        result = mf.solve(tiny(seed, cost=cost, objective="system", delay_weight=4), gap=1e-6)
        assert (result.status, result.method) == ("optimal", "benders")
        assert result.objective == pytest.approx(best_by_enumeration(tiny(seed), delay), rel=1e-5)

    def test_the_cuts_are_perspective_cuts(self):
        result = mf.solve(tiny(0, cost="kleinrock", delay_weight=4))
        assert any("open" in str(cut.expr) for cut in result.master.optimality_cuts.values())

    @pytest.mark.parametrize("name", ["r04.1", "c33"])
    def test_public_files_to_one_per_cent(self, name):
        design = mf.read(public(f"canad/{name}.dow"), cost="kleinrock", delay_weight=1000)
        assert mf.solve(design, gap=0.01).status == "optimal"


@pytest.mark.parametrize(
    ("name", "strong", "optimum"),
    [
        ("r01.5.dow", 105514.7588, 113036),
        ("c33.dow", 422853.2625, 423848),
        ("p33.dat", 511953.98753, None),
    ],
)
def test_public_files(name, strong, optimum):
    design = mf.read(public(f"canad/{name}"))
    assert mf.bound(design, "lp").lower_bound == pytest.approx(strong, rel=1e-8)
    assert strong * (1 - 1e-3) <= mf.bound(design).lower_bound <= strong * (1 + 1e-8)
    if optimum:
        result = mf.solve(design)
        assert (result.status, result.objective) == ("optimal", pytest.approx(optimum, rel=1e-4))
        check_design(design, result)
