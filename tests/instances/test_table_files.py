import csv
import gzip
import io
import sys
import unicodedata

import networkx as nx
import numpy as np
import openpyxl
import pandas as pd
import pytest

import manyflow as mf
from tests.samples import (
    LINKS,
    PISA,
    TABLE_FLOWS,
    TRIP_LIST,
    TRIP_MATRIX,
    write_files,
    write_omx,
    write_tntp,
    write_workbook,
)


def solved(source, **options):
    return mf.solve(mf.read(source, **options), gap=1e-12)


def rewritten(text, cell=str, **dialect):
    out = io.StringIO()
    rows = ([cell(c) for c in row] for row in csv.reader(text.splitlines()))
    csv.writer(out, **dialect).writerows(rows)
    return out.getvalue()


def swap_header(text, change):
    header, _, body = text.partition("\n")
    return f"{change(header)}\n{body}" if header[0] != "," else text


SAVED = {
    "clean": str,
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16 and tabs": lambda text: rewritten(text, delimiter="\t").encode("utf-16"),
    "cp1252": lambda text: text.encode("cp1252"),
    "gzip": lambda text: gzip.compress(text.encode()),
    "old mac": lambda text: text.replace("\n", "\r"),
    "decomposed": lambda text: unicodedata.normalize("NFD", text),
    "german": lambda text: rewritten(
        text, lambda cell: cell.replace(".", ",").replace("1500", "1.500"), delimiter=";"
    ),
    "quoted": lambda text: rewritten(text, quoting=csv.QUOTE_ALL),
    "thousands": lambda text: text.replace("1500.5", '"1,500.5"'),
    "spaces": lambda text: rewritten(text, lambda cell: f" {cell}\xa0"),
    "empty rows": lambda text: text.replace("\n", "\n,,,\n  \n"),
    "title": lambda text: f"Survey of 2024\nExported,2024-05-01\n\n{text}",
    "sep line": lambda text: "sep=;\n" + rewritten(text, delimiter=";"),
    "headings": lambda text: swap_header(
        text, lambda h: h.upper().replace("_", " ").replace("CITY", "CITY (veh/h)")
    ),
    "trailing separator": lambda text: text.replace("\n", ",\n"),
    "total": lambda text: text + "Total,,30,30\n"[: 9 if text == TRIP_LIST else None],
}


@pytest.mark.parametrize("demand", [TRIP_LIST, TRIP_MATRIX], ids=["list", "matrix"])
@pytest.mark.parametrize("way", SAVED)
def test_tables_as_people_save_them(tmp_path, way, demand):
    write_files(tmp_path, {"links.csv": SAVED[way](LINKS), "demand.csv": SAVED[way](demand)})
    links = solved(tmp_path).links
    assert links.flow.tolist() == pytest.approx(TABLE_FLOWS)
    assert links["head"].tolist() == ["Bodø", "007", "007", "7"]
    assert links.utilisation[0] == pytest.approx(30 / 1500.5)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("1500.5", "about 1500", "line 2: capacity 'about 1500' is not a number"),
        ("1500.5", "", "line 2: capacity is not a finite number.*--fill capacity=VALUE"),
        ("1500.5", "#REF!", "line 2: capacity '#REF!' is not a number"),
        ("1500.5", "-4", "line 2: capacity is negative"),
        ("1500.5", '"1500,5"', "line 2: capacity '1500,5' is not a number with a decimal point"),
        ("1500.5", "1500,5", "line 2: the row has more cells"),
        ("007,7,2000,0.25,0,4,x", "007,7,20", "line 5: expected 7 cells .* truncated"),
        ("007,7,", "007,,", "line 5: head is missing"),
        ("from,to", "von,nach", "no column 'tail'.*von, nach.*--column tail=HEADING"),
        ("name", "capacity", "'capacity' appears twice"),
        ("free_flow_time,alpha", "fft,time", "both 'fft' and 'time' could be free_flow_time"),
        ("capacity", "lanes", "needs a link column 'capacity'.*--column capacity="),
    ],
)
def test_a_bad_table_says_where_and_why(tmp_path, old, new, message):
    path = write_files(tmp_path, {"links.csv": LINKS.replace(old, new), "demand.csv": TRIP_LIST})
    with pytest.raises(mf.InputError, match=message):
        mf.read(path)


def test_overrides_name_the_columns(tmp_path, run):
    links = LINKS.replace("from,to,capacity", "von,nach,Kapazität")
    demand = TRIP_LIST.replace("origin,destination,trips", "Quelle,Ziel,Fahrten")
    path = write_files(tmp_path, {"netz.csv": links, "fahrten.csv": demand})
    names = "tail=von head=nach capacity=kapazität origin=Quelle destination=Ziel demand=Fahrten"
    flags = [word for name in names.split() for word in ("--column", name)]
    assert run("solve", path, *flags, "--out", tmp_path / "out")[0] == 0
    assert mf.load(tmp_path / "out").flow == pytest.approx(TABLE_FLOWS, abs=0.01)


@pytest.mark.parametrize(("separator", "cell"), [(",", '"1,500"'), (";", "1.500")])
def test_a_mark_that_could_be_either_needs_an_option(tmp_path, separator, cell):
    links = "tail,head,cost,capacity\n1,2,1,{}\n".replace(",", separator).format(cell)
    path = write_files(tmp_path, {"links.csv": links, "od.csv": "o,d,demand\n1,2,1\n"})
    with pytest.raises(mf.InputError, match=r"line 2: capacity .* --decimal point or"):
        mf.read(path)
    found = {mf.read(path, decimal=mark).costs.limit[0] for mark in ("point", "comma")}
    assert found == {1.5, 1500}


def test_a_code_page_is_guessed_aloud_or_given(tmp_path, caplog):
    links = LINKS.replace("Bodø", "Псков").encode("cp1251")
    write_files(tmp_path, {"links.csv": links, "demand.csv": TRIP_LIST})
    assert solved(tmp_path).flow == pytest.approx(TABLE_FLOWS)
    assert "--encoding" in caplog.text
    assert solved(tmp_path, encoding="cp1251").links["head"][0] == "Псков"


def test_names_that_only_look_alike(tmp_path, caplog):
    path = write_files(tmp_path, {"links.csv": LINKS, "demand.csv": TRIP_LIST + "BODØ,7,1\n"})
    assert mf.read(path).demand.total == 31
    assert "'007' and '7'" in caplog.text
    assert "'BODØ' as 'Bodø'" in caplog.text


def test_demand_that_takes_no_link_is_always_reported(tmp_path, caplog):
    extra = "7,7,2\n7,Bodø,3\nMars,7,4\n007,7,\n"
    path = write_files(tmp_path, {"links.csv": LINKS, "demand.csv": TRIP_LIST + extra})
    with pytest.raises(mf.InputError, match=r"line 6: unknown node.*Mars.*--drop-unreachable"):
        mf.read(path)
    summary = solved(path, drop_unreachable=True).summary()
    assert (summary["intrazonal_demand"], summary["dropped_demand"]) == (2, 7)
    for said in ("dropped 7 trips", "Mars -> 7", "2 of 39 trips stay", "empty in 1 of 6 rows"):
        assert said in caplog.text


def test_an_unrecognised_time_column_is_not_passed_over_in_silence(tmp_path, caplog):
    links = "from,to,capacity,Fahrzeit\n1,2,10,3\n"
    mf.read(write_files(tmp_path, {"links.csv": links, "od.csv": "o,d,trips\n1,2,1\n"}))
    assert "kleinrock" in caplog.text
    assert "Fahrzeit" in caplog.text


def test_two_way_links_and_extra_columns_for_a_custom_cost(tmp_path):
    links = "A,B,slope,two_way\n1,2,3,yes\n2,3,5,no\n"
    path = write_files(tmp_path, {"links.csv": links, "od.csv": "o,d,trips\n2,1,2\n"})
    result = solved(path, cost=lambda x, slope: slope * x)
    assert result.links[["tail", "head", "cost"]].to_numpy().tolist() == [
        [1, 2, 0],
        [2, 3, 0],
        [2, 1, 6],
    ]
    assert mf.read(path, fill={"cost": 1}, two_way=True).network.link_count == 4


def test_tables_describe_a_design(tmp_path):
    links = "Source,Target,Unit cost,Capacity,Fixed charge\n1,2,1,10,5\n2,3,1,10,5\n1,3,3,20,30\n"
    write_files(tmp_path, {"arcs.csv": links, "demand.csv": "from,to,amount\n1,3,6\n2,3,1\n"})
    result = mf.solve(mf.read(tmp_path))
    assert (result.objective, result.links["open"].tolist()) == (pytest.approx(23), [1, 1, 0])


def test_headerless_formats_take_a_title_and_decimal_commas(tmp_path):
    text = "Three towns\n\n" + PISA.replace("1 3 5 20", "1 3 5,5 20").replace(" ", ";")
    assert solved(write_files(tmp_path, {"towns": text})).objective == pytest.approx(35.5)


@pytest.mark.parametrize("demand", [TRIP_LIST, TRIP_MATRIX], ids=["list", "matrix"])
def test_a_workbook_with_any_sheet_names(tmp_path, demand):
    nodes = "id,lon,lat\nBodø,14.4,67.3\n"
    sheets = {"Notes": "by us", "Turer": demand, "Veier": "Roads\n\n" + LINKS, "Steder": nodes}
    result = solved(write_workbook(tmp_path / "model.xlsx", **sheets))
    assert result.flow == pytest.approx(TABLE_FLOWS)
    assert result.problem.network.coordinates[1].tolist() == [14.4, 67.3]


def test_a_workbook_is_never_misread(tmp_path):
    path = write_workbook(tmp_path / "model.xlsx", links=LINKS, am=TRIP_LIST, pm=TRIP_MATRIX)
    with pytest.raises(mf.InputError, match="am, pm with --matrix"):
        mf.read(path)
    book = openpyxl.load_workbook(path)
    book["pm"]["C2"] = "=5*2.5"
    book["am"]["B2"], book["am"]["B2"].number_format = 7, "000"
    book.save(path)
    assert solved(path, matrix="am").flow == pytest.approx(TABLE_FLOWS)
    with pytest.raises(mf.InputError, match=r"sheet pm, row 2: .*not calculated"):
        mf.read(path, matrix="PM")


def test_omx_demand_follows_its_lookup(tmp_path):
    network, matrix = write_tntp(tmp_path), np.array([[0, 0, 0], [0, 0, 0], [2, 30, 5]])
    path = write_omx(tmp_path / "od.omx", [3, 2, 1], car=matrix / 4, van=3 * matrix / 4)
    assert solved(network, demand=path, matrix="car+van").flow == pytest.approx(
        solved(network).flow
    )
    with pytest.raises(mf.InputError, match="car, van; choose one with --matrix"):
        mf.read(network, demand=path)
    with pytest.raises(mf.InputError, match="origin 3, destination 1: the demand is negative"):
        mf.read(network, demand=write_omx(path, None, car=-matrix))
    with pytest.raises(mf.InputError, match="--matrix applies only"):
        mf.read(network, matrix="car")


@pytest.mark.parametrize("library", ["openpyxl", "h5py"])
def test_a_missing_library_says_how_to_install_it(tmp_path, monkeypatch, library):
    book = write_workbook(tmp_path / "links.xlsx", links=LINKS)
    demand = write_omx(tmp_path / "od.omx", None, car=np.eye(2))
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(mf.InputError, match=f"pip install {library}"):
        mf.read(book, demand=demand)


def test_frames_take_the_usual_spellings_and_any_form_of_demand(tmp_path):
    links = pd.read_csv(io.StringIO(LINKS), dtype={"from": str, "to": str})
    matrix = pd.DataFrame({"007": [12.5], "7": [17.5]}, index=["1 100002"])
    by_pair = {("1 100002", "007"): 12.5, ("1 100002", "7"): 17.5}
    for demand in (matrix, by_pair, matrix.stack(), write_files(tmp_path, {"od": TRIP_LIST})):
        assert mf.solve(mf.from_tables(links, demand), gap=1e-12).flow == pytest.approx(TABLE_FLOWS)


def test_graphs_of_every_kind():
    grid = nx.grid_2d_graph(3, 3)
    nx.set_edge_attributes(grid, 2.0, "weight")
    nx.set_node_attributes(grid, {node: node for node in grid}, "pos")
    problem = mf.from_graph(grid, {((2, 2), (0, 0)): 5})
    assert mf.solve(problem).objective == 5 * nx.shortest_path_length(
        grid, (2, 2), (0, 0), "weight"
    )
    assert problem.network.coordinates.tolist() == [list(node) for node in problem.network.names]
    roads = nx.MultiDiGraph([("a", "b", {"cap": 4}), ("a", "b", {"cap": 4})])
    assert mf.solve(mf.from_graph(roads, {("a", "b"): 4})).flow == pytest.approx([2, 2])
    with pytest.raises(mf.InputError, match="unreachable"):
        mf.from_graph(roads, {("b", "a"): 1})
    with pytest.raises(mf.InputError, match="NetworkX graph"):
        mf.from_graph([("a", "b")], {})


@pytest.mark.parametrize(
    ("zones", "corner", "separator"), [("12", "Origin", "\t"), ("IJ", "", ","), ("AB", "zone", ";")]
)
def test_a_matrix_is_not_taken_for_another_format(tmp_path, zones, corner, separator):
    a, b = zones
    matrix = f"{corner},{a},{b}\n{a},0,4\n{b},3,0\n".replace(",", separator)
    write_files(tmp_path, {"links.csv": f"from,to,cost\n{a},{b},1\n{b},{a},1\n", "od.csv": matrix})
    assert solved(tmp_path).flow.tolist() == [4, 3]
