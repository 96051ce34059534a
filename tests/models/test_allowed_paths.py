"""Pairs that may use only some paths: how those are made, read, kept to and checked."""

import json
from dataclasses import replace

import networkx as nx
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import manyflow as mf
from manyflow.graph.oracles import path_oracle
from manyflow.instances.allowed import UNLIMITED, AllowedPaths
from manyflow.instances.reach import allowed_distances
from manyflow.search.audit.verdict import audit
from tests.helpers import assert_agree, public, random_tables, two_roads
from tests.samples import write_files

COSTS = {"bpr": 1.0, "kleinrock": 0.55, "linear": 0.6}
"""With the scale of the demand, at which two paths for each pair are felt but are enough."""


def problem_on(paths, cost="bpr", seed=4, **options):
    links, demand = random_tables(seed)
    links = links.assign(power=4, cost=links.free_flow_time + 1)
    options.setdefault("demand_scale", COSTS[cost])
    return mf.from_tables(links, demand, cost=cost, paths=paths, **options)


def lists(problem):
    return [problem.demand.allowed.of_pair(k) for k in range(len(problem.demand))]


def assert_keeps_to(problem, result):
    used = mf.paths(result).query("flow > 1e-9")
    assert set(used.links) <= {path for paths in lists(problem) for path in paths}
    assert mf.check(problem, result).faults == []


def simple_paths(network, origin, destination, most=None):
    """By NetworkX, as tuples of links."""
    graph = nx.MultiDiGraph()
    graph.add_nodes_from(range(network.node_count))
    for link in network.usable.tolist():
        if network.tail[link] == origin or not network.closed[network.tail[link]]:
            graph.add_edge(network.tail[link], network.head[link], link)
    found = nx.all_simple_edge_paths(graph, origin, destination, most)
    return [tuple(link for *_, link in path) for path in found]


def awkward(seed):
    """With ties in tenths, free links, parallel links, a closed zone and a closed link."""
    links, demand = random_tables(seed, nodes=7, extra_links=22, pairs=12)
    tenths = np.random.default_rng(seed).integers(0, 4, len(links))
    links = links[["tail", "head"]].assign(cost=tenths * 0.1, capacity=99)
    problem = mf.from_tables(links, demand)
    network = replace(problem.network, closed=np.arange(7) == 3).without(links.index == 9)
    return replace(problem, network=network), tenths


@pytest.mark.parametrize("seed", range(6))
def test_k_shortest_paths_agree_with_networkx(seed):
    problem, tenths = awkward(seed)
    ends = zip(problem.demand.origin, problem.demand.destination, strict=True)
    every = [simple_paths(problem.network, *pair) for pair in ends]

    def length(path):
        return tenths[list(path)].sum(), len(path)

    for k in (1, 2, 7, 1000):
        for found, known in zip(lists(problem.on_paths(k)), every, strict=True):
            assert len(set(found)) == len(found) and set(found) <= set(known)
            assert list(map(length, found)) == sorted(map(length, known))[:k]


@pytest.mark.parametrize("seed", range(3))
def test_the_oracle_finds_the_cheapest_allowed_path(seed):
    problem, random = awkward(seed)[0].on_paths(2), np.random.default_rng(seed)
    network, demand = problem.network, problem.demand
    hops = random.choice([0, 1, 2, 3, UNLIMITED], len(demand))
    demand = replace(demand, allowed=replace(demand.allowed, hops=hops))
    height = random.uniform(0, 2, network.node_count)  # Some prices are negative, and no circle.
    price = random.random(network.link_count) + height[network.head] - height[network.tail]
    distance, new = path_oracle(network, demand).paths(price)
    found = dict(zip(new.pair, np.split(new.links, new.first_link[1:-1]), strict=True))
    for k, listed in enumerate(lists(problem)):
        short = simple_paths(network, demand.origin[k], demand.destination[k], min(hops[k], 9))
        costs = {path: price[list(path)].sum() for path in listed + short}
        assert distance[k] == pytest.approx(min(costs.values(), default=np.inf))
        assert distance[k] == pytest.approx(costs[tuple(found[k][::-1])] if costs else np.inf)
    assert allowed_distances(network, demand, price) == pytest.approx(distance)


def test_one_more_path_for_each_pair():
    more = AllowedPaths.of([[(1, 2), (3,)], [], [(4,)]]).with_one_more(
        np.array([0, 1, 3, 4]), np.array([7, 8, 9, 7])
    )
    assert [more.of_pair(k) for k in range(3)] == [[(1, 2), (3,), (7,)], [(8, 9)], [(4,), (7,)]]


@pytest.mark.parametrize("cost", COSTS)
def test_every_method_keeps_to_the_paths(cost):
    problem, free = problem_on(2, cost), mf.solve(problem_on(None, cost))
    reference = mf.solve(mf.formulate(problem_on(None, cost), "path", paths=2), "monolith")
    assert reference.objective > 1.01 * free.objective
    methods = ["auto", "monolith", "benders", "bundle", "column-generation", "simplicial"]
    for method in methods + ["ncp", "al-bundle", "frank-wolfe"] * (cost != "linear"):
        # The start has better paths, which are not allowed.
        gap = 1e-2 if method == "frank-wolfe" else 1e-4
        result = mf.solve(problem, method, gap=gap, start=None if method == "monolith" else free)
        assert_agree(result, reference, gap)
        assert_keeps_to(problem, result)
    result = mf.solve(problem, gap=1e-8)
    assert result.method == "path-newton" and mf.check(problem, result, gap=1e-5)
    assert mf.solve(problem_on(None, cost), start=result).objective == pytest.approx(free.objective)


@pytest.mark.parametrize(
    "method",
    [mf.FrankWolfe(variant="cyclic"), mf.Simplicial(blocks="aggregated")],
    ids=["cyclic", "aggregated"],
)
def test_methods_that_price_by_origin_or_in_sum(method):
    problem = problem_on(2)
    result = mf.solve(problem, method, gap=1e-4)
    assert_agree(result, mf.solve(problem), 1e-4)
    assert_keeps_to(problem, result)


def test_a_bundle_of_link_flows_is_not_carried_onto_allowed_paths():
    problem, method = problem_on(2), mf.Bundle(cuts="origin")
    result = mf.solve(problem, method, start=mf.solve(problem_on(None), method))
    assert_agree(result, mf.solve(problem), 2e-6)


def capped(model):
    model.cap = pyo.Constraint(expr=model.flow[2] + model.flow[3] <= 21)


def worst_link(model):
    model.worst = pyo.Var()
    model.above = pyo.Constraint(model.links, rule=lambda m, a: m.flow[a] <= m.worst)
    model.cost.expr += 50 * model.worst


def rewarded(model):
    """On all paths, flow would go round in circles."""
    model.cost.expr -= 20 * sum(model.flow.values())


def without_demand(model):
    model.parameters.demand[1] = 0


def one_path_less(model):
    model.commodity[0].flow[0].fix(0)


def paid_by_commodities(model):
    model.cost.expr += 3 * (model.flow[2] - model.total_flow[2].body)


@pytest.mark.parametrize(
    "edit", [capped, worst_link, rewarded, without_demand, one_path_less, paid_by_commodities]
)
def test_edited_models(edit):
    model = mf.formulate(problem_on(None), "path", paths=2)
    edit(model)
    reference, result = mf.solve(model.clone(), "monolith"), mf.solve(model)
    assert_agree(result, reference, 2e-6)
    assert result.method == "path-newton" or edit in (one_path_less, paid_by_commodities)
    for row in model.total_flow.values():
        assert pyo.value(row.body) == pytest.approx(0, abs=1e-6)


def test_a_large_model_builds_no_commodity():
    nodes = np.arange(90)
    links = {"tail": np.r_[nodes, nodes], "head": np.r_[nodes + 1, nodes + 7] % 90}
    links |= {"free_flow_time": np.ones(180), "capacity": np.full(180, 400.0)}
    problem = mf.from_tables(links, pd.DataFrame(1 - np.eye(90)))
    model = mf.formulate(problem, "path", paths=3)
    assert mf.solve(model, gap=1e-3).method == "path-newton"
    assert not model._declaration.built()
    assert sum(flow.value for flow in model.commodity[5].flow.values()) == pytest.approx(1)


@pytest.mark.parametrize("method", ["path-newton", "bundle", "benders", "monolith"])
def test_the_proof_that_demand_does_not_fit_is_for_the_allowed_paths(method):
    problem = two_roads(cost="linear", capacity=[6, 6], free_flow_time=[1, 2]).on_paths(1)
    result = mf.solve(problem, method)
    assert (result.status, result.overload.links.tolist()) == ("infeasible", [0])


def test_the_audit_and_check_refuse_other_paths():
    free, problem = mf.read("braess"), mf.read("braess", paths=[[0, 2], [1, 4]])
    result = mf.solve(free)
    assert audit(free.flow_program(), result.solution).is_feasible
    violation = audit(problem.flow_program(), result.solution).violation
    assert violation == (pytest.approx(1 / 3, rel=1e-3), "the allowed paths of 1 -> 2")
    assert not audit(problem.flow_program(), replace(result.solution, paths=None)).is_feasible
    assert "on paths that are not allowed" in mf.check(problem, result).faults[0]
    totals = replace(result, solution=replace(result.solution, split=None))
    assert "is on no allowed path" in mf.check(problem, totals).faults[0]
    assert not mf.check(free, mf.solve(problem), gap=1e-3)
    with pytest.raises(mf.InputError, match="not for allowed paths"):
        mf.solve(problem, mf.AlBundle(oracle=lambda prices: (result.flow, 0)))


def test_closed_links_drop_their_paths(tmp_path):
    problem = mf.read("braess", paths=[[0, 2], [1, 4]])
    table = mf.sweep(problem, {"close": ["3", "0", "0 4"]}, out=tmp_path)
    assert table.total_cost[:2].tolist() == pytest.approx([498, 696])
    assert "unreachable demand: no allowed path serves 1 of 1 pairs: 1 -> 2" in str(
        mf.sweep(problem, {"close": ["2 1"]}).message[0]
    )
    stored = mf.load(table.file[1])
    assert stored.problem.summary()["allowed_paths"] == 1
    assert mf.check(mf.vary(problem, close=0), stored, gap=1e-6)
    for subject in (mf.read("braess"), mf.read("braess", paths=1)):  # No stale file is taken.
        assert mf.sweep(subject, {"close": ["2"]}, out=tmp_path).file[0] not in set(table.file)
    other = mf.sweep(mf.read("braess", paths=[[0, 2]]), {"close": ["3"]}, out=tmp_path)
    assert other.total_cost[0] == pytest.approx(696)


def test_sweeps_of_models_tell_their_paths_apart(tmp_path):
    for paths, cost in (([[0, 2]], 696), ([[0, 2], [1, 4]], 498)):
        model = mf.formulate(mf.read("braess"), "path", paths=paths)
        table = mf.sweep(model, {"close": ["3", "0 1"]}, out=tmp_path)
        assert (table.total_cost[0], table.status[1]) == (pytest.approx(cost), "infeasible")


def test_new_demand_keeps_the_paths_of_its_pairs():
    links, table = random_tables(0)[0], random_tables(1, pairs=20)[1]
    varied = mf.vary(mf.from_tables(links, table[:5], paths=3), demand=table[2:])
    assert lists(varied) == lists(mf.from_tables(links, table[2:], paths=3))
    with pytest.raises(mf.InputError, match="no allowed path serves 1 of 2 pairs: 1 -> 3"):
        mf.vary(mf.read("braess", paths=[[0, 2]]), demand={(1, 2): 1, (1, 3): 1})


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        ("braess", {"paths": 0}, "a whole number from 1"),
        ("braess", {"paths": 2.5}, "a whole number from 1"),
        ("braess", {"paths": True}, "a whole number from 1"),
        ("braess", {"paths": 10**9}, "too large"),
        ("braess", {"paths": [[0, 2.0]]}, "path 0 must list links"),
        ("braess", {"hop_limits": True}, "--hop-limits applies only to formats such as SNDlib"),
        ("tests/released/mnetgen/small.nod", {"paths": 2}, "allowed paths are for routing"),
    ],
)
def test_bad_paths(source, options, message):
    with pytest.raises(mf.InputError, match=message):
        mf.read(source, **options)


LINKS = [("AB", 1), ("CB", 1), ("CD", 1), ("AC", 3), ("AD", 9), ("BD", 4)]
DEMANDS = [("AD", 2, [["AD"], ["AB", "BD"], ["AB", "CB", "CD"]]), ("DA", 1, [])]
"""Each has its hop limit and admissible paths."""


def native():
    text = "?SNDlib native format\nLINKS (\n"
    text += "".join(f"{n} ( {n[0]} {n[1]} ) 99 0 {cost} 0 ( )\n" for n, cost in LINKS)
    text += ")\nDEMANDS (\n"
    text += "".join(f"{n} ( {n[0]} {n[1]} ) 1 1 {limit}\n" for n, limit, _ in DEMANDS)
    text += ")\nADMISSIBLE_PATHS (\nAD (\nP0 ( AD ) P1 ( AB BD )\nP2 ( AB\nCB CD )\n)\n)\n"
    return text


def xml():
    def ends(name):
        return f'id="{name}"><source>{name[0]}</source><target>{name[1]}</target>'

    module = "<preInstalledModule><capacity>99</capacity></preInstalledModule>"
    parts = [f"<link {ends(n)}<routingCost>{c}</routingCost>{module}</link>" for n, c in LINKS]
    for name, limit, paths in DEMANDS:
        listed = ("".join(f"<linkId>{link}</linkId>" for link in path) for path in paths)
        listed = "".join(f'<admissiblePath id="P">{path}</admissiblePath>' for path in listed)
        parts.append(
            f"<demand {ends(name)}<demandValue>1</demandValue><maxPathLength>{limit}"
            f"</maxPathLength><admissiblePaths>{listed}</admissiblePaths></demand>"
        )
    return f"<network>{''.join(parts)}</network>"


@pytest.mark.parametrize("text", [native(), xml()], ids=["native", "xml"])
@pytest.mark.parametrize(
    ("paths", "hops", "cost"),
    [(False, False, 3 + 3), (True, False, 3 + 3), (False, True, 4 + 9), (True, True, 5 + 9)],
)
def test_sndlib_restrictions_apply_on_request(tmp_path, caplog, text, paths, hops, cost):
    file = write_files(tmp_path, {"net": text})
    problem = mf.read(file, cost="linear", admissible_paths=paths, hop_limits=hops)
    said = caplog.text
    assert ("--admissible-paths" in said, "--hop-limits" in said) == (not paths, not hops)
    for method in ("path-newton", "monolith"):
        result = mf.solve(problem, method)
        assert result.objective == pytest.approx(cost)
        assert mf.check(problem, result, gap=1e-6)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("AB BD )", "AB XY )", "line 16: path P1 has the unknown link 'XY'"),
        ("AB BD )", "AB CD )", "path P1: link CD does not leave B"),
        ("AB BD )", "AB )", "path P1 does not end at D"),
        ("AB BD )", ")", "line 16: expected"),
        ("AD (\nP0", "XY (\nP0", "unknown demand 'XY'"),
        ("1 1 2", "1 1 two", "line 11: a hop limit is a whole number"),
        ("DA ( D A )", "DA ( A D )", "line 12: an earlier demand for A -> D allows other paths"),
        ("1 1 1\n", "1 1 0\n", "no allowed path serves 1 of 2 pairs: D -> A"),
        ("1 1 2\n", "1 1 0\n", "no allowed path serves 1 of 2 pairs: A -> D"),
    ],
)
def test_bad_sndlib_restrictions(tmp_path, old, new, message):
    file = write_files(tmp_path, {"net": native().replace(old, new)})
    options = {"admissible_paths": True, "hop_limits": True}
    with pytest.raises(mf.InputError, match=message):
        mf.read(file, **options)
    assert len(mf.read(file).demand)
    if "no allowed" in message:
        assert mf.read(file, drop_unreachable=True, **options).demand.dropped == 1


def test_polska_has_the_same_paths_in_both_forms():
    text, other = (
        mf.read(public(f"sndlib/polska.{end}"), fill={"capacity": 9000}, admissible_paths=True)
        for end in ("txt", "xml")
    )
    assert lists(text) == lists(other) and text.summary()["allowed_paths"] == 66 * 7


def test_the_flags(run, tmp_path):
    file, saved = write_files(tmp_path, {"net": native()}), tmp_path / "free.npz"
    solved = run("solve", file, "--cost", "linear", "--admissible-paths", "--hop-limits", "--json")
    assert json.loads(solved[1])["objective"] == pytest.approx(14)
    assert run("solve", "braess", "--save", saved)[0] == 0
    assert [run("check", "braess", saved, "--paths", k)[0] for k in (3, 2)] == [0, 1]
