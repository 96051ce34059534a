import numpy as np
import pandas as pd
import pytest

import manyflow as mf

LINKS = {"tail": ["007", 7, "007"], "head": [7, (1, 2), (1, 2)], "cost": [1, 1, 5]}
DEMAND = {"origin": ["007", "007", 7], "destination": [(1, 2), (1, 2), 7], "demand": [2, 3, 9]}


@pytest.mark.parametrize("method", ["path-newton", "monolith"])
@pytest.mark.parametrize("table", [dict, pd.DataFrame])
def test_any_node_names_and_repeated_pairs(table, method):
    result = mf.solve(mf.from_tables(table(LINKS), table(DEMAND)), method)
    assert result.objective == pytest.approx(10)
    assert result.links["head"].tolist() == LINKS["head"]


@pytest.mark.parametrize("method", ["path-newton", "monolith"])
def test_closed_zones(method):
    assert mf.solve(mf.from_tables(LINKS, DEMAND, closed_zones=[7]), method).objective == 25


@pytest.mark.parametrize("method", ["path-newton", "monolith"])
@pytest.mark.parametrize("cost", ["bpr", "kleinrock", "linear"])
def test_demand_that_uses_no_link(method, cost):
    demand = {"origin": [7], "destination": [7], "demand": [4]}
    result = mf.solve(mf.from_tables(LINKS | {"capacity": 1}, demand, cost=cost), method)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize(
    ("links", "demand", "message"),
    [
        (LINKS | {"cost": [1, np.nan, 5]}, DEMAND, "links, row 1: unit_cost is not a finite"),
        (LINKS | {"cost": [1, 1, -5]}, DEMAND, "links, row 2: unit_cost is negative"),
        (LINKS | {"head": [7, None, 1]}, DEMAND, "links, row 1: head is missing"),
        (LINKS | {"cost": [1, 1]}, DEMAND, "links: not a table"),
        ({"von": [1], "nach": [2]}, DEMAND, "links: no column 'tail'; its columns are von, nach"),
        (LINKS, DEMAND | {"origin": ["007", "7", 7]}, "demand, row 1: unknown node: origin '7'"),
        (LINKS, DEMAND | {"demand": [1, -1, 0]}, "demand, row 1: demand is negative"),
    ],
)
def test_bad_tables(links, demand, message):
    with pytest.raises(mf.InputError, match=message):
        mf.from_tables(links, demand)


def test_braess_paradox():
    assert mf.solve(mf.read("braess:middle=0"), gap=1e-12).total_cost == pytest.approx(498)
    assert mf.solve(mf.read("braess"), gap=1e-12).total_cost == pytest.approx(552)
    assert mf.solve(mf.read("braess", objective="system")).objective == pytest.approx(498)


@pytest.mark.parametrize(
    ("description", "published"),
    [
        ("100,5,100", 48.182),
        ("200,5,200", 94.935),
        ("200,5,400", 131.299),
        ("100,5,100,middle=30,egress=20", 57.325),
    ],
)
def test_bottleneck_values(description, published):
    assert round(mf.solve(mf.read(f"bottleneck:{description}")).objective, 3) == published


def test_perturbation_follows_its_seed():
    first, again, other = (
        mf.read(f"bottleneck:3,2,3,perturb=0.2,seed={seed}").costs.limit for seed in (1, 1, 2)
    )
    assert (first == again).all()
    assert (first != other).all()


@pytest.mark.parametrize("arguments", ["", ":1,2", ":0,1,1", ":a,b,c", ":2,2,2,x=1", ":1e9,1,1e9"])
def test_bad_generator_shows_its_usage(arguments):
    with pytest.raises(mf.InputError, match="write bottleneck:P,N,C"):
        mf.read("bottleneck" + arguments)
