"""The network simplex pricer against NetworkX, and its dual against the monolith."""

import networkx as nx
import numpy as np
import pyomo.environ as pyo
import pytest

import manyflow as mf
from benchmarks.linear import mnetgen
from manyflow.decomposition import methods
from manyflow.graph.network_simplex import Bases, Transshipment


@pytest.mark.parametrize("seed", range(20))
def test_each_resolve_has_the_least_cost(seed):
    random, nodes = np.random.default_rng(seed), 9
    ring = np.arange(nodes)
    tail = np.r_[ring, random.integers(nodes, size=25)]
    head = np.r_[np.roll(ring, 1), (tail[nodes:] + random.integers(1, nodes, 25)) % nodes]
    bound = np.r_[np.full(nodes, 99), random.integers(0, 5, 25)]
    supply = random.integers(-4, 5, nodes)
    supply[0] -= supply.sum()
    bases = Bases.of([Transshipment(tail, head, bound * 1.0, supply * 1.0)] * 2)
    for _ in range(3):
        prices, graph = random.integers(0, 4, len(tail)), nx.MultiDiGraph()
        graph.add_nodes_from((node, {"demand": -own}) for node, own in enumerate(supply.tolist()))
        for a, b, most, price in np.column_stack([tail, head, bound, prices]).tolist():
            graph.add_edge(a, b, capacity=most, weight=price)
        cost, real = np.zeros(len(bases.flow)), bases.real_arcs()
        cost[real] = np.r_[prices, 2 * prices]
        least = 3 * nx.min_cost_flow_cost(graph)
        assert bases.solve(cost) == pytest.approx(least)
        assert cost[real] @ bases.flow[real] == pytest.approx(least)


@pytest.mark.parametrize("method", ["bundle", "column-generation"])
@pytest.mark.parametrize("seed", range(3))
def test_many_sources_need_no_solver_for_their_blocks(method, seed, monkeypatch):
    problem = mnetgen(16, 4, degree=5, seed=seed)
    whole = mf.solve(problem, "monolith")
    monkeypatch.delattr("manyflow.decomposition.lagrangian.relaxation.ModelDual")
    for subject in (problem, mf.formulate(problem)):
        result = mf.solve(subject, method)
        assert result.status == "optimal" and mf.check(problem, result)
        assert result.objective == pytest.approx(whole.objective, rel=2e-6)


def test_earlier_prices_give_their_bound_at_once():
    problem = mnetgen(16, 4, degree=5)
    cold = mf.solve(problem, "bundle")
    warm = mf.solve(problem, "bundle", start=cold)
    assert warm.progress[0].lower_bound == pytest.approx(cold.objective, rel=1e-5)
    assert cold.progress[0].lower_bound < 0.999 * cold.objective


def transport(capacity, plants=8, shops=9, goods=16):
    random, model = np.random.default_rng(1), pyo.ConcreteModel()
    cost, wanted = random.uniform(1, 9, (plants, shops)), random.integers(1, 9, (goods, shops))
    plants, shops, goods = map(range, (plants, shops, goods))
    x = model.x = pyo.Var(goods, plants, shops, within=pyo.NonNegativeReals)
    model.rows = pyo.ConstraintList()
    for k in goods:
        for i in plants:
            model.rows.add(sum(x[k, i, :]) == wanted[k].sum() / len(plants))
        for j in shops:
            model.rows.add(sum(x[k, :, j]) == wanted[k, j])
    for i, j in np.ndindex(cost.shape):
        model.rows.add(sum(x[:, i, j]) <= capacity)
    model.cost = pyo.Objective(expr=sum(cost[i, j] * x[k, i, j] for k, i, j in x))
    return model


def test_auto_takes_a_large_model_of_ones_own_to_the_bundle(monkeypatch):
    monkeypatch.setattr(methods, "_MANY_FLOWS", 1000)
    result, whole = mf.solve(transport(20)), mf.solve(transport(20), "monolith")
    assert (result.method, result.status) == ("bundle", "optimal")
    assert result.objective == pytest.approx(whole.objective, rel=2e-6)
    assert mf.solve(transport(7), "bundle").status == "infeasible"
