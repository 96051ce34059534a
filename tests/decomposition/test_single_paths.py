"""Pairs on single paths, against enumeration, HiGHS on the binaries, and published values."""

import json
from itertools import product

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import manyflow as mf
from manyflow.decomposition.single_path.cuts import Shares, lifted_covers
from tests.helpers import largest_scale, public, random_tables
from tests.models.test_allowed_paths import simple_paths

KINDS = {
    "linear": ({"cost": "linear"}, 0.7),
    "kleinrock": ({"cost": "kleinrock"}, 0.6),
    "utilisation": ({"objective": "utilisation"}, 1.0),
    "throughput": ({"objective": "throughput"}, 2.0),
    "design": ({}, 0.6),
}
"""With the demand, as a share of the most that fits when it may be split."""


def tables(seed, kind, **sizes):
    links, demand = random_tables(seed, **({"nodes": 5, "extra_links": 7, "pairs": 5} | sizes))
    demand = demand.groupby(["origin", "destination"], as_index=False).demand.sum()
    links = links[["tail", "head", "capacity"]].assign(cost=links.free_flow_time)
    demand = demand.assign(demand=demand.demand * KINDS[kind][1] * largest_scale(links, demand))
    if kind == "design":
        links = links.assign(fixed_cost=np.random.default_rng(seed).uniform(5, 60, len(links)))
    return links, demand.query("origin != destination")


def drawn(seed, kind, sizes=(), **options):
    links, demand = tables(seed, kind, **dict(sizes))
    return mf.from_tables(links, demand, single_path=True, **KINDS[kind][0], **options)


def by_enumeration(seed, kind, max_hops):
    """The optimum over every choice of a path for each pair, or None."""
    links, demand = tables(seed, kind)
    problem = mf.from_tables(links[["tail", "head", "capacity", "cost"]], demand)
    network, pairs, choices = problem.network, problem.demand, []
    for *ends, amount in zip(pairs.origin, pairs.destination, pairs.amount, strict=True):
        paths = simple_paths(network, *ends, max_hops) + [()] * (kind == "throughput")
        loads = [amount * np.isin(links.index, path) for path in paths]
        choices.append([np.r_[load, amount * load.any()] for load in loads])
    every = np.array([sum(choice) for choice in product(*choices)])
    load, capacity = every[:, :-1], links.capacity.to_numpy()
    if kind == "utilisation":
        return (load / capacity).max(axis=1).min()
    if not (fits := (load <= capacity).all(axis=1)).any():
        return None
    load = load[fits]
    if kind == "throughput":
        return every[fits, -1].max()
    if kind == "kleinrock":
        return (load / (capacity - load)).sum(axis=1).min()
    fixed = (load > 0) @ links.fixed_cost.to_numpy() if kind == "design" else 0
    return (load @ links.cost.to_numpy() + fixed).min()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(8))
def test_the_optimum_is_that_of_enumeration(seed, kind):
    """Half of the runs have only the tree, and half have a limit on hops."""
    max_hops = 4 if seed % 2 else None
    known, problem = by_enumeration(seed, kind, max_hops), drawn(seed, kind, max_hops=max_hops)
    result = mf.solve(problem, mf.BranchAndPrice(local_search=seed < 4), gap=1e-6)
    if known is None:
        assert result.status == "infeasible"
        return
    assert (result.status, result.objective) == ("optimal", pytest.approx(known, rel=2e-6))
    assert mf.check(problem, result).faults == []
    assert not mf.paths(result).duplicated(["origin", "destination"]).any()


LARGER = (("nodes", 8), ("extra_links", 18), ("pairs", 14))


@pytest.mark.parametrize("kind", ["linear", "utilisation", "throughput", "design"])
@pytest.mark.parametrize("options", [{}, {"max_hops": 6}], ids=["free", "hops"])
def test_the_model_with_binaries_has_the_same_optimum(kind, options):
    problem = drawn(3, kind, LARGER, **options)
    model = mf.formulate(problem)
    known, result = mf.solve(model, "monolith"), mf.solve(problem)
    assert (known.status, result.status, result.method) == ("optimal",) * 2 + ("branch-and-price",)
    assert result.objective == pytest.approx(known.objective, rel=2e-4)
    again = mf.solve(model)
    assert (again.method, again.objective) == (result.method, pytest.approx(known.objective, 2e-4))
    assert all(x.is_binary() and x.value in (0, 1) for x in model.commodity[0].uses.values())
    assert mf.check(problem, known).faults == []


def test_listed_paths_and_shared_capacity():
    for options in ({"paths": 2}, {"shared_capacity": True, "two_way": True}):
        problem = drawn(2, "utilisation", LARGER, **options)
        result, known = mf.solve(problem), mf.solve(problem, "monolith")
        assert result.method == "branch-and-price" and result.status == known.status == "optimal"
        assert result.objective == pytest.approx(known.objective, rel=2e-4)


def _bar(model, link):
    model.commodity[0].uses[link].fix(0)


def _keep_apart(model, link):
    uses = [block.uses[link] for block in model.commodity.values() if link in block.uses]
    model.apart = pyo.Constraint(expr=uses[0] + uses[1] <= 0.5)


def _let_split(model, link):
    for k in range(5):
        model.commodity[k].whole.deactivate()


def _cap(model, link):
    model.cap = pyo.Constraint(expr=model.flow[link] <= 0.6 * model.flow[link].value)


@pytest.mark.parametrize("edit", [_bar, _keep_apart, _let_split, _cap])
def test_an_edit_keeps_the_decomposition(edit):
    model = mf.formulate(drawn(5, "utilisation", LARGER))
    model.cost.expr += 1e-3 * model.routing_cost
    before = mf.solve(model, gap=1e-7)
    edit(model, next(a for a, x in model.commodity[0].uses.items() if x.value))
    result, known = mf.solve(model, gap=1e-7), mf.solve(model, "monolith", gap=1e-7)
    assert (result.status, result.method) == ("optimal", "branch-and-price")
    assert result.objective == pytest.approx(known.objective, rel=1e-6)
    assert result.objective != pytest.approx(before.objective, rel=1e-6)


def own_model(links, demand, kind):
    model, pairs = pyo.ConcreteModel(), list(demand.itertuples())
    model.x = pyo.Var(range(len(pairs)), links.index, within=pyo.Binary)
    model.y, model.worst = pyo.Var(links.index, within=pyo.Binary), pyo.Var()
    model.rows = pyo.ConstraintList()
    for (k, pair), node in product(enumerate(pairs), set(links["tail"])):
        out, into = (
            sum(model.x[k, a] for a in links.index[links[e] == node]) for e in links.columns[:2]
        )
        model.rows.add(out - into == (node == pair.origin) - (node == pair.destination))
    load = [sum(p.demand * model.x[k, a] for k, p in enumerate(pairs)) for a in links.index]
    for a, capacity in links.capacity.items():
        share = {"linear": 1, "design": model.y[a], "utilisation": model.worst}[kind]
        model.rows.add(load[a] <= capacity * share)
    cost = sum(c * load[a] for a, c in links.cost.items())
    if kind == "design":
        cost += sum(c * model.y[a] for a, c in links.fixed_cost.items())
    model.cost = pyo.Objective(expr=model.worst if kind == "utilisation" else cost)
    return model


@pytest.mark.parametrize("kind", ["linear", "utilisation", "design"])
def test_a_users_binary_flows_are_recognised(kind):
    model = own_model(*tables(3, kind, **dict(LARGER)), kind)
    result, known = mf.solve(model, gap=1e-5), mf.solve(drawn(3, kind, LARGER), gap=1e-5)
    assert (result.status, result.method) == ("optimal", "branch-and-price")
    assert pyo.value(model.cost) == pytest.approx(known.objective, rel=2e-5)
    assert {x.value for x in model.x.values()} == {0, 1}


def test_whole_flows_of_several_units_may_still_split():
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(2), range(4), within=pyo.NonNegativeIntegers)
    model.rows = pyo.ConstraintList()
    for k in range(2):
        x = [model.x[k, a] for a in range(4)]
        for row in (x[0] + x[1] == 3, x[2] + x[3] - x[0] - x[1] == 0, -x[2] - x[3] == -3):
            model.rows.add(row)
    for a in range(4):
        model.rows.add(model.x[0, a] + model.x[1, a] <= (4, 2)[a % 2])
    model.cost = pyo.Objective(expr=sum(model.x.values()))
    assert mf.solve(model).objective == pytest.approx(12)


TWO_ROADS = {"tail": ["a", "a"], "head": ["b", "b"], "capacity": [8, 7], "cost": [1, 2]}


def test_a_pair_that_fits_on_no_path_is_named():
    result = mf.solve(mf.from_tables(TWO_ROADS, {("a", "b"): 10}, single_path=True))
    assert (result.status, result.message) == (
        "infeasible",
        "no single path has room for a -> b (10)",
    )


@pytest.mark.parametrize("kind", KINDS)
def test_check_finds_a_split_pair(kind):
    links, demand = tables(3, kind, **dict(LARGER))
    split = mf.solve(mf.from_tables(links, demand, **KINDS[kind][0]))
    faults = mf.check(drawn(3, kind, LARGER), split).faults
    assert any("is split over several paths" in fault for fault in faults)


@pytest.mark.parametrize("method", ["path-newton", "benders", "bundle", "design-search"])
def test_no_other_method_splits_a_pair_in_silence(method):
    with pytest.raises(mf.UnsupportedError, match="takes a single path; use branch-and-price"):
        mf.solve(drawn(0, "design"), method)


def test_what_does_not_go_with_single_paths():
    with pytest.raises(mf.InputError, match="use --objective utilisation"):
        mf.from_tables(TWO_ROADS, {("a", "b"): 1}, objective="concurrent", single_path=True)
    with pytest.raises(mf.InputError, match="only with --single-path"):
        mf.read("design:5,12,4", max_hops=3)
    with pytest.raises(mf.UnsupportedError, match="may be split"):
        mf.solve(mf.read("braess"), "branch-and-price")


@pytest.mark.parametrize("seed", range(20))
def test_lifted_covers_cut_off_no_packing(seed):
    random = np.random.default_rng(seed)
    amount, pairs = random.integers(1, 12, 9).astype(float), np.arange(9)
    share = random.random(9) ** 0.3 * (random.random(9) < 0.7)
    room = np.array([np.floor(amount @ share)])
    cuts = lifted_covers(Shares(pairs, 0 * pairs, share), np.ones(1), amount, room)
    packings = np.array([x for x in product((0, 1), repeat=9) if amount @ x <= room[0]])
    assert (packings[:, cuts.pair] @ cuts.weight <= cuts.most.sum()).all()
    assert not len(cuts.most) or share[cuts.pair] @ cuts.weight > cuts.most[0]


def test_the_options_count():
    problem = drawn(3, "design", LARGER)
    root, plain = (
        mf.solve(problem, mf.BranchAndPrice(max_nodes=1, cuts=cuts, local_search=False))
        for cuts in (True, False)
    )
    assert plain.status == "iteration_limit" and plain.objective is None
    assert root.lower_bound > 1.01 * plain.lower_bound


def test_variations_starts_and_stored_results_keep_single_paths(run, tmp_path):
    problem = drawn(3, "linear", LARGER)
    first, smaller = mf.solve(problem), mf.vary(problem, demand_scale=0.9)
    assert mf.solve(smaller, start=first).method == "branch-and-price"
    bare = mf.solve(problem, mf.BranchAndPrice(max_nodes=0, local_search=False), start=first)
    assert bare.objective == pytest.approx(first.objective)
    for table, name in zip(tables(3, "linear", **dict(LARGER)), ("links", "demand"), strict=True):
        table.to_csv(tmp_path / f"{name}.csv", index=False)
    saved = tmp_path / "plan.npz"
    solved = run("solve", tmp_path, "--single-path", "--json", "--save", saved)
    assert json.loads(solved[1])["objective"] == pytest.approx(first.objective, rel=2e-4)
    assert run("check", tmp_path, saved, "--single-path")[0] == 0


@pytest.mark.parametrize(
    ("name", "model"),
    [(name, "routing") for name in ("c36", "r04.7", "r07.7", "r10.7")] + [("c36", "design")],
)
def test_values_that_highs_proved(name, model):
    known = pd.read_csv(public("single-paths.csv")).set_index(["instance", "model"]).upper
    problem = mf.read(public(f"canad/{name}.dow"), single_path=True)
    result = mf.solve(problem if model == "design" else mf.vary(problem, fixed_cost=0))
    assert result.status == ("optimal" if known[name, model] < np.inf else "infeasible")
    assert (result.objective or np.inf) == pytest.approx(known[name, model], rel=1e-4)
