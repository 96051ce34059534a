import re
import shutil
import sys

import pytest

import manyflow as mf
from benchmarks import common, highs, pages, peers, summary
from benchmarks.__main__ import main
from tests.helpers import largest_scale, random_problem, random_tables
from tests.samples import NET, TRIPS, write_tntp

PERFORMANCE = (pages.ROOT / "docs" / "performance.md").read_text("utf-8")


def test_the_command_rewrites_its_table_and_nothing_else(tmp_path, monkeypatch, caplog):
    caplog.set_level("WARNING", "manyflow")  # The command silences notices; this restores them.
    shutil.copytree(pages.ROOT / "docs", tmp_path / "docs")
    (tmp_path / "README.md").write_text(
        "before\n<!-- readme -->\n<!-- end -->\nkept\n<!-- end -->\nafter\n"
    )
    example = "model = mf.formulate(mf.read('braess'))"  # test_docs runs the README's own.
    (tmp_path / "source").mkdir()
    (tmp_path / "source" / "README.md").write_text(
        f"```python\nimport manyflow as mf\n{example}\nprint("
    )
    original, root = pages.ROOT, tmp_path / "source"
    monkeypatch.setattr(pages, "ROOT", root)
    monkeypatch.setattr(common, "DATA", tmp_path / "no data")
    monkeypatch.setattr(common, "warm_up", lambda: None)
    assert main(["readme", "kiwiel", "--docs", str(tmp_path)]) == 0
    text = (tmp_path / "README.md").read_text()
    assert re.fullmatch(
        r"before\n.*\| path-newton \| optimal .*cores of .*numba .*after\n", text, re.S
    )
    assert text.count("| monolith |") == text.count("kept") == 1
    for page in pages.pages(tmp_path)[1:]:  # Without its data, a table stays as it was.
        assert page.read_bytes() == (original / "docs" / page.name).read_bytes()

    written = [
        name for page in pages.pages(original) for name in pages.places(page.read_text("utf-8"))
    ]
    assert sorted(written) == sorted([*common.TABLES, "setup", "summary"])


def test_the_summary_is_that_of_the_tables():
    assert pages.summarised(PERFORMANCE) == PERFORMANCE, "run: python -m benchmarks --summary"
    assert all(cases for _, _, cases, *_ in summary.rows(pages.places(PERFORMANCE)))


def test_a_new_table_updates_the_summary_and_older_ones_keep_their_hardware(tmp_path):
    def place(name, text=""):
        return f"<!-- {name} -->\n{text}<!-- end -->\n"

    page, old = tmp_path / "README.md", "Measured on an abacus."
    page.write_text(place("summary") + place("setup", old) + place("large") + place("routing"))
    table = "| | Speed-up |\n|---|---|\n| a | over 1,200 |\n| b | 0.5 |\n| Geometric mean | 0.1 |\n"
    pages.write(tmp_path, "large", table)
    found = pages.places(page.read_text())
    assert "| 2 | 0.5 | over 1,200 |" in found["summary"]
    assert [name for name, text in found.items() if old in text] == ["routing"]
    pages.write(tmp_path, "routing", table)
    assert page.read_text().count("Measured on") == 1


def test_the_baseline_of_utilisation_is_the_inverse_of_the_largest_scale():
    links, demand = random_tables(0)
    _, value = highs.solve(highs.least_utilisation(mf.from_tables(links, demand, cost="linear")))
    assert value == pytest.approx(1 / largest_scale(links, demand))


def test_mcfcg_is_given_the_same_problem(tmp_path):
    problem = random_problem(0, "linear")
    peers.write_pisa(problem, path := tmp_path / "instance")
    assert mf.solve(mf.read(path)).objective == pytest.approx(mf.solve(problem).objective)


def test_the_baselines_arrays_state_the_same_problem():
    problem = random_problem(0, "linear")
    _, value = highs.solve(highs.by_origin(problem))
    assert value == pytest.approx(mf.solve(problem, "monolith").objective)


def test_the_peer_gets_the_trips_and_not_the_file_of_nodes(tmp_path):
    write_tntp(tmp_path)
    net = next(tmp_path.glob("*net*"))
    net.with_name(net.name.replace("net", "node")).write_text("Node X Y\n1 0 0\n2 0 1\n3 1 1\n")
    problem = mf.read(net)
    assert len(problem.network.files) == 3
    (tmp_path / "peer").mkdir()
    assert [path.read_text() for path in peers.write_tntp(problem, tmp_path / "peer")] == [
        NET,
        TRIPS,
    ]


@pytest.mark.skipif(sys.platform == "win32", reason="the peer is a shell script")
def test_a_peer_that_fails_shows_its_error_and_no_table_is_written(
    tmp_path, monkeypatch, capsys, caplog
):
    caplog.set_level("WARNING", "manyflow")  # The command silences notices; this restores them.
    (peer := tmp_path / "tap").write_text("#!/bin/sh\necho cannot read the trips >&2\nexit 3\n")
    peer.chmod(0o755)
    (folder := tmp_path / "tntp" / "Anaheim").mkdir(parents=True)
    write_tntp(folder)
    shutil.copytree(pages.ROOT / "docs", tmp_path / "docs")
    monkeypatch.setattr(common, "DATA", tmp_path)
    monkeypatch.setattr(common, "warm_up", lambda: None)
    assert main(["routing", "--tap-b", str(peer), "--docs", str(tmp_path)]) == 1
    assert "cannot read the trips" in capsys.readouterr().err
    assert (tmp_path / "docs" / "performance.md").read_text("utf-8") == PERFORMANCE
