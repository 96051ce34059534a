"""Supplies by commodity and node, against NetworkX and values worked out by hand."""

import json

import networkx as nx
import pandas as pd
import pytest

import manyflow as mf
from tests.samples import write_files

LINKS = pd.DataFrame(
    [("P", "X", 8, 1), ("P", "Y", 9, 4), ("Q", "X", 9, 2), ("Q", "Y", 5, 1)],
    columns=["from", "to", "capacity", "cost"],
)
SUPPLY = pd.DataFrame(
    {
        "commodity": list("uuuuvvvv"),
        "node": list("PQXY") * 2,
        "supply": [5, 4, -3, -6, 6, 2, -7, -1],
    }
)
"""Together they cost 8 * 1 + 3 * 4 + 2 * 2 + 4 * 1."""


@pytest.mark.parametrize(
    ("table", "said"),
    [
        (SUPPLY, "a positive 'supply' is sent"),
        (
            SUPPLY.assign(demand=-SUPPLY.supply).drop(columns="supply"),
            "a positive 'demand' is taken",
        ),
        (
            SUPPLY.assign(demand=-SUPPLY.supply.clip(upper=0), supply=SUPPLY.supply.clip(0)),
            "sent and",
        ),
    ],
)
def test_each_way_to_sign_supplies_is_read_and_told(run, tmp_path, caplog, table, said):
    assert mf.solve(mf.from_tables(LINKS, table)).objective == pytest.approx(28)
    assert said in caplog.text
    write_files(
        tmp_path, {"arcs.csv": LINKS.to_csv(index=False), "supply.csv": table.to_csv(index=False)}
    )
    assert json.loads(run("solve", tmp_path, "--json")[1])["objective"] == pytest.approx(28)


def test_unbalanced_supplies_name_their_commodity():
    with pytest.raises(
        mf.InputError, match="supplies of 'v' do not balance: sources send 8 and sinks take 7"
    ):
        mf.from_tables(LINKS, SUPPLY[:-1])
    with pytest.raises(mf.InputError, match="row 0: unknown node: 'R'"):
        mf.from_tables(LINKS, SUPPLY.replace("P", "R"))


def test_costs_and_bounds_by_commodity_in_three_layouts():
    """P -> X is barred to u and Q -> Y free for v. Then u sends 5, 3 and 1 on the other links."""
    own = {
        "commodity": ["u", "v"],
        "from": ["P", "Q"],
        "to": ["X", "Y"],
        "bound": [0, None],
        "cost": [None, 0],
    }
    wide = LINKS.assign(bound_u=[0, None, None, None], cost_v=[None, None, None, 0])
    listed = pd.concat(
        [LINKS[1:].assign(commodity="u"), LINKS.assign(commodity="v", cost=[1, 4, 2, 0])]
    )
    for links, options in ((LINKS, {"commodity_links": own}), (wide, {}), (listed, {})):
        problem = mf.from_tables(links, SUPPLY, **options)
        result = mf.solve(problem)
        assert result.objective == pytest.approx((20 + 6 + 1) + (6 + 2 + 0))
        assert mf.check(problem, result)


def test_a_graph_with_negative_and_missing_weights():
    graph = nx.DiGraph()
    graph.add_nodes_from([("a", {"demand": -5}), ("c", {"demand": 5})])
    graph.add_edges_from(
        [("a", "b", {"weight": -3, "capacity": 4}), ("b", "c"), ("a", "c", {"weight": 2})]
    )
    graph.add_edge("c", "a", weight=1, capacity=1)
    assert mf.solve(mf.from_graph(graph)).objective == pytest.approx(nx.min_cost_flow_cost(graph))
    nx.set_node_attributes(graph, {"a": {"u": -2, "v": -3}, "c": {"u": 2, "v": 3}}, "demand")
    assert mf.solve(mf.from_graph(graph)).commodity_flows.sum(axis=1).shape == (2,)
    with pytest.raises(mf.InputError, match="there is no demand"):
        mf.from_graph(nx.path_graph(3), fill={"cost": 1})


def test_a_table_of_nodes_has_the_supplies_unless_there_is_other_demand(tmp_path, caplog):
    nodes = "node,supply\nP,5\nQ,\nX,-2\nY,-3\n"
    write_files(tmp_path, {"links.csv": LINKS.to_csv(index=False), "nodes.csv": nodes})
    assert mf.solve(mf.read(tmp_path)).objective == pytest.approx(2 + 12)
    assert "not used" not in caplog.text
    assert mf.solve(mf.read(tmp_path, demand={("P", "X"): 1})).objective == pytest.approx(1)
    assert "nodes.csv: not used: the column 'supply'" in caplog.text


def test_supplies_from_one_source_serve_any_kind_of_problem():
    one = {"node": ["P", "X", "Y"], "supply": [5, -2, -3]}
    assert mf.solve(mf.from_tables(LINKS, one, objective="utilisation")).objective == pytest.approx(
        1 / 3
    )
    assert mf.solve(mf.from_tables(LINKS.assign(fixed_cost=10), one)).objective == pytest.approx(34)
    with pytest.raises(mf.InputError, match="each commodity needs one source or one sink"):
        mf.from_tables(LINKS.assign(fixed_cost=10), SUPPLY)


def test_a_typeset_minus_is_a_minus_and_an_empty_table_an_error(tmp_path):
    supply = SUPPLY.to_csv(index=False).replace("-", "\N{MINUS SIGN}")
    write_files(tmp_path, {"arcs.csv": LINKS.to_csv(index=False), "supply.csv": supply})
    assert mf.solve(mf.read(tmp_path)).objective == pytest.approx(28)
    write_files(tmp_path, {"supply.csv": "commodity,node,supply\n"})
    with pytest.raises(mf.InputError, match="no rows"):
        mf.read(tmp_path / "arcs.csv", demand=tmp_path / "supply.csv")
