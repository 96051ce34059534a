"""A design keeps its search under any linear rows and added variables."""

import numpy as np
import pyomo.environ as pyo
import pytest

import manyflow as mf
from manyflow.decomposition.design import search
from manyflow.models.base import flow_program
from manyflow.program.design_rows import fixed_charge_of
from manyflow.search import anytime
from tests.edits import assert_loaded_and_feasible
from tests.helpers import assert_agree

SOURCE = "design:6,20,5,capacity=3,fixed=0.2,seed={}"


def busiest(result, count):
    return np.argsort(-result.flow, kind="stable")[:count].tolist()


def building_cost(model):
    return sum(model.parameters.fixed_cost[a] * model.open[a] for a in model.links)


def idle_row(model, free):
    model.row = pyo.Constraint(expr=model.flow[0] + model.flow[1] <= 1e6)


def cap_on_two_links(model, free):
    a, b = busiest(free, 2)
    model.row = pyo.Constraint(expr=model.flow[a] + model.flow[b] <= 0.6 * free.flow[[a, b]].sum())


def soft_budget(model, free):
    model.over = pyo.Var(within=pyo.NonNegativeReals)
    budget = 0.7 * pyo.value(building_cost(model))
    model.row = pyo.Constraint(expr=building_cost(model) <= budget + model.over)
    model.cost.expr += 0.8 * model.over


def row_on_one_commodity(model, free):
    own, flows = model.commodity[1].flow, free.commodity_flows[1]
    used = np.flatnonzero(flows > 1e-9).tolist()
    model.row = pyo.Constraint(expr=sum(own[a] for a in used) <= 0.5 * flows.sum())


def row_between_commodities(model, free):
    (a,), blocks = busiest(free, 1), model.commodity
    users = [k for k in blocks if a in blocks[k].flow]
    total = sum((1 + k) * blocks[k].flow[a] for k in users)
    model.row = pyo.Constraint(expr=total <= 0.5 * pyo.value(total))


def least_flow_on_an_empty_link(model, free):
    model.flow[int(np.argmin(free.flow))].setlb(0.2 * free.flow.max())


def least_use_of_open_links(model, free):
    capacity = model.parameters.capacity
    model.row = pyo.Constraint(
        model.links, rule=lambda m, a: m.flow[a] >= 0.3 * capacity[a] * m.open[a]
    )


def fixed_flows(model, free):
    (first,), least = busiest(free, 1), int(np.argmin(free.flow))
    model.flow[first].fix(0.95 * free.flow[first])
    model.flow[least].fix(0)


def rewarded_link(model, free):
    model.cost.expr -= 500 * model.flow[int(np.argmin(free.flow))]


def imbalance_is_charged(model, free):
    (a,), b = busiest(free, 1), int(np.argmin(free.flow))
    model.more, model.less = (pyo.Var(within=pyo.NonNegativeReals) for _ in range(2))
    model.row = pyo.Constraint(expr=model.flow[a] - model.flow[b] == model.more - model.less)
    model.cost.expr += 20 * (model.more + model.less)


def worst_load_is_charged(model, free):
    model.worst = pyo.Var()
    model.row = pyo.Constraint(model.links, rule=lambda m, a: m.flow[a] <= m.worst)
    model.cost.expr += 30 * model.worst


def hubs_must_be_built(model, free):
    tails = free.links["tail"].tolist()
    model.hub = pyo.Var(set(tails), within=pyo.Binary)
    model.row = pyo.Constraint(model.links, rule=lambda m, a: m.open[a] <= m.hub[tails[a]])
    model.cost.expr += 0.05 * free.objective * sum(model.hub.values())


def whole_trucks(model, free):
    links = busiest(free, 3)
    model.trucks = pyo.Var(links, within=pyo.NonNegativeIntegers)
    size = free.flow.max() / 2.5
    model.row = pyo.Constraint(links, rule=lambda m, a: m.flow[a] <= size * m.trucks[a])
    model.cost.expr += 0.02 * free.objective * sum(model.trucks.values())


def demand_may_be_lost(model, free):
    model.lost = pyo.Var(within=pyo.NonNegativeReals)
    for row in model.commodity[0].balance.values():
        if (side := pyo.value(row.upper)) != 0:
            row.set_value(row.body + np.sign(side) * model.lost == side)
    model.cost.expr += 0.02 * free.objective / model.parameters.demand[0].value * model.lost


EDITS = [
    idle_row,
    cap_on_two_links,
    soft_budget,
    row_on_one_commodity,
    row_between_commodities,
    least_flow_on_an_empty_link,
    least_use_of_open_links,
    fixed_flows,
    rewarded_link,
    imbalance_is_charged,
    worst_load_is_charged,
    hubs_must_be_built,
    whole_trucks,
    demand_may_be_lost,
]


def edited(edit, seed, form="strong"):
    model = mf.formulate(mf.read(SOURCE.format(seed)), form)
    edit(model, free := mf.solve(model, "monolith"))
    return model, free


def assert_same_verdict(model, **options):
    whole = mf.solve(model, "monolith", gap=1e-7)
    result = mf.solve(model, **options)
    assert result.method == "design-search"
    if whole.status == "infeasible":
        assert result.status == "infeasible"
    else:
        assert_agree(result, whole, 1e-4)
        assert_loaded_and_feasible(model, result)
    return whole


@pytest.mark.parametrize("edit", EDITS)
def test_auto_keeps_the_search_and_agrees_with_the_monolith(edit):
    model, free = edited(edit, 0)
    whole = assert_same_verdict(model)
    assert (whole.objective == pytest.approx(free.objective)) == (edit is idle_row)


@pytest.mark.parametrize("edit", EDITS)
def test_the_tree_proves_it_without_the_solvers_tree(edit, monkeypatch):
    monkeypatch.setattr(anytime.Schedule, "take", lambda *_: ("branch", 0.0))
    monkeypatch.setattr(search.FixedChargeSearch, "claim_proof", lambda _: False)
    assert_same_verdict(edited(edit, 1, "weak")[0], threads=1)


@pytest.mark.parametrize("edit", EDITS[1:])
def test_the_volume_bound_nears_the_linear_relaxation(edit):
    model, _ = edited(edit, 0)
    bound, exact = (mf.bound(model, name).lower_bound for name in ("volume", "lp"))
    assert 0.98 * exact <= bound <= exact + 1e-7 * abs(exact)
    assert exact <= mf.solve(model, "monolith").objective + 1e-7 * abs(exact)


def test_a_row_that_cannot_bind_is_dropped():
    design = fixed_charge_of(flow_program(edited(idle_row, 0)[0]))
    assert not len(design.side.limit)


def test_a_shortest_path_relaxation_refuses_rows_on_flows():
    with pytest.raises(mf.UnsupportedError, match="as the knapsack one does"):
        mf.bound(edited(cap_on_two_links, 0)[0], "volume", relaxation="shortest-path")
