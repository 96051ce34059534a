"""Limits on the hops of paths, and on sums along them, against lists that NetworkX makes."""

import json

import numpy as np
import pandas as pd
import pytest

import manyflow as mf
from manyflow.graph.oracles import path_oracle
from manyflow.instances.reach import allowed_distances
from tests.helpers import random_tables
from tests.models.test_allowed_paths import simple_paths

LINKS = pd.DataFrame(
    [("a", "b", 1, 2), ("b", "c", 1, 2), ("c", "d", 1, 2), ("a", "c", 3, 9), ("a", "d", 9, 7)],
    columns=["tail", "head", "cost", "latency"],
).assign(capacity=100)
"""From a to d: 3 hops cost 3 and take 6, 2 hops cost 4 and take 11, and 1 costs 9 and takes 7."""


def pair(**columns):
    return pd.DataFrame({"origin": ["a"], "destination": ["d"], "demand": [1.0], **columns})


def drawn(seed):
    """Each pair's limits are those of one of its paths, so that they bind and can be met."""
    random = np.random.default_rng(seed)
    links, demand = random_tables(seed, nodes=8, extra_links=22, pairs=10)
    links = links.assign(
        power=4,
        cost=links.free_flow_time + 1,
        latency=0.1 * random.integers(0, 9, len(links)),
        risk=random.random(len(links)),
    )
    free = mf.from_tables(links, demand)
    network, pairs, rows, listed = free.network, free.demand, [], []
    for origin, destination, amount in zip(
        pairs.origin, pairs.destination, pairs.amount, strict=True
    ):
        paths = simple_paths(network, origin, destination)
        used = np.array([[len(p), *links[["latency", "risk"]].iloc[list(p)].sum()] for p in paths])
        most = np.where(random.random(3) < 0.7, used[random.integers(len(paths))], np.nan)
        listed += [p for p, own in zip(paths, used, strict=True) if not (own > most + 1e-13).any()]
        rows.append((*network.names[[origin, destination]], amount, *most))
    columns = ["origin", "destination", "demand", "max_hops", "max_latency", "max_risk"]
    return links, pd.DataFrame(rows, columns=columns), listed


@pytest.mark.parametrize("seed", range(5))
def test_pricing_finds_the_cheapest_path_within_the_limits(seed):
    links, demand, listed = drawn(seed)
    problem = mf.from_tables(links, demand)
    twin = mf.from_tables(links, demand.iloc[:, :3], paths=listed)
    price = np.random.default_rng(seed).integers(0, 4, len(links)).astype(float)
    known = allowed_distances(twin.network, twin.demand, price)
    assert path_oracle(problem.network, problem.demand).paths(price)[0] == pytest.approx(known)
    assert allowed_distances(problem.network, problem.demand, price) == pytest.approx(known)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("path-newton", {"cost": "bpr"}),
        ("path-newton", {"objective": "utilisation"}),
        ("path-newton", {"objective": "throughput", "demand_scale": 4}),
        ("path-newton", {"cost": "kleinrock", "demand_scale": 0.2}),
        ("column-generation", {"cost": "linear", "demand_scale": 0.2}),
        ("simplicial", {"cost": "bpr"}),
        ("al-bundle", {"cost": "bpr"}),
        ("monolith", {"cost": "bpr"}),
    ],
)
def test_values_agree_with_the_listed_path_form(method, options):
    links, demand, listed = drawn(5)
    problem = mf.from_tables(links, demand, **options)
    twin = mf.from_tables(links, demand.iloc[:, :3], paths=listed, **options)
    result, known = mf.solve(problem, method, gap=1e-5), mf.solve(twin, "monolith")
    free = mf.solve(mf.from_tables(links, demand.iloc[:, :3], **options))
    assert result.status == known.status == "optimal"
    assert result.objective == pytest.approx(known.objective, rel=2e-5)
    assert result.objective != pytest.approx(free.objective, rel=1e-3)
    assert mf.check(problem, result).faults == []
    assert any("not allowed" in fault for fault in mf.check(problem, free).faults)


@pytest.mark.parametrize(
    ("options", "columns", "cost"),
    [
        ({}, {}, 3),
        ({"max_hops": 2}, {}, 4),
        ({}, {"max_hops": [2]}, 4),
        ({}, {"Hop limit": [1]}, 9),
        ({}, {"max_hops": [None]}, 3),
        ({"max_hops": 1}, {"max_hops": [2]}, 9),
        ({"max_hops": 2, "path_limits": {"latency": 10}}, {}, 9),
        ({"max_hops": 2}, {"Max latency": [11]}, 4),
    ],
)
def test_the_tightest_limit_counts(options, columns, cost):
    problem = mf.from_tables(LINKS, pair(**columns), **options)
    assert mf.solve(problem).objective == pytest.approx(cost)


def test_a_limit_is_converted_to_the_unit_of_its_column(caplog):
    links = LINKS.rename(columns={"latency": "latency (ms)"})
    problem = mf.from_tables(links, pair(**{"max_latency (s)": [0.008]}), max_hops=2)
    assert mf.solve(problem).objective == pytest.approx(9)
    mf.from_tables(links, pair(max_price=[3]))
    assert "not used: 'max_price'" in caplog.text


def test_limits_follow_a_variation():
    problem = mf.from_tables(LINKS, pair(max_latency=[10]), max_hops=2)
    assert mf.solve(mf.vary(problem, latency={3: 1})).objective == pytest.approx(4)
    assert mf.solve(mf.vary(problem, demand=pair())).objective == pytest.approx(9)
    assert mf.solve(mf.vary(problem, demand=pair(max_latency=[20]))).objective == pytest.approx(4)
    assert mf.solve(mf.vary(problem, demand={("a", "c"): 1})).objective == pytest.approx(2)
    with pytest.raises(mf.InputError, match=r"no allowed path serves 1 of 1 pairs: a -> d"):
        mf.vary(problem, latency_scale=2)


@pytest.mark.parametrize(
    ("options", "columns", "message"),
    [
        ({"max_hops": 0}, {}, "whole number from 1, not 0"),
        ({}, {"max_hops": [1.5]}, "row 0: max_hops must be a whole number"),
        ({}, {"max_hops": ["few"]}, "row 0: max_hops is not a number"),
        ({}, {"max_latency": [-1]}, "row 0: max_latency is negative"),
        ({"path_limits": {"jitter": 1}}, {}, "needs a link column 'jitter'"),
        ({"path_limits": {"latency": 5}}, {}, "no allowed path serves 1 of 1 pairs: a -> d"),
        ({"max_hops": 2, "ban_u_turns": True, "two_way": True}, {}, "does not go with turns"),
    ],
)
def test_bad_limits_are_named(options, columns, message):
    with pytest.raises(mf.InputError, match=message):
        mf.from_tables(LINKS, pair(**columns), **options)


def test_limits_from_the_command_line(run, tmp_path):
    LINKS.to_csv(tmp_path / "links.csv", index=False)
    pair(max_hops=[2]).to_csv(tmp_path / "demand.csv", index=False)
    for flags, cost in (([], 4), (["--max-hops", "1"], 9), (["--path-limit", "latency=8"], 9)):
        assert json.loads(run("solve", tmp_path, "--json", *flags)[1])[
            "objective"
        ] == pytest.approx(cost)
