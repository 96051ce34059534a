"""Separators, heuristics, starts, methods and pricers of the user's own."""

import itertools
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import manyflow as mf
from manyflow.decomposition.design import search
from manyflow.plugins import Solution, routing_of
from tests.edits import assert_loaded_and_feasible
from tests.helpers import assert_agree, random_problem, random_tables, shortest_distances

DESIGN = "design:7,26,6,capacity=2,fixed=0.2"


def modular():
    links, demand = random_tables(0, nodes=5, extra_links=14, pairs=4)
    links = links[["tail", "head"]].assign(cost=0.1, module_capacity_0=4, module_cost_0=1 + links.b)
    return mf.from_tables(links, demand, modules="any")


def projects():
    """Routing in which each link's flow costs less if a project is built."""
    model = mf.formulate(random_problem(0))
    model.build = pyo.Var(range(6), within=pyo.Binary)
    model.saved = pyo.Var(range(6), bounds=(0, 5))
    model.room = pyo.Constraint(range(6), rule=lambda m, a: m.saved[a] <= 5 * m.build[a])
    model.use = pyo.Constraint(range(6), rule=lambda m, a: m.saved[a] <= m.flow[a] + 1)
    model.cost.expr += sum(0.5 * model.build[a] - (1 + a) * model.saved[a] for a in range(6))
    return model


SUBJECTS = {
    "design-search": lambda: (model := mf.formulate(mf.read(DESIGN)), model.open),
    "modular": lambda: (model := mf.formulate(modular()), model.modules),
    "path-newton": lambda: (model := projects(), model.build),
    "benders": lambda: (model := projects(), model.build),
    "monolith": lambda: (model := mf.formulate(mf.read(DESIGN)), model.open),
}


def reference(model):
    """A method that shares no tree with the one under test."""
    return mf.solve(model, "benders" if hasattr(model, "build") else "monolith", gap=1e-7)


def rivals(model, decisions):
    """Rows that the optimum violates: of each two of its choices, one must be cut back."""
    reference(model)
    chosen = [(variable, variable.value) for variable in decisions.values() if variable.value][:3]
    return [a + b <= most + more - 1 for (a, most), (b, more) in itertools.combinations(chosen, 2)][
        :2
    ]


def rows_of(model):
    return sum(len(rows) for rows in model.component_objects(pyo.Constraint))


class TestSeparators:
    @pytest.mark.parametrize("method", SUBJECTS)
    def test_lazy_rows_give_the_optimum_of_the_model_that_has_them(self, method):
        model, decisions = SUBJECTS[method]()
        free, rows, before = reference(model), rivals(model, decisions), rows_of(model)
        lazy = mf.solve(
            model, method, gap=1e-5, separators=lambda _: (r for r in rows if not pyo.value(r))
        )
        assert lazy.method == method
        assert all(pyo.value(row) for row in rows) and rows_of(model) == before
        assert_loaded_and_feasible(model, lazy)
        assert lazy.history.objective.min() >= lazy.objective - 1e-9 * abs(lazy.objective)
        model.stated = pyo.Constraint(range(len(rows)), rule=lambda _, i: rows[i])
        assert_agree(lazy, reference(model), 2e-5)
        assert lazy.objective > free.objective + 1e-4 * abs(free.objective)

    @pytest.mark.parametrize("method", ["path-newton", "benders", "bundle", "column-generation"])
    def test_tangents_of_a_convex_row_close_in_on_its_optimum(self, method):
        model = mf.formulate(random_problem(1, "linear", load=0.5))
        a, b = np.argsort(-mf.solve(model).flow)[:2].tolist()
        x, y = model.flow[a], model.flow[b]
        radius = 0.9 * np.hypot(x.value, y.value)

        def tangent(_):
            if (length := np.hypot(x.value, y.value)) > radius * (1 + 1e-6):
                yield (x.value * x + y.value * y) / length <= radius

        result = mf.solve(model, method, separators=[tangent], gap=1e-6)
        assert result.status == "optimal" and np.hypot(x.value, y.value) <= radius * (1 + 2e-6)
        model.ball = pyo.Constraint(expr=x**2 + y**2 <= radius**2)
        assert result.objective == pytest.approx(mf.solve(model, "monolith").objective, rel=1e-5)

    def test_a_valid_cut_at_a_fractional_point_lifts_the_root(self):
        problem = mf.read("design:8,36,7,capacity=5,fixed=0.3")
        best, model, seen = mf.solve(problem), mf.formulate(problem), []

        def objective_cut(point):
            seen.append(max(min(y.value, 1 - y.value) for y in point.open.values()))
            fixed = sum(point.parameters.fixed_cost[a] * point.open[a] for a in point.links)
            return fixed >= float(problem.network.columns["fixed_cost"] @ best.links.open)

        plain, cut = (
            mf.solve(model, mf.DesignSearch(max_iterations=1, separators=own), threads=1)
            for own in (None, objective_cut)
        )
        assert max(seen) > 0.2
        assert plain.lower_bound < cut.lower_bound <= best.objective

    def test_a_row_on_one_commodity_and_a_problem_without_a_model(self):
        problem = mf.read(DESIGN)
        link = int((free := mf.solve(problem)).commodity_flows[0].argmax())
        most = 0.5 * free.commodity_flows[0, link]
        result = mf.solve(problem, separators=lambda m: m.commodity[0].flow[link] <= most)
        assert (result.status, result.method) == ("optimal", "design-search")
        assert result.commodity_flows[0, link] <= most * (1 + 1e-7)
        assert result.objective > free.objective

    def test_rows_that_nothing_meets_leave_no_solution_in_the_model(self):
        model = mf.formulate(mf.read(DESIGN))
        result = mf.solve(model, separators=lambda m: (0, sum(m.open.values()), 2))
        assert (result.status, result.objective) == ("infeasible", None)
        assert {y.value for y in model.open.values()} == {None}

    def test_a_late_row_withdraws_a_solution_that_had_passed(self):
        model, calls = mf.formulate(mf.read(DESIGN)), itertools.count()
        (row, _), best = rivals(model, model.open), mf.solve(model)
        result = mf.solve(
            model, start=best.links.open, separators=lambda _: row if next(calls) else None
        )
        assert result.status == "optimal" and pyo.value(row) and result.objective > best.objective

    def test_a_run_that_is_stopped_returns_no_solution_that_breaks_a_row(self):
        model = mf.formulate(mf.read(DESIGN))
        rows = [sum(model.open.values()) >= 25]
        result = mf.solve(model, separators=lambda _: rows, callback=lambda _: True)
        assert result.status == "interrupted"
        assert result.objective is None or pyo.value(rows[0])

    @pytest.mark.parametrize("answer", [3.0, "x <= 1", [False], [[1]]])
    def test_what_is_no_row_is_named(self, answer):
        with pytest.raises(mf.InputError, match="a separator must return Pyomo rows"):
            mf.solve(mf.read(DESIGN), separators=lambda _: answer)

    @pytest.mark.parametrize("option", ["separators", "heuristics"])
    def test_what_is_no_function_is_named(self, option):
        for make in (mf.Benders, lambda **given: mf.solve(mf.read(DESIGN), **given)):
            with pytest.raises(mf.InputError, match=f"{option} must be a function"):
                make(**{option: "mine"})

    def test_a_row_that_a_callback_adds_gets_one_notice(self, caplog):
        model = mf.formulate(random_problem(0))
        model.cuts = pyo.ConstraintList()
        mf.solve(model, callback=lambda _: None)
        assert "separators=" not in caplog.text
        mf.solve(model, callback=lambda _: model.cuts.add(model.flow[0] <= 1e3))
        assert caplog.text.count("separators=") == 1


@pytest.fixture
def no_heuristics(monkeypatch):
    """The search's own moves find nothing but the design with every link open."""
    monkeypatch.setattr(search, "slope_scaling", lambda *_: ())
    monkeypatch.setattr(search._Worker, "dive", lambda *_, **__: None)
    return mf.DesignSearch(max_iterations=1)


@pytest.fixture(scope="module")
def larger():
    problem = mf.read("design:10,50,15,capacity=3,fixed=0.1")
    return problem, mf.solve(problem)


def by_name(_, opened):
    return {f"open[{a}]": value for a, value in enumerate(opened)}


def in_the_model(model, opened):
    model.open.set_values(dict(enumerate(opened)))
    return model


FORMS = [
    lambda _, opened: opened,
    lambda _, opened: np.array(opened, bool),
    lambda _, opened: dict(enumerate(opened)),
    lambda _, opened: pd.DataFrame({"link": np.flatnonzero(opened), "open": 1}),
    lambda model, opened: {model.open: opened},
    lambda model, opened: pyo.ComponentMap(zip(model.open.values(), opened, strict=True)),
    by_name,
    in_the_model,
]


class TestProposals:
    @pytest.mark.parametrize("form", FORMS)
    def test_a_heuristics_design_becomes_the_best(self, form, larger, no_heuristics):
        problem, best = larger
        opened = best.links.open.tolist()
        result = mf.solve(problem, no_heuristics, threads=1, heuristics=lambda m: form(m, opened))
        assert result.objective == pytest.approx(best.objective)
        assert mf.check(problem, result)

    @pytest.mark.parametrize("form", FORMS)
    def test_a_start_is_the_first_design(self, form, larger, no_heuristics):
        problem, best = larger
        start = form(model := mf.formulate(problem), best.links.open.tolist())
        result = mf.solve(
            model, no_heuristics, threads=1, start="values" if start is model else start
        )
        assert result.history.objective[0] == pytest.approx(best.objective)
        assert_loaded_and_feasible(model, result)

    def test_without_them_the_design_is_worse(self, larger, no_heuristics):
        assert mf.solve(larger[0], no_heuristics, threads=1).objective > 1.01 * larger[1].objective

    @pytest.mark.parametrize("method", SUBJECTS)
    def test_every_tree_starts_from_the_users_values(self, method):
        model, decisions = SUBJECTS[method]()
        best = reference(model)
        start = {variable.name: variable.value for variable in decisions.values()}
        result = mf.solve(model, method, start=start, callback=lambda _: True)
        assert result.objective == pytest.approx(best.objective, rel=1e-4)

    @pytest.mark.parametrize("method", SUBJECTS)
    def test_an_infeasible_proposal_changes_nothing(self, method):
        model, decisions = SUBJECTS[method]()
        model.some, calls = pyo.Constraint(expr=sum(decisions.values()) >= 1), []
        nothing = {decisions: [0] * len(decisions)}
        result = mf.solve(model, method, gap=1e-5, heuristics=lambda m: calls.append(m) or nothing)
        assert calls[0] is model
        assert_agree(result, reference(model), 2e-5)

    def test_a_table_of_modules_is_a_start(self):
        best = mf.solve(problem := modular())
        again = mf.solve(problem, start=best.modules, callback=lambda _: True)
        assert again.history.objective[0] == pytest.approx(best.objective)

    def test_a_start_that_does_not_fit_gets_a_notice(self, caplog):
        assert mf.solve(mf.read(DESIGN), start=np.zeros(26)).status == "optimal"
        assert "the start cannot be completed" in caplog.text

    @pytest.mark.parametrize(
        ("start", "message"),
        [
            ([1, 0], "2 values for 26 variables"),
            (np.full(26, 0.5), r"open\[0\] the value 0.5"),
            ({"opened[0]": 1}, r"no variable opened\[0\]"),
            ({40: 1}, "no index 40"),
            (pd.DataFrame({"flow": [1]}), "no column `open`"),
        ],
    )
    def test_a_faulty_start_is_named(self, start, message):
        with pytest.raises(mf.InputError, match=f"the start .*{message}"):
            mf.solve(mf.read(DESIGN), start=start)


@pytest.mark.parametrize(
    ("method", "subject"),
    [
        (mf.DesignSearch, lambda: mf.read(DESIGN)),
        (mf.ModularSearch, modular),
        (mf.PathNewton, lambda: random_problem(0)),
    ],
)
def test_extend_is_the_same_edit_and_leaves_the_model_alone(method, subject):
    model = mf.formulate(subject())
    free, before = mf.solve(model), rows_of(model)
    busiest, second = np.argsort(-free.flow)[:2].tolist()

    def edit(master):
        master.over = pyo.Var(within=pyo.NonNegativeReals)
        master.cap = pyo.Constraint(
            expr=master.flow[busiest] <= 0.5 * free.flow[busiest] + master.over
        )
        master.cost.expr += 0.1 * free.objective / free.flow[busiest] * master.over
        master.flow[second].setub(1.2 * free.flow[second])

    extended = mf.solve(model, method(extend=edit), gap=1e-6)
    assert extended.master.over.value >= 0 and extended.objective > free.objective
    assert rows_of(model) == before and model.cost.active
    assert_agree(mf.solve(model), free, 1e-4)
    assert_agree(mf.solve(subject(), method(extend=edit), gap=1e-6), extended, 2e-6)
    edit(model)
    assert_agree(extended, mf.solve(model, "monolith", gap=1e-7), 2e-6)


@dataclass(frozen=True)
class AllOrNothing(mf.Method):
    share: float = 1.0

    def solve(self, program, tracker):
        costs, price = tracker.reduced(routing_of(program)).costs, mf.pricer(program)
        cheapest = price(costs.marginal(np.zeros(price.link_count)))
        tracker.offer(0.0, price.combine([cheapest] * 2, [self.share / 2] * 2))
        tracker.raise_bound(cheapest.cost)
        return tracker.result(tracker.step() or "local")


class TestMethodAndPricer:
    def test_a_users_method_is_named_audited_and_loaded(self):
        model = mf.formulate(problem := random_problem(0))
        result = mf.solve(model, AllOrNothing())
        assert result.method == "AllOrNothing"
        assert result.lower_bound <= mf.solve(problem).objective <= result.objective
        assert_loaded_and_feasible(model, result)
        short = mf.solve(problem, AllOrNothing(0.9))
        assert short.objective is None and "withheld" in short.message

    def test_a_method_that_returns_no_result_is_named(self):
        class Lazy(mf.Method):
            def solve(self, program, tracker):
                tracker.offer(1.0, Solution())

        with pytest.raises(mf.InputError, match="Lazy: solve must return"):
            mf.solve(random_problem(0), Lazy())

    @pytest.mark.parametrize("seed", range(3))
    def test_the_pricer_agrees_with_floyd_and_warshall(self, seed):
        problem = random_problem(seed)
        network, demand = problem.network, problem.demand
        prices = np.random.default_rng(seed).uniform(0, 5, network.link_count)
        for subject in (problem, mf.formulate(problem)):
            cheapest, loads = mf.pricer(subject)(prices), np.zeros(network.link_count)
            assert cheapest.distances == pytest.approx(shortest_distances(problem, prices))
            for pair, links in enumerate(map(list, cheapest.paths)):
                nodes = [demand.origin[pair], *network.head[links]]
                assert (
                    network.tail[links].tolist() == nodes[:-1]
                    and nodes[-1] == demand.destination[pair]
                )
                loads[links] += demand.amount[pair]
            assert cheapest.loads == pytest.approx(loads)
            assert cheapest.cost == pytest.approx(prices @ loads)

    def test_own_costs_count(self):
        links, demand = random_tables(0)
        links = links[["tail", "head"]].assign(cost=links.b, capacity=1e3, fixed_cost=0.0)
        design = mf.from_tables(links, demand)
        assert mf.pricer(design)(np.zeros(len(links))).cost == pytest.approx(
            mf.solve(design).objective
        )

    def test_turn_penalties_count(self):
        links = {"tail": [*"aabb"], "head": [*"bccc"], "cost": [1, 9, 1, 2]}
        turns = {"from_link": [0], "to_link": [2], "penalty": [5]}
        problem = mf.from_tables(links, {("a", "c"): 2}, cost="linear", turns=turns)
        cheapest = mf.pricer(problem)([1, 9, 1, 2])
        assert (cheapest.paths, cheapest.cost, cheapest.loads.tolist()) == (
            [(0, 3)],
            6,
            [2, 0, 0, 2],
        )

    @pytest.mark.parametrize("prices", [[1, 2], "dear", [np.nan] * 21, [-1] * 21])
    def test_faulty_prices_are_refused(self, prices):
        with pytest.raises(mf.InputError, match="price"):
            mf.pricer(random_problem(0))(prices)

    def test_elastic_demand_has_no_one_cheapest_path(self):
        with pytest.raises(mf.UnsupportedError, match="elastic"):
            mf.pricer(mf.read("elastic:6,14,6"))
