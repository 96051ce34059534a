import pytest

import manyflow as mf
from tests.helpers import public
from tests.samples import GMNS, NET, SNDLIB, SNDLIB_XML, write_files, write_tntp


def gmns(folder, **changes):
    files = {name: changes.get(name[:-4], text) for name, text in GMNS.items()}
    return write_files(folder, files).parent


def test_gmns_times_lanes_directions_and_zones(tmp_path):
    result = mf.solve(mf.read(gmns(tmp_path)))
    links, columns = result.links, result.problem.network.columns
    assert links[["tail", "head"]].to_numpy().tolist() == [[1, 2], [1, 3], [3, 2], [3, 1]]
    assert links["id"].tolist() == ["1 2", "1 3", "3 2", "1 3"]
    assert columns["free_flow_time"].tolist() == [10, 10, 5, 10]
    assert links.cost[0] == pytest.approx(10 * (1 + 0.15 * 1.2**4))
    assert mf.skims(result).index.tolist() == [101, 102, 103]


def test_gmns_lengths_in_the_wrong_unit(tmp_path):
    link = GMNS["link.csv"].replace(",10,", ",52800,").replace(",5,", ",26400,")
    with pytest.raises(mf.InputError, match=r"hours.*--length-unit"):
        mf.read(gmns(tmp_path, link=link))
    columns = mf.read(tmp_path, length_unit="feet").network.columns
    assert columns["free_flow_time"] == pytest.approx([10, 10, 5, 10])


def test_gmns_gaps_are_named_together_and_filled(tmp_path):
    gmns(tmp_path, link=GMNS["link.csv"].replace("2,60,500", "2,,"))
    with pytest.raises(mf.InputError, match="--fill capacity=VALUE --fill free_speed=VALUE"):
        mf.read(tmp_path)
    columns = mf.read(tmp_path, fill={"capacity": 700, "free_speed": 20}).network.columns
    assert (columns["capacity"][0], columns["free_flow_time"][0]) == (1400, 30)


def test_gmns_zones_of_several_nodes_or_none(tmp_path):
    gmns(tmp_path, node=GMNS["node.csv"].replace("103", "101"))
    with pytest.raises(mf.InputError, match=r"zone 101 has several nodes.*--zones connect"):
        mf.read(tmp_path)
    assert mf.paths(mf.solve(mf.read(tmp_path, zones="connect"))).nodes.tolist() == [
        ("zone 101", 3, 2)
    ]
    gmns(tmp_path, demand="orig_taz,dest_taz,total\n1,2,9\n")
    with pytest.raises(mf.InputError, match=r"line 2: zone 1 .*--zones nodes"):
        mf.read(tmp_path)
    assert mf.solve(mf.read(tmp_path, zones="nodes")).flow[0] == 9


def test_gmns_links_that_cars_may_not_use(tmp_path, caplog):
    link = (
        GMNS["link.csv"]
        .replace("capacity\n", "capacity,allowed_uses\n")
        .replace("500\n", "500,walk;bike\n")
    )
    problem = mf.read(gmns(tmp_path, link=link.replace("1000\n", "1000,auto;bike\n")))
    assert mf.paths(mf.solve(problem)).nodes.tolist() == [(1, 3, 2)]
    assert "left out 1 links" in caplog.text


@pytest.mark.parametrize(
    "content",
    [
        SNDLIB,
        SNDLIB.replace("\n", "\r\n").encode("utf-16"),
        "My network\n" + SNDLIB.partition("\n")[2].replace("LINKS", "Links").replace("( ", "("),
        SNDLIB_XML.encode("iso-8859-2"),
        SNDLIB_XML.encode("utf-8-sig"),
        SNDLIB_XML.encode("utf-16"),
    ],
    ids=range(6),
)
def test_sndlib_in_both_forms(tmp_path, content):
    path = write_files(tmp_path, {"network": content})
    result = mf.solve(mf.read(path))
    assert result.links["tail"].tolist() == ["Łódź", "C", "B", "B"]
    assert result.objective == pytest.approx(4 / 6 + 5 / 5 + 4 / 4)
    modules = {"capacity": "module_capacity", "fixed_cost": "module_cost"}
    assert mf.solve(mf.read(path, columns=modules)).objective == pytest.approx(22 + 4 + 5 + 8)
    with pytest.raises(mf.InputError, match="unreachable"):
        mf.read(path, two_way=False)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SNDLIB.replace("8.00", "0.00"), "line 12: 1 of 2 links have no installed.*--fill capa"),
        (SNDLIB.replace("( C B )", "( C X )"), "line 12: unknown node"),
        (SNDLIB.replace("30 6", "30"), "line 12: expected"),
        (SNDLIB[: SNDLIB.index("  D2")], "DEMANDS is not closed; the file may be truncated"),
        (SNDLIB_XML[:-30], "line 16: the XML is malformed or truncated"),
        (SNDLIB_XML.replace("<demandValue>4", "<demandValue>x"), "line 15: demand 'x'"),
    ],
    ids=range(6),
)
def test_bad_sndlib(tmp_path, text, message):
    with pytest.raises(mf.InputError, match=message):
        mf.read(write_files(tmp_path, {"network": text}))


def test_tntp_with_infinite_times_and_an_empty_field(tmp_path):
    net = NET.replace("1 5 10 1 0 ", "1 5 10 1 inf ").replace(
        "9 2 10 1 0 0.15 4 0 0 1", "9\t2\t0\t1\t\t0.15\t4\t0\t0\t1"
    )
    path = write_tntp(tmp_path, net)
    with pytest.raises(
        mf.InputError, match=r"line 9: .* on 2; supply it with --fill free_flow_time="
    ):
        mf.read(path)
    assert mf.solve(mf.read(path, fill={"free_flow_time": 0})).total_cost == pytest.approx(902)


ASU = {"fill": {"capacity": 1800, "lanes": 1, "free_speed": 30}}
HARD = [
    ("tntp/Munich", [({}, "--fill free_flow_time")], {"fill": {"free_flow_time": 0}}),
    ("tntp/GoldCoast", [({}, "--demand")], None),
    ("gmns/spec_Freeway_Interchange", [({}, "--fill capacity")], None),
    ("gmns/path4gmns_Two_Corridor", [], {}),
    (
        "gmns/path4gmns_ASU",
        [({}, "--fill capacity"), (ASU, "--zones connect")],
        ASU | {"zones": "connect"},
    ),
    (
        "gmns/spec_Lima",
        [({}, "--zones nodes")],
        {"length_unit": "foot", "zones": "nodes"},
    ),
    ("sndlib/abilene.txt", [], {"demand_scale": 0.01}),
    *(
        (
            f"sndlib/{name}.txt",
            [({}, "--fill capacity")],
            {"fill": {"capacity": 1e7}, "demand_scale": 0.1},
        )
        for name in ("atlanta", "di-yuan", "geant", "germany50", "nobel-us", "polska")
    ),
]


@pytest.mark.parametrize(("name", "refusals", "options"), HARD, ids=[row[0] for row in HARD])
def test_public_files_solve_or_name_the_option_that_they_need(name, refusals, options):
    for given, flag in refusals:
        with pytest.raises(mf.InputError, match=flag):
            mf.read(public(name), **given)
    if options is not None:
        problem = mf.read(public(name), **options)
        assert mf.check(problem, mf.solve(problem, gap=1e-3), gap=1e-2)


@pytest.mark.parametrize("name", ["atlanta", "germany50", "polska"])
def test_public_sndlib_files_agree_with_their_xml(name):
    options = {"columns": {"capacity": "module_capacity"}, "demand_scale": 0.01}
    native, xml = (
        mf.solve(mf.read(public(f"sndlib/{name}.{end}"), **options)) for end in ("txt", "xml")
    )
    assert native.status == "optimal"
    assert native.links.equals(xml.links)


@pytest.mark.parametrize(
    ("network", "demand"),
    [
        ("tntp/SiouxFalls", "omx/SiouxFalls.omx"),
        ("tntp/SiouxFalls/SiouxFalls_net.csv", None),
        ("gmns/path4gmns_Sioux_Falls", None),
    ],
)
def test_sioux_falls_is_the_same_in_every_format(network, demand):
    problem = mf.read(public(network), demand=demand and public(demand))
    assert mf.solve(problem, gap=1e-12).objective == pytest.approx(4231335.287107, rel=1e-10)


def test_gmns_with_its_own_times_still_has_its_zones(tmp_path):
    link = "from_node_id,to_node_id,free_flow_time,capacity\n1,2,7,900\n"
    assert mf.solve(mf.read(gmns(tmp_path, link=link))).flow.tolist() == [1200]
