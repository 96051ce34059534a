import json
import os
import signal
import subprocess
import sys

import pandas as pd
import pytest

import manyflow as mf
from tests.samples import NET, write_tntp

KEYS = {"status", "method", "objective", "lower_bound", "gap", "iterations", "seconds"}


def test_solve_prints_one_json_object(run):
    code, out, _ = run("solve", "braess", "--json", "--gap", "1e-12")
    summary = json.loads(out)
    assert code == 0
    assert summary.keys() >= KEYS | {"relative_gap", "average_excess_cost"}
    assert summary["total_cost"] == pytest.approx(552)


def test_flags_reach_the_problem_and_the_method(run, tmp_path):
    path = write_tntp(tmp_path)
    flags = "--objective system --demand-scale 2 --toll-weight 1 --distance-weight 3 --json"
    _, out, _ = run("solve", path, *flags.split(), "--method", "monolith", "--set", "form=path")
    problem = mf.read(path, objective="system", demand_scale=2, toll_weight=1, distance_weight=3)
    assert json.loads(out)["objective"] == pytest.approx(mf.solve(problem).objective)
    _, out, _ = run("solve", "braess", "--set", "max-iterations=1")
    assert "iteration_limit" in out


def test_out_holds_the_flows_at_full_precision(run, tmp_path):
    out = tmp_path / "new" / "folder"
    assert run("solve", "bottleneck:3,2,3", "--out", out)[0] == 0
    numbers = ("flow", "cost", "utilisation", "price")
    links = pd.read_csv(out / "links.csv", converters=dict.fromkeys(numbers, float))
    pd.testing.assert_frame_equal(
        links, mf.solve(mf.read("bottleneck:3,2,3")).links, check_exact=True
    )
    assert json.loads((out / "summary.json").read_text())["format_version"] == 1
    assert sorted(path.name for path in out.iterdir()) == ["links.csv", "summary.json"]


def test_a_failed_write_leaves_earlier_output_whole(run, tmp_path, monkeypatch):
    run("solve", "braess", "--out", tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}

    def fail(*arguments, **options):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("pathlib.Path.write_text", fail)
    code, out, err = run("solve", "braess:middle=0", "--out", tmp_path)
    assert (code, "optimal" in out, "No space" in err) == (2, True, True)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_infeasible_demand_exits_with_3(run):
    code, out, err = run("solve", "bottleneck:3,2,3,middle=0.5", "--json")
    summary = json.loads(out)
    assert (code, summary["status"], summary["objective"]) == (3, "infeasible", None)
    assert summary["binding_links"] == [6, 7]
    assert "in1 -> out1" in err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("solve nowhere.tntp", "No such file"),
        ("solve braess --cost kleinrock", "link column 'capacity'"),
        ("solve braess --method magic", "choose from auto"),
        ("solve braess --set colour=red", "unknown option 'colour'"),
        ("solve braess --set coupled", "OPTION=VALUE"),
        ("solve braess --set max_iterations=many", "takes a value such as"),
        ("solve braess --demand-scale -1", "demand scale"),
        ("solve braess --gap tight", "--gap"),
        ("solve bottleneck:2,2,2 --method monolith --solver highs", "solver='ipopt'"),
        ("compare braess --methods auto,magic", "unknown method"),
    ],
)
def test_mistakes_exit_with_2(run, arguments, message):
    code, out, err = run(*arguments.split())
    assert (code, out) == (2, "")
    assert message in err


def test_a_bad_file_or_folder_is_named(run, tmp_path):
    path = write_tntp(tmp_path, NET.replace("5 9 10 2", "5 9 -1 2"))
    assert run("info", path) == (2, "", f"error: {path}, line 10: capacity is negative (-1)\n")
    assert run("solve", "braess", "--out", path / "below")[:2] == (2, "")


def test_compare_shows_each_method_even_if_one_fails(run):
    code, out, _ = run("compare", "bottleneck:4,2,4")
    assert code == 0
    assert [line.split()[0] for line in out.splitlines()] == ["method", "monolith", "path-newton"]
    assert "speed-up" in out
    code, out, _ = run("compare", "bottleneck:4,2,4", "--solver", "highs", "--json")
    assert (code, [row["status"] for row in json.loads(out)]) == (0, ["failed", "optimal"])


def test_info(run, tmp_path):
    summary = json.loads(run("info", write_tntp(tmp_path), "--json")[1])
    assert (summary["links"], summary["pairs"], summary["total_demand"]) == (6, 2, 37)


def test_solving_a_problem_loads_neither_pyomo_nor_pandas(run):
    run("solve", "braess")
    command = [sys.executable, "-X", "importtime", "-m", "manyflow", "solve", "braess"]
    log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    assert "numba" in log
    for absent in ("pyomo", "pandas", "Compiling"):
        assert absent not in log


def test_the_first_run_says_that_it_is_compiling(tmp_path):
    code = "from manyflow.graph.trees import new_heap; new_heap(3)"
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    first, second = (
        subprocess.run([sys.executable, "-c", code], capture_output=True, env=environment).stderr
        for _ in range(2)
    )
    assert (b"Compiling" in first, second) == (True, b"")


def test_a_terminal_shows_the_gap_and_ctrl_c_keeps_the_best():
    pty = pytest.importorskip("pty")
    ours, theirs = pty.openpty()
    arguments = "solve bottleneck:500,20,500,perturb=0.5 --gap 0 --time-limit 60 --json"
    with subprocess.Popen(
        [sys.executable, "-m", "manyflow", *arguments.split()],
        stdout=subprocess.PIPE,
        stderr=theirs,
        env=os.environ | {"TERM": "xterm", "COLUMNS": "120"},
    ) as process:
        os.close(theirs)
        screen = b""
        while b"iteration" not in screen or b"e-0" not in screen:
            screen += os.read(ours, 4096)
        process.send_signal(signal.SIGINT)
        summary = json.loads(process.communicate()[0])
    os.close(ours)
    assert (process.returncode, summary["status"]) == (130, "interrupted")
    assert summary["lower_bound"] < summary["objective"]


def test_a_design_is_bounded_and_its_open_links_are_written(run, tmp_path):
    design = "design:7,24,8"
    weak, strong = (
        json.loads(run("bound", design, "--relaxation", name, "--json")[1])
        for name in ("weak", "knapsack")
    )
    code, out, _ = run("solve", design, "--out", tmp_path, "--json")
    assert (code, strong["objective"]) == (0, None)
    assert weak["lower_bound"] < strong["lower_bound"] <= json.loads(out)["objective"]
    links = pd.read_csv(tmp_path / "links.csv")
    assert (links.open == (links.flow > 0)).all()
    assert run("bound", design, "--relaxation", "strongest")[0] == 2


def test_the_extended_models_run_from_their_generators(run, tmp_path):
    assert json.loads(run("info", "classes:6,14,6", "--json")[1])["classes"] == 2
    assert run("solve", "capacity:6,14,6", "--out", tmp_path)[0] == 0
    assert pd.read_csv(tmp_path / "links.csv").added.max() > 0
    code, _, error = run("solve", "stochastic:4")
    assert (code, "write stochastic:M,N" in error) == (2, True)
