"""Limits that a formulation works out from its data give way to Params and to edits."""

import math

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import manyflow as mf
from manyflow.program import declaration
from tests.samples import MULGEN

PARALLEL = {"tail": ["a", "a"], "head": ["b", "b"]}
ONE_LINK = {"tail": ["a"], "head": ["b"]}


def optimum(subject, method="auto"):
    result = mf.solve(subject, method, gap=1e-5, threads=1)
    assert result.status == "optimal", result
    return pytest.approx(result.objective, rel=2e-5)


class TestDesign:
    """Link 0 costs 1 a unit and link 1 costs 5. Each costs 1 to open, and the demand is 8."""

    @pytest.fixture(autouse=True, params=[0, 10**9], ids=["built late", "built at once"])
    def late(self, request, monkeypatch):
        monkeypatch.setattr(declaration, "_BUILT_AT_ONCE", request.param)

    @staticmethod
    def problem(capacity, **options):
        links = PARALLEL | {"cost": [1, 5], "fixed_cost": [1, 1], "capacity": capacity}
        return mf.from_tables(links, {("a", "b"): 8}, **options)

    @pytest.mark.parametrize("method", ["auto", "monolith"])
    @pytest.mark.parametrize("old", [0, 4])
    def test_a_raised_capacity_is_used(self, old, method):
        model = mf.formulate(problem := self.problem([old, 10]))
        model.parameters.capacity[0] = 10
        assert (optimum(model, method), optimum(mf.vary(problem, capacity=10), method)) == (9, 9)

    def test_the_result_has_the_new_capacity(self):
        model = mf.formulate(self.problem([4, 10]))
        model.parameters.capacity[0] = 16
        assert mf.solve(model).links.utilisation[0] == 0.5

    @pytest.mark.parametrize("form", ["strong", "weak"])
    def test_a_rewritten_balance_lifts_the_commoditys_bounds(self, form):
        model = mf.formulate(self.problem([20, 20]), form)
        block = model.commodity[0]
        block.balance["a"] = block.flow[0] + block.flow[1] == 15
        block.balance["b"] = -block.flow[0] - block.flow[1] == -15
        assert optimum(model) == 1 + 15

    def test_so_does_a_row_in_place_of_the_balance(self):
        model = mf.formulate(self.problem([20, 20]))
        model.commodity[0].balance.deactivate()
        model.sent = pyo.Constraint(expr=sum(model.commodity[0].flow.values()) == 15)
        assert optimum(model) == 1 + 15

    def test_lost_demand_leaves_the_bounds_strong(self):
        model = mf.formulate(self.problem([20, 20]))
        block = model.commodity[0]
        model.lost = pyo.Var(within=pyo.NonNegativeReals)
        block.balance["a"] = block.flow[0] + block.flow[1] + model.lost == 8
        block.balance["b"] = -block.flow[0] - block.flow[1] - model.lost == -8
        model.cost.expr += 0.5 * model.lost
        assert (optimum(model), block.flow[0].ub) == (4, 8)

    def test_a_link_that_is_widened_by_hand_is_used(self):
        model = mf.formulate(self.problem([4, 10]))
        model.flow[0].setub(None)
        model.forcing[0] = model.flow[0] <= 12 * model.open[0]
        assert optimum(model) == 9

    def test_an_own_bound_outlives_a_change_of_demand_or_capacity(self):
        own = {"commodity": [0], "link": [0], "bound": [8]}
        problem = self.problem([20, 20], commodity_links=own)
        model = mf.formulate(problem)
        model.parameters.demand[0] = 16
        back_again = mf.vary(mf.vary(problem, capacity=2), capacity=20, demand_scale=2)
        scaled = self.problem([20, 20], commodity_links=own, demand_scale=2)
        for subject in (model, back_again, scaled):
            assert optimum(subject) == 2 + 8 * 1 + 8 * 5


def test_a_mulgen_bound_that_only_repeats_the_demand_follows_it(tmp_path):
    (tmp_path / "small.dat").write_text(MULGEN)
    bounds = mf.read(tmp_path / "small.dat", demand_scale=1.5).commodities.bound
    assert bounds.tolist() == [9, 4, 9, 1.5]


class TestModules:
    """A module of 4 costs 5, and the demand is 3."""

    @staticmethod
    def model(links=ONE_LINK, **options):
        sizes = {"capacity": [4], "cost": [5]}
        options = {"modules": "any", "module_table": sizes} | options
        return mf.formulate(mf.from_tables(links, {("a", "b"): 3}, **options))

    @pytest.mark.parametrize("method", ["auto", "monolith"])
    @pytest.mark.parametrize("factor", [2, 1000, 4e6])
    def test_a_reserve_buys_as_many_as_it_needs(self, factor, method):
        model = self.model(ONE_LINK | {"setup_cost": [2]})
        model.reserve = pyo.Constraint(expr=model.added[0] >= factor * model.flow[0])
        assert optimum(model, method) == 2 + 5 * math.ceil(factor * 3 / 4)
        assert model.needs_setup[0, 0].slack() >= 0

    @pytest.mark.parametrize("how", ["fix", "setlb"])
    def test_a_count_may_be_set(self, how):
        model = self.model(ONE_LINK | {"setup_cost": [2]})
        getattr(model.modules[0, 0], how)(9)
        assert optimum(model) == 2 + 5 * 9

    def test_counts_that_chase_each_other_are_bounded_by_their_cost(self):
        model = self.model(PARALLEL | {"setup_cost": [2, 2]})
        first, second = model.modules.values()
        model.ahead = pyo.Constraint(expr=first >= second + 5)
        model.near = pyo.Constraint(expr=1.1 * second >= first)
        assert optimum(model) == 4 + 5 * (55 + 50)

    def test_without_a_proof_there_is_no_bound(self):
        model = self.model(ONE_LINK | {"setup_cost": [2]})
        model.cost.expr -= 6 * model.modules[0, 0]
        result = mf.solve(model)
        assert (result.status, result.lower_bound) == ("local", None)
        assert "needs_setup[0,0]" in result.message
        model.modules[0, 0].setub(50)
        assert optimum(model) == 2 - 50

    @staticmethod
    def with_delay(weight, least=1, size=4, installed=0):
        capacity = installed + size * np.arange(least, 200)
        return (5 * np.arange(least, 200) + weight * 3 / (capacity - 3)).min()

    def test_the_levels_follow_the_delay_weight_and_the_modules(self):
        model = self.model(cost="kleinrock")
        model.parameters.delay_weight = 900
        assert optimum(model) == self.with_delay(900)
        model.parameters.module_capacity[0, 0] = 5
        model.parameters.installed[0] = 0.5
        assert optimum(model) == self.with_delay(900, size=5, installed=0.5)

    def test_the_levels_follow_an_edited_objective_and_a_reserve(self):
        model = self.model(cost="kleinrock")
        model.cost.expr += 499 * model.delay
        assert optimum(model) == self.with_delay(500)
        model.reserve = pyo.Constraint(expr=model.added[0] >= 40 * model.flow[0])
        assert optimum(model) == self.with_delay(500, least=30)

    def test_a_limit_on_the_delay_has_its_certificate_with_or_without_bounded_counts(self):
        model = self.model(cost="kleinrock", delay_weight=0.1)
        model.quick = pyo.Constraint(expr=model.delay <= 0.5)
        assert optimum(model, "monolith") == self.with_delay(0.1, least=3)
        model.modules[0, 0].setub(4)
        assert optimum(model, "monolith") == self.with_delay(0.1, least=3)


class TestSharedCapacity:
    @staticmethod
    def problem(capacity):
        links = {"tail": list("abac"), "head": list("bacb"), "capacity": [*capacity, 4, 4]}
        return mf.from_tables(links, {("a", "b"): 4}, objective="utilisation", shared_capacity=True)

    def test_lowering_the_larger_direction_does_not_raise_the_smaller(self):
        assert optimum(mf.vary(self.problem([10, 4]), capacity={0: 7})) == 4 / (4 + 4)

    def test_equal_directions_vary_together(self):
        assert optimum(mf.vary(self.problem([4, 4]), capacity={1: 12})) == 4 / (12 + 4)

    def test_a_param_that_is_outvoted_gets_a_notice(self, caplog):
        model = mf.formulate(self.problem([4, 4]))
        model.parameters.capacity[0] = 12
        assert optimum(model) == 4 / (4 + 4)
        assert "share the smaller" in caplog.text

    def test_a_sweep_over_the_model_closes_both_directions(self):
        table = mf.sweep(mf.formulate(self.problem([4, 4])), [{"close": "1"}])
        assert table.objective[0] == pytest.approx(4 / 4, rel=1e-5)


def test_a_closed_link_has_no_say_in_a_bilevel_models_equilibrium():
    links = PARALLEL | {"free_flow_time": [1, 3], "capacity": [5, 5], "capacity_price": [9, 9]}
    problem = mf.capacity_design(links, {("a", "b"): 2}, bilevel=True)
    on_problem, on_model = (mf.sweep(s, [{"close": "0"}]) for s in (problem, mf.formulate(problem)))
    assert on_model.objective[0] == pytest.approx(on_problem.objective[0], rel=1e-4)


SPUR = {"tail": [1, 2, 1, 3], "head": [2, 3, 3, 4], "capacity": [4, 4, 9, 20], "cost": [1, 1, 3, 1]}


@pytest.mark.parametrize("as_model", [False, True])
@pytest.mark.parametrize(
    ("columns", "options"),
    [
        ({}, {"cost": "bpr"}),
        ({}, {"paths": 2}),
        ({}, {"objective": "concurrent"}),
        ({"fixed_cost": [1] * 4}, {}),
        ({}, {"modules": "any", "module_table": {"capacity": [4], "cost": [5]}}),
    ],
)
def test_a_failure_drops_the_pair_that_it_cuts_off(columns, options, as_model):
    problem = mf.from_tables(
        SPUR | columns, {(1, 3): 6, (1, 4): 2}, drop_unreachable=True, **options
    )
    (row,) = mf.sweep(mf.formulate(problem) if as_model else problem, [{"close": "3"}]).itertuples()
    rest = mf.solve(mf.from_tables(SPUR | columns, {(1, 3): 6}, **options))
    assert (row.status, row.objective) == ("optimal", pytest.approx(rest.objective, rel=1e-4))


def test_classes_and_new_demand_drop_such_pairs_too(tmp_path):
    pd.DataFrame(SPUR).to_csv(tmp_path / "links.csv", index=False)
    (trips := tmp_path / "trips.csv").write_text("origin,destination,demand\n1,3,6\n1,4,2\n")
    problem = mf.read(tmp_path / "links.csv", demand=trips, drop_unreachable=True)
    classes = mf.read(
        tmp_path / "links.csv", classes={"car": {"demand": trips}}, drop_unreachable=True
    )
    for subject in (mf.vary(classes, close=3), mf.vary(problem, demand={(1, 3): 6, (4, 1): 2})):
        assert optimum(subject) == 4 * 2 + 2 * 3
    assert mf.sweep(mf.formulate(classes), [{"close": "3"}]).objective[0] == pytest.approx(14)
