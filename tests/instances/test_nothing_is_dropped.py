"""What a reader meets is applied or named, ids keep their identity, and data is never a header."""

import sqlite3
from contextlib import closing

import numpy as np
import pandas as pd
import pytest

import manyflow as mf
from tests.samples import write_files, write_workbook

LINKS = "from,to,cost,capacity\nA,H,1,100\nH,B,1,100\nA,B,5,100\n"
DEMAND = "origin,destination,demand\nA,B,10\n"


def cost_of(folder, files, **options):
    write_files(folder, files)
    problem = mf.read(folder, **options)
    result = mf.solve(problem, gap=1e-9)
    assert result.status == "optimal" and mf.check(problem, result)
    return pytest.approx(result.objective, rel=1e-6)


@pytest.mark.parametrize("heading", ["ub", "Upper bound", "max_flow"])
def test_an_upper_bound_is_the_capacity(tmp_path, heading):
    links = f"from,to,cost,lb,{heading}\nA,B,1,0,4\nA,B,3,1,20\n"
    assert cost_of(tmp_path, {"links.csv": links, "demand.csv": DEMAND}) == 4 + 6 * 3


@pytest.mark.parametrize(
    "nodes", ["node,x,y,capacity\nA,0,0,\nH,1,1,4\n", "node,throughput\nH,4\n"]
)
def test_a_node_has_its_capacity(tmp_path, nodes):
    free = mf.solve(mf.read(write_files(tmp_path, {"links.csv": LINKS, "demand.csv": DEMAND})))
    assert cost_of(tmp_path, {"nodes.csv": nodes}) == 4 * 2 + 6 * 5
    assert mf.check(mf.read(tmp_path), free).faults == ["node H handles 10, over its 4"]


def test_demand_counts_in_cars(tmp_path):
    demand = "origin,destination,trips,PCE\nA,B,10,\nA,B,4,2.5\n"
    assert cost_of(tmp_path, {"links.csv": LINKS, "demand.csv": demand}) == 20 * 2


@pytest.mark.parametrize("heading", ["preload", "background", "VDF_preload"])
def test_preloaded_flow_adds_to_the_delay(tmp_path, heading):
    links = f"from,to,time,capacity,b,power,{heading}\nA,B,1,10,1,1,30\n"
    write_files(tmp_path, {"links.csv": links, "demand.csv": DEMAND})
    problem = mf.read(tmp_path)
    assert mf.solve(problem).total_time == pytest.approx(10 * (1 + 40 / 10))
    assert mf.solve(mf.formulate(problem)).total_time == pytest.approx(50)
    assert mf.solve(mf.vary(problem, background=0)).total_time == pytest.approx(20)


def test_each_unused_thing_is_named_with_its_file(tmp_path, caplog):
    files = {
        "links.csv": "from,to,cost,capacity,gain,colour\nA,B,1,100,0.9,red\n",
        "demand.csv": "origin,destination,demand,priority\nA,B,10,2\n",
        "nodes.csv": "node,x,y,handling_cost,population\nA,0,0,3,900\nB,1,1,2,70\n",
        "tolls.csv": "from,to,toll\nA,B,1\n",
        "demand_trucks.csv": DEMAND,
    }
    write_files(tmp_path, files)
    mf.read(tmp_path)
    said = {text.split(":")[0].rpartition("/")[2]: text for text in caplog.messages}
    assert "'priority'" in said["demand.csv"] and "'handling_cost'" in said["nodes.csv"]
    assert all(word in said["links.csv"] for word in ("'gain'", "tolls.csv", "demand_trucks.csv"))
    assert "colour" not in caplog.text and "population" not in caplog.text


def test_an_unused_sheet_is_named(tmp_path, caplog):
    book, turns = tmp_path / "plan.xlsx", "from,via,to,penalty\nA,H,B,inf\n"
    write_workbook(book, links=LINKS, demand=DEMAND, turns=turns, about="Made in May\n")
    assert mf.solve(mf.read(book)).objective == pytest.approx(20)
    assert "not used: the sheet 'turns';" in caplog.text
    caplog.clear()
    assert mf.solve(mf.read(book, turns=book)).objective == pytest.approx(50)
    assert not caplog.text


def test_a_linear_problem_without_capacities_says_so(caplog):
    mf.from_tables({"tail": [0], "head": [1], "cost": [1], "Kapazitaet": [5]}, {(0, 1): 9})
    assert "no link has a capacity" in caplog.text


GMNS = {
    "link.csv": "link_id,from_node_id,to_node_id,length,free_speed,lanes,capacity,allowed_uses\n"
    "a,1,2,1,60,1,1e6,all\nb,2,3,1,60,1,1e6,{}\nc,2,4,3,60,1,1e6,NaN\nd,4,3,3,60,1,1e6,\n",
    "node.csv": "node_id,zone_id\n1,1\n2,NaN\n3,3\n4,NaN\n",
    "demand.csv": "o_zone_id,d_zone_id,volume\n1,3,10\n",
    "use_group.csv": "use_group,uses\nheavy,truck;bus\n",
}
"""From 1 to 3 takes 2 minutes by link b, and 7 round it."""
MOVEMENTS = (
    "mvmt_id,node_id,ib_link_id,ob_link_id,penalty,allowed_uses\n1,2,a,b,NaN,{}\n2,2,a,c,,\n"
)


@pytest.mark.parametrize("place", ["link", "movement"])
@pytest.mark.parametrize(
    ("uses", "minutes"),
    [("auto", [2, 7]), ("heavy", [7, 2]), ("auto;truck", [2, 2]), ("bike", [7, 7])],
)
def test_each_class_keeps_to_its_uses(tmp_path, place, uses, minutes):
    files = GMNS | {"link.csv": GMNS["link.csv"].format(uses if place == "link" else "")}
    write_files(
        tmp_path, files | ({"movement.csv": MOVEMENTS.format(uses)} if place != "link" else {})
    )
    trips = pd.DataFrame({"origin": [1], "destination": [3], "demand": [10]})
    classes = {"car": {"demand": trips}, "lorry": {"demand": trips, "use": "truck"}}
    problem = mf.read(tmp_path, classes=classes)
    for subject in (problem, mf.formulate(problem)):
        result = mf.solve(subject)
        assert result.totals.time.tolist() == pytest.approx(10 * np.array(minutes))
    assert mf.check(problem, result)
    by_link = result.links.set_index("id")
    assert [by_link.flow_car["c"], by_link.flow_lorry["c"]] == pytest.approx(
        [10 * (m > 2) for m in minutes]
    )


@pytest.mark.parametrize(
    "settings",
    [
        "demand_period_starting_hours,demand_period_ending_hours\n6,9\n",
        "[demand_period],demand_period_id,time_period\n,1,0600_0900\n",
    ],
)
def test_a_period_of_three_hours_triples_the_capacity(tmp_path, settings):
    files = {
        "link.csv": "link_id,from_node_id,to_node_id,length,free_speed,lanes,capacity\n"
        "1,1,2,10,60,2,500\n",
        "node.csv": "node_id,zone_id,x_coord,y_coord,X,Y\n1,1,10,50,7,7\n2,2,10,50.09,8,8\n",
        "demand.csv": "o_zone_id,d_zone_id,volume\n1,2,3000\n",
        "link_performance.csv": "link_id,from_node_id,to_node_id,volume,travel_time\n1,1,2,9,9\n",
    }
    assert cost_of(tmp_path, files | {"settings.csv": settings}) == 3000 * 10 * 1.03
    assert mf.read(tmp_path).network.coordinates[0].tolist() == [10, 50]


def test_the_unit_of_a_raw_speed_counts(tmp_path):
    links = "from_node_id,to_node_id,length (km),free_speed,free_speed_raw,capacity\n"
    links += "1,2,1,30,30 mph,9\n2,3,1,48,30 mph,9\n3,1,1,30,,9\n"
    write_files(tmp_path, {"link.csv": links, "demand.csv": "o,d,trips\n1,2,1\n"})
    minutes = mf.read(tmp_path, zones="nodes").network.columns["free_flow_time"]
    assert minutes == pytest.approx([2 / 1.609344, 1.25, 2])


@pytest.fixture
def project(tmp_path):
    """It stays open, as in an editor. From 1 to 3 takes 2 by link 2, and 7 round it."""
    write_files(tmp_path, {"demand.csv": "origin,destination,trips\n1,3,10\n"})
    with closing(sqlite3.connect(tmp_path / "project_database.sqlite")) as database:
        database.executescript(
            "create table links"
            "(link_id, a_node, b_node, direction, modes, travel_time_ab, capacity_ab);"
            "insert into links values (1, 1, 2, 1, 'ct', 1, 1e6), (2, 2, 3, 1, 'ct', 1, 1e6),"
            "(3, 2, 4, 1, 'ct', 3, 1e6), (4, 4, 3, 1, 'ct', 3, 1e6);"
            "create table turn_restrictions (from_node, via_node, to_node, penalty, modes);"
        )
        yield database


@pytest.mark.parametrize(
    ("change", "cost"),
    [
        ("insert into turn_restrictions values (1, 2, 3, null, 'c')", 70),
        ("insert into turn_restrictions values (1, 2, 3, 1.5, 'ct')", 35),
        ("insert into turn_restrictions values (1, 2, 3, null, 't')", 20),
        ("pragma journal_mode = wal; update links set travel_time_ab = 9 where link_id = 2", 70),
        (
            "alter table links rename travel_time_ab to seconds;"
            "alter table links add column travel_time_ab as (seconds * 3)",
            60,
        ),
    ],
)
def test_an_aequilibrae_project_is_read_as_it_stands(tmp_path, project, change, cost):
    project.executescript(change)
    assert mf.solve(mf.read(tmp_path)).objective == pytest.approx(cost)


def test_a_generated_column_gives_no_more_than_the_limits(tmp_path, project):
    project.executescript("alter table links add column note as (zeroblob(50000000))")
    with pytest.raises(mf.InputError, match="too large"):
        mf.read(tmp_path)


@pytest.mark.parametrize("ends", ["Source,Destination", "u,v", "node1,node2", "source,sink", "o,d"])
def test_the_ends_of_links_and_of_pairs_have_the_same_headings(tmp_path, ends):
    files = {"links.csv": LINKS.replace("from,to", ends), "demand.csv": f"{ends},demand\nA,B,10\n"}
    assert cost_of(tmp_path, files) == 20


@pytest.mark.parametrize(
    "rows", ["X,U,1,9\nU,V,1,9\n", "X,Start,1,9\nStart,End,1,9\n", "A,B,1,9\nB,C,1,9\n"]
)
def test_a_row_of_data_is_not_taken_for_the_header(tmp_path, rows):
    links = write_files(tmp_path, {"links.csv": f"Von,Nach,Kosten,capacity\n{rows}"})
    trips = {tuple(rows.split(",")[:2]): 1}
    with pytest.raises(mf.InputError, match="line 1: no column 'tail'; its columns are Von, Nach"):
        mf.read(links, demand=trips)
    columns = {"tail": "Von", "head": "Nach", "cost": "Kosten"}
    assert mf.read(links, demand=trips, columns=columns).network.link_count == 2


@pytest.mark.parametrize("dash", ["-", "\N{EM DASH}", "x", "NA"])
def test_a_matrix_may_have_dashes_on_its_diagonal(tmp_path, dash):
    assert (
        cost_of(tmp_path, {"links.csv": LINKS, "demand.csv": f",A,B\nA,{dash},10\nB,-,{dash}\n"})
        == 20
    )


def test_a_data_frame_with_zones_a_and_b_is_a_matrix():
    matrix = pd.DataFrame([["-", 10], [0, "-"]], index=["A", "B"], columns=["A", "B"])
    assert mf.from_tables({"u": ["A"], "v": ["B"], "cost": [2]}, matrix).demand.total == 10


TRIANGLE = "id,from,to,two_way,capacity (Mbit/s)\n2,A,B,1,0\n0,B,C,1,0\n1,A,C,1,0\n"


@pytest.mark.parametrize(
    ("table", "cost"),
    [
        ("id,capacity,cost\n0,10000,7\n1,40000,20\n", 14),
        ("capacity (Gbit/s),cost\n10,7\n", 14),
        ("name,capacity,cost\nsmall,10 Gbit/s,7\nTotal,10 Tbit/s,7\n", 14),
        ("from,to,capacity,cost\nA,B,20000,1\nC,B,20000,1\nA,C,20000,50\n", 2),
        ("link,capacity,cost\n1.0,20000,3\n,20000,50\n", 3),
    ],
)
@pytest.mark.parametrize("ending", ["csv", "xlsx"])
def test_a_module_table_is_a_table_like_the_others(tmp_path, table, cost, ending):
    write_files(tmp_path, {"links.csv": TRIANGLE, "demand.csv": "o,d,demand (Gbit/s)\nA,C,15\n"})
    sizes = tmp_path / f"sizes.{ending}"
    sizes.write_text(table) if ending == "csv" else write_workbook(sizes, sizes=table)
    problem = mf.read(tmp_path / "links.csv", modules="any", module_table=sizes)
    assert mf.solve(problem).objective == pytest.approx(cost)


def test_a_module_with_one_end_is_not_for_every_link():
    links, modules = {"from": [1], "to": [2]}, {"to": [2], "capacity": [1], "cost": [1]}
    with pytest.raises(mf.InputError, match="both of its ends"):
        mf.from_tables(links, {(1, 2): 1}, modules="any", module_table=modules)


def test_an_id_never_binds_to_a_position():
    links = {"tail": [0, 1], "head": [1, 2], "cost": [1, 1]}
    with pytest.raises(
        mf.InputError, match="'link_id' names links by id, and links has no link_id"
    ):
        mf.from_tables(
            links,
            {(0, 2): 1},
            modules="any",
            module_table={"link_id": [1], "capacity": [1], "cost": [1]},
        )


@pytest.mark.parametrize(
    "turns",
    [
        "from_link_id,to_link_id,penalty\n7.0,8.0,2\n",
        "from,via,to,penalty (s)\nA,H,B,120\nTotal,,,120\n",
    ],
)
def test_a_turn_table_is_one_too(tmp_path, turns):
    links = "id,from,to,cost,capacity\n7,A,H,1,99\n8,H,B,1,99\n9,A,B,5,99\n"
    files = {"links.csv": links, "demand.csv": DEMAND, "junctions.csv": turns}
    assert cost_of(tmp_path, files, turns=tmp_path / "junctions.csv") == 40


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("INTERFACES_TABLE\nnode\tremote\nA\tB\n", "a pyNTM model"),
        ('{"routers": [1, 2]}', "this is JSON, in none of the network formats"),
        ('<?xml version="1.0"?>\n<topology a="1"/>', "this is XML"),
        ("digraph G {\n a -> b\n}\n", "a DOT graph"),
        ("4 9 2\n1 2 3 4 5\n1 3 3 4 5\n2 3 3 4 5\n", "line 3: expected 3 fields but found 5"),
        ("from,to,cost\nA,B,1\nNodes\nname,x,y\n", "expected 3 cells but found 1$"),
    ],
)
def test_another_format_is_neither_truncated_nor_swapped(tmp_path, text, message):
    with pytest.raises(mf.InputError, match=message) as raised:
        mf.read(write_files(tmp_path, {"net.txt": text}), demand={("A", "B"): 1})
    assert not any(word in str(raised.value).partition("net.txt")[2] for word in ("trunc", "swap"))
