import csv
import json
import re
import sys
from html.parser import HTMLParser
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import openpyxl
import pytest

import manyflow as mf
from tests.samples import GMNS, LINKS, TRIP_LIST, write_files

NAMES = ["=cmd|' /C calc'!A0", "<script>alert(1)</script>", r"$\frac$ & co", "@007", "東京"]


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def named():
    links = {"tail": NAMES[:-1], "head": NAMES[1:], "capacity": [2, 3, 4, 5]}
    return mf.solve(mf.from_tables(links, {(NAMES[0], NAMES[-1]): 1}))


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.text, self.addresses = [], "", []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.addresses += [value for name, value in attributes if name.endswith(("src", "href"))]

    def handle_data(self, data):
        self.text += data


def test_names_stay_text_in_spreadsheets(tmp_path, named):
    for table in (named, mf.paths(named), mf.skims(named)):
        mf.export(table, tmp_path / "table.csv")
        cells = [
            cell
            for row in csv.reader((tmp_path / "table.csv").read_text("utf-8").splitlines())
            for cell in row
        ]
        assert f"'{NAMES[0]}" in cells
        assert not any(cell.startswith(("=", "@")) for cell in cells)
        mf.export(table, tmp_path / "table.xlsx")
        cells = [
            cell for row in openpyxl.load_workbook(tmp_path / "table.xlsx").active for cell in row
        ]
        assert {cell.data_type for cell in cells if cell.value == NAMES[0]} == {"s"}
    mf.export(named, tmp_path / "flows.tntp")
    assert mf.load(tmp_path / "flows.tntp").links["tail"].tolist() == NAMES[:-1]


def test_names_stay_text_in_html_and_the_page_stands_alone(tmp_path, named):
    mf.report(named, tmp_path / "report.html")
    report = (tmp_path / "report.html").read_text("utf-8")
    for page in (Page(report), Page(named._repr_html_())):
        assert "script" not in page.tags
        assert all(name in page.text for name in NAMES)
        assert all(address.startswith(("#", "data:")) for address in page.addresses)
    assert Page(report).tags.count("svg") == 2
    assert "kleinrock" in Page(named.problem._repr_html_()).text


@pytest.mark.parametrize(
    ("arguments", "pictures", "text"),
    [
        (["solve", "design:6,18,5"], 2, "links open"),
        (["bound", "design:6,18,5"], 1, "lower bound"),
        (["compare", "braess", "--methods", "auto,ncp,volume"], 1, "speed-up"),
        (["solve", "bottleneck:2,2,2", "--demand-scale", 100], 1, "The links that bind"),
        (["solve", "stochastic:2,3"], 2, "optimal"),
    ],
)
def test_reports_of_every_kind(tmp_path, run, arguments, pictures, text):
    run(*arguments, "--report", tmp_path / "report.html")
    page = Page((tmp_path / "report.html").read_text("utf-8"))
    assert page.tags.count("svg") == pictures
    assert text in page.text


def test_without_matplotlib_the_report_keeps_its_tables(tmp_path, named, monkeypatch):
    for module in ("matplotlib", "matplotlib.collections"):
        monkeypatch.setitem(sys.modules, module, None)
    mf.report(named, tmp_path / "report.html")
    assert "pip install matplotlib" in (tmp_path / "report.html").read_text("utf-8")
    with pytest.raises(mf.InputError, match="pip install matplotlib"):
        mf.plot_network(named)


def test_plots_show_the_data(tmp_path):
    result = mf.solve(mf.read(write_files(tmp_path, GMNS)))
    used = mf.plot_network(result).collections[1]
    assert used.get_array().tolist() == pytest.approx([1.2])
    table = mf.compare(mf.read("bottleneck:3,2,3"), ["ncp", "benders"])
    _, gaps = mf.plot_convergence(table.sort_values("method"))
    assert [text.get_text() for text in gaps.get_legend().get_texts()] == ["benders", "ncp"]
    assert [len(line.get_xdata()) for line in gaps.lines] == table.iterations.tolist()[::-1]


def test_a_layout_keeps_neighbours_near():
    ring = {"tail": range(30), "head": np.roll(range(30), -1), "cost": 1}
    axes = mf.plot_network(mf.solve(mf.from_tables(ring, {(0, 29): 1})))
    place = np.array([text.get_position() for text in axes.texts])
    assert (
        np.linalg.norm(place[0] - place[15])
        > 5 * np.linalg.norm(np.diff(place, axis=0), axis=1).max()
    )


def test_geojson(tmp_path, run):
    assert run("solve", write_files(tmp_path, GMNS), "--export", tmp_path / "map.geojson")[0] == 0
    first = json.loads((tmp_path / "map.geojson").read_text())["features"][0]
    assert first["geometry"] == {"type": "LineString", "coordinates": [[10, 50], [10.2, 50]]}
    assert first["properties"].items() >= {"id": "1 2", "flow": 1200, "utilisation": 1.2}.items()
    code, printed, error = run("solve", "braess", "--export", tmp_path / "map.geojson")
    assert (code, printed) == (2, "")
    assert "--nodes FILE" in error


def test_tables_from_a_saved_result_on_the_command_line(tmp_path, run):
    saved, table = tmp_path / "saved", tmp_path / "table.csv"
    run("solve", "braess", "--method", "frank-wolfe", "--gap", "1e-3", "--save", saved)
    for flags, rows in (
        ("--table paths", 3),
        ("--table skims", 2),
        ("--select-link 3 --table pairs", 1),
    ):
        assert run("export", saved, table, *flags.split())[0] == 0
        assert len(table.read_text().splitlines()) == 1 + rows
    assert run("export", saved, tmp_path / "page.html")[0] == 0
    run("solve", "braess", "--out", tmp_path / "out")
    assert "--save" in run("export", tmp_path / "out", table, "--table", "paths")[2]


def test_inputs_are_never_overwritten(tmp_path, run):
    links = write_files(tmp_path, {"links.csv": LINKS, "demand.csv": TRIP_LIST})
    (tmp_path / "alias.csv").symlink_to("demand.csv")
    for flags in (
        ["--out", tmp_path],
        ["--export", tmp_path / "alias.csv"],
        ["--save", links],
        ["--report", links],
    ):
        code, printed, error = run("solve", links, *flags)
        assert (code, printed) == (2, "")
        assert "is an input" in error
    with pytest.raises(mf.InputError, match="is an input"):
        mf.export(mf.solve(mf.read(links)), links)
    assert (links.read_text("utf-8"), (tmp_path / "demand.csv").read_text()) == (LINKS, TRIP_LIST)


@pytest.mark.parametrize("failure", [KeyboardInterrupt(), OSError(28, "No space left on device")])
@pytest.mark.parametrize("step", range(3))
def test_a_write_that_stops_halfway_leaves_all_earlier_output(
    tmp_path, run, monkeypatch, failure, step
):
    flags = ["--out", tmp_path, "--save", tmp_path / "saved"]
    run("solve", "braess", *flags)
    before, replace, calls = (
        {path: path.read_bytes() for path in tmp_path.iterdir()},
        Path.replace,
        [],
    )

    def failing(path, target):
        calls.append(path)
        if len(calls) > step:
            raise failure
        return replace(path, target)

    monkeypatch.setattr(Path, "replace", failing)
    code, _, error = run("solve", "braess:middle=0", *flags)
    assert code == 130 or re.search("cannot write .* No space", error)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
