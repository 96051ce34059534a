"""GraphML, GeoJSON, node-link JSON and GML, as their specifications have them."""

import json
import tracemalloc

import networkx as nx
import pytest

import manyflow as mf
from tests.instances.test_spatial_files import feature
from tests.samples import write_files

WEST, MIDDLE, EAST = [0.0, 0.0], [0.01, 0.0], [0.02, 0.0]
DEGREE = 111_195  # Metres.


def ends(problem):
    network = problem.network
    return list(zip(*network.names[[network.tail, network.head]].tolist(), strict=True))


def graphml(folder, body, keys="", default="directed"):
    keys += '<key id="c" for="edge" attr.name="cost" attr.type="double"><default>1</default></key>'
    text = f'<graphml>{keys}<graph edgedefault="{default}">{body}</graph></graphml>'
    return write_files(folder, {"net.graphml": text})


def test_graphml_keeps_order_ends_ids_directions_and_nested_graphs(tmp_path):
    inner = '<graph edgedefault="directed"><edge id="e2" source="N" target="A"/></graph>'
    body = (
        f'<node id="A"/><node id="B"/><node id="N">{inner}</node>'
        '<edge id="e0" source="B" target="A"><data key="c">3<y:shape>9</y:shape></data></edge>'
        '<edge id="e1" source="B" target="N" directed="1"/>'
    )
    problem = mf.read(graphml(tmp_path, body, default="undirected"), demand={("A", "N"): 1})
    assert ends(problem) == [("N", "A"), ("B", "A"), ("B", "N"), ("A", "B")]
    assert problem.network.ids.tolist() == ["e2", "e0", "e1", "e0"]
    assert mf.solve(problem).objective == pytest.approx(4)


@pytest.mark.parametrize("scope", ['for="edge"', 'for="all"', ""])
def test_a_graphml_default_holds_in_its_scope(tmp_path, scope):
    key = f'<key id="u" {scope} attr.name="capacity"><default>4</default></key>'
    body = (
        '<node id="A"/><edge source="A" target="B"/>'
        + '<edge source="A" target="B"><data key="c">2</data></edge>'
    )
    assert mf.solve(
        mf.read(graphml(tmp_path, body, key), demand={("A", "B"): 6})
    ).objective == pytest.approx(8)


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ('<edge source="A"/>', "line 1: the edge has no target"),
        ('<edge source="A" target="B"><data key="q"/></edge>', "the key 'q' is not declared"),
        ("<hyperedge/>", "a hyperedge has no tail and head"),
    ],
)
def test_faulty_graphml_is_named(tmp_path, body, message):
    with pytest.raises(mf.InputError, match=message):
        mf.read(graphml(tmp_path, body))


@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph, nx.MultiDiGraph])
@pytest.mark.parametrize("ending", ["graphml", "gml", "json"])
def test_what_networkx_writes_has_its_least_cost(tmp_path, kind, ending):
    graph = kind(
        nx.relabel_nodes(nx.gnm_random_graph(30, 2000, 1, directed=True), lambda n: f"n{n}")
    )
    for number, (*_, data) in enumerate(graph.edges(data=True)):
        data |= {"weight": 1 + number * 7 % 11, "capacity": 1 + number % 3}
    nx.set_node_attributes(graph, {"n1": -9, "n2": -4, "n3": 6, "n4": 7}, "demand")
    path = tmp_path / f"net.{ending}"
    if ending == "json":
        path.write_text(json.dumps(nx.node_link_data(graph)))
    else:
        nx.write_gml(graph, path) if ending == "gml" else nx.write_graphml(
            graph, path, prettyprint=False
        )
    known = nx.min_cost_flow_cost(graph.to_directed())
    for problem in (mf.read(path), mf.from_graph(graph)):
        assert mf.solve(problem).objective == pytest.approx(known)


def test_gml_and_json_keep_the_order_and_repeats_of_their_edges(tmp_path):
    pairs = [(2, 1), (0, 1), (2, 1)]
    edges = "".join(f"edge [ source {a} target {b} cost 1 ]" for a, b in pairs)
    nodes = "".join(f"node [ id {n} ]" for n in range(3))
    gml = f'Creator "zoo"\ngraph [ directed 1 {nodes} {edges} ]'
    links = [{"source": a, "target": b, "cost": 1} for a, b in pairs]
    data = {"directed": True, "graph": {"demands": {"0": {"1": 4}}}, "nodes": [], "edges": links}
    write_files(tmp_path, {"net.gml": gml, "net.json": json.dumps(data)})
    assert ends(mf.read(tmp_path / "net.gml", demand={(0, 1): 4})) == pairs
    assert ends(problem := mf.read(tmp_path / "net.json")) == pairs and problem.demand.total == 4


def geojson(folder, features, code=None):
    crs = {"crs": {"type": "name", "properties": {"name": f"urn:ogc:def:crs:EPSG::{code}"}}}
    text = json.dumps({"type": "FeatureCollection", "features": features} | (crs if code else {}))
    return write_files(folder, {"net.geojson": text})


@pytest.mark.parametrize(
    "parts",
    [
        [[MIDDLE, EAST], [WEST, MIDDLE]],
        [[WEST, MIDDLE], [EAST, MIDDLE]],
        [[WEST, MIDDLE], [[1, 0], [1.01, 0]]],
    ],
)
def test_the_parts_of_a_line_are_measured_in_any_order(tmp_path, parts):
    path = geojson(tmp_path, [feature("MultiLineString", parts, u=1, v=2)])
    result = mf.solve(mf.read(path, demand={(1, 2): 1}, columns={"cost": "length"}))
    assert result.objective == pytest.approx(0.02 * DEGREE, rel=1e-4)
    mf.export(result, tmp_path / "out.geojson")
    again = mf.read(tmp_path / "out.geojson", demand={(1, 2): 1})
    assert again.network.columns["length"] == pytest.approx([result.objective])


@pytest.mark.parametrize(
    ("code", "line", "metres"),
    [
        (32632, [[500_000, 5e6], [501_000, 5e6]], 1000),
        (7844, [[151, -33], [151, -33.01]], 0.01 * DEGREE),
        (3857, [[0, 8_399_738], [2000, 8_399_738]], 1000),  # At 60 degrees north.
        (2263, [[1e6, 2e5], [1.001e6, 2e5]], 304.8),
    ],
)
def test_lines_are_measured_in_their_coordinate_system(tmp_path, code, line, metres):
    path = geojson(tmp_path, [feature("LineString", line, speed=60, capacity=9)], code)
    columns = mf.read(path, demand={(1, 2): 1}).network.columns
    assert columns["free_flow_time"] == pytest.approx([metres / 1000], rel=1e-4)


def test_an_unknown_system_asks_for_its_unit(tmp_path):
    path = geojson(
        tmp_path, [feature("LineString", [[1e6, 0], [1.001e6, 0]], speed=60, capacity=9)]
    )
    with pytest.raises(mf.InputError, match="--length-unit"):
        mf.read(path, demand={(1, 2): 1})
    problem = mf.read(path, demand={(1, 2): 1}, length_unit="foot")
    assert problem.network.columns["length"] == pytest.approx([304.8])


def test_ends_under_unknown_properties_keep_their_ids(tmp_path):
    rows = [([WEST, MIDDLE], 2, "3", 1), ([MIDDLE, EAST], 3.0, 1, 5)]
    lines = [
        feature("LineString", line, von=a, nach=b, cost=c) | {"id": c} for line, a, b, c in rows
    ]
    problem = mf.read(geojson(tmp_path, lines), demand={(2, 3): 1})
    assert ends(problem) == [(2, 3), (3, 1)] and problem.network.ids.tolist() == [1, 5]
    lone = feature("LineString", [WEST, EAST], StartJunction=2, EndJunction=1, cost=1)
    with pytest.raises(mf.InputError, match="may be the nodes of the lines"):
        mf.read(geojson(tmp_path, [lone]), demand={(1, 2): 1})


def test_no_table_binds_to_an_invented_number(tmp_path):
    lines = [feature("LineString", line, cost=1) for line in ([WEST, MIDDLE], [MIDDLE, EAST])]
    points = [
        feature("Point", at, X=5, Y=5) | {"id": name} for at, name in ((WEST, "1"), (EAST, "2"))
    ]
    path = geojson(tmp_path, lines + points)
    assert mf.solve(mf.read(path, demand={(1, 2): 1})).objective == pytest.approx(2)
    turns = {"from": [1], "via": [3], "to": [2], "penalty": [1]}
    for options in ({"demand": {(1, 3): 1}}, {"demand": {(1, 2): 1}, "turns": turns}):
        with pytest.raises(mf.InputError, match=r"unknown node 3: .* has no point with that id"):
            mf.read(path, **options)


@pytest.mark.parametrize(
    ("tags", "links"),
    [
        ({"highway": "primary"}, 2),
        ({"highway": "motorway"}, 1),
        ({"highway": "motorway", "oneway": "no"}, 2),
        ({"highway": "primary", "junction": "roundabout"}, 1),
    ],
)
def test_openstreetmap_implies_some_one_way_roads(tmp_path, tags, links):
    path = geojson(tmp_path, [feature("LineString", [WEST, EAST], maxspeed="50", **tags)])
    assert mf.read(path, demand={(1, 2): 1}, fill={"capacity": 9}).network.link_count == links


def _sparse_geojson(folder, count):
    lines = [
        feature(
            "LineString",
            [[i / 1e4, 0], [(i + 1) / 1e4, 0]],
            cost=1,
            oneway="yes",
            highway="x" * (1 if i else 10 * count),
            **{f"tag{i}": 1},
        )
        for i in range(count)
    ]
    return geojson(folder, lines)


def _sparse_graphml(folder, count):
    keys = "".join(f'<key id="k{i}" attr.name="tag{i}"/>' for i in range(count))
    edges = (
        f'<edge source="{i}" target="{i + 1}"><data key="k{i}">1</data></edge>'
        for i in range(count)
    )
    return graphml(folder, "".join(edges), keys)


@pytest.mark.parametrize("write", [_sparse_geojson, _sparse_graphml])
def test_memory_is_linear_in_the_file(tmp_path, write):
    peaks = []
    for count in (3, 200, 2000):
        path = write(tmp_path, count)
        tracemalloc.start()
        assert mf.read(path, demand={(1, 2): 1}).network.link_count == count
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 12 * peaks[1]
