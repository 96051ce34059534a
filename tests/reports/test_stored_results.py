import json
import subprocess
import sys
import zipfile
from dataclasses import replace

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import manyflow as mf
from tests.helpers import public, random_problem, two_roads
from tests.samples import GMNS, MULGEN, PISA, write_files, write_mnetgen, write_tntp

NAMES = ["=1+1", (0, 1), "007", 7]


def problems(folder):
    links = {"tail": NAMES[:3], "head": NAMES[1:], "slope": [1, 2, 3]}
    return [
        mf.read(write_files(folder, GMNS)),
        mf.from_tables(links, {("=1+1", 7): 2}, cost=lambda x, slope: slope * np.exp(x)),
        mf.read("design:6,18,5"),
        mf.read("bottleneck:2,2,2", demand_scale=100),
        mf.read("classes:6,18,4"),
        mf.read("capacity:6,18,4"),
    ]


def test_a_saved_result_opens_whole(tmp_path):
    for problem in problems(tmp_path):
        result = mf.solve(problem, gap=1e-4)
        mf.save(result, tmp_path / "saved")
        loaded = mf.load(tmp_path / "saved")
        assert loaded.summary() == result.summary()
        assert loaded.problem.summary() == problem.summary()
        views = [lambda r: r.links, lambda r: r.history]
        views += (
            [lambda r: r.certificate]
            if result.flow is None
            else [mf.paths, mf.skims, mf.commodity_flows]
        )
        for view in views:
            pd.testing.assert_frame_equal(
                view(loaded), view(result), check_exact=True, check_dtype=False
            )


def test_duals_are_stored_by_name(tmp_path):
    model = mf.formulate(mf.read("braess"))
    model.limit = pyo.Constraint(expr=model.flow[3] <= 1)
    mf.save(result := mf.solve(model), tmp_path / "saved")
    assert mf.load(tmp_path / "saved").duals["limit"] == result.duals[model.limit] < 0


def rewrite(path, name, change):
    with zipfile.ZipFile(path) as archive:
        parts = {part: archive.read(part) for part in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for part, content in parts.items():
            with archive.open(part, "w") as stream:
                change(stream, content) if part == name else stream.write(content)


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("result.json", lambda s, old: s.write(old.replace(b'n": 1', b'n": 99', 1)), "version 99"),
        ("solution/flow.npy", lambda s, _: np.save(s, np.array([print] * 5)), "damaged"),
        ("network/tail.npy", lambda s, _: np.save(s, np.full(5, 77)), "do not fit together"),
    ],
)
def test_a_later_version_a_pickle_and_a_wild_index_are_refused(tmp_path, name, change, message):
    mf.save(mf.solve(mf.read("braess")), tmp_path / "saved")
    rewrite(tmp_path / "saved", name, change)
    with pytest.raises(mf.InputError, match=message):
        mf.load(tmp_path / "saved")


@pytest.mark.parametrize("cost", ["bpr", "kleinrock", "linear"])
@pytest.mark.parametrize("seed", range(3))
def test_check_recomputes_the_objective_and_a_valid_gap(cost, seed):
    problem = random_problem(seed, cost)
    best = mf.solve(problem, gap=1e-10)
    found = mf.check(problem, best, gap=1e-6)
    assert (found.passed, found.evidence) == (True, "paths")
    assert found.objective == pytest.approx(best.objective, rel=1e-12)
    rough = mf.check(problem, mf.solve(problem, gap=0.1))
    assert rough.lower_bound <= best.objective * (1 + 1e-9) <= rough.objective * (1 + 1e-8)


def test_check_takes_every_stored_form_and_loads_no_solver(tmp_path, run):
    path, out = write_tntp(tmp_path), tmp_path / "out"
    run("solve", path, "--out", out, "--save", out / "saved", "--export", out / "flow.tntp")
    for stored in (out, *out.iterdir()):
        code, printed, _ = run("check", path, stored, "--json", "--gap", "1e-6")
        assert (code, json.loads(printed)["objective"]) == (0, pytest.approx(652))
    script = "import sys, manyflow as mf; assert mf.check(mf.read(sys.argv[1]), sys.argv[2])"
    script += "; print(*sys.modules)"
    modules = subprocess.check_output(
        [sys.executable, "-c", script, path, out / "saved"], text=True
    )
    assert not {"numba", "pyomo", "highspy"} & set(modules.split())


@pytest.mark.parametrize(
    ("flows", "fault"),
    [
        ([2, 0, 30, 21, 10, 30], "not conserved at node"),
        ([2, 0, 30, 31, -1, 30], "has the flow -1"),
        ([32, 30, 0, 0, 0, 0], "passes through the closed zone 3"),
        ([2, 0, 30, 25, 5, 30], "the objective is 677, not 652"),
    ],
)
def test_check_catches_altered_flows(tmp_path, run, flows, fault):
    path, out = write_tntp(tmp_path), tmp_path / "out"
    run("solve", path, "--gap", "1e-12", "--out", out)
    pd.read_csv(out / "links.csv").assign(flow=flows).to_csv(out / "links.csv", index=False)
    code, printed, _ = run("check", path, out)
    assert code == 1
    assert fault in printed


def test_check_catches_false_claims_overloads_and_swapped_destinations(tmp_path):
    problem = mf.read(write_files(tmp_path, {"net": PISA}))
    result = mf.solve(problem)
    assert "above the objective" in mf.check(problem, replace(result, lower_bound=99)).faults[0]
    flows = write_files(tmp_path, {"flows": "1 2 12\n2 3 13\n1 3 0\n"})
    assert "carries 13, over its 10" in mf.check(problem, flows).faults[0]
    links = {"tail": list("aabb"), "head": list("cdcd"), "cost": [1, 9, 9, 1]}
    straight, crossed = (mf.from_tables(links, {("a", x): 1, ("b", y): 1}) for x, y in ("cd", "dc"))
    mf.export(result := mf.solve(straight), tmp_path / "flows.csv")
    assert "miss its demand" in mf.check(crossed, result).faults[0]
    assert "less than shortest paths" in mf.check(crossed, tmp_path / "flows.csv").faults[0]
    with pytest.raises(mf.InputError, match="another network"):
        mf.check(two_roads(cost="linear", unit_cost=[1, 2]), result)


@pytest.mark.parametrize(
    "text",
    [
        "From \tTo \tVolume \tCost \n1 \t3 \t2 \t1\n9 \t2 \t30 \t0\n1 \t5 \t30 \t0\n"
        "5 \t9 \t20 \t0\n5 \t9 \t10 \t0\n",
        "<NUMBER OF LINKS> 6\n<END OF METADATA>\n~ Tail Head : Volume Cost ;\n"
        "1 3 : 2 1 ;\n1 5 : 30 0 ;\n5 9 : 20 0 ;\n5 9 : 10 0 ;\n9 2 : 30 0 ;\n",
        "(1,3) 2\n(3,2) 0\n(1,5) 30\n(5,9) 20\n(5,9) 10\n(9,2) 30\n",
    ],
    ids=range(3),
)
def test_check_takes_the_flow_files_of_other_tools(tmp_path, text):
    assert mf.check(mf.read(write_tntp(tmp_path)), write_files(tmp_path, {"flow": text}), gap=1e-12)


def test_check_of_designs_and_multiflows(tmp_path, run):
    for path in ("design:6,18,5", write_files(tmp_path, {"p": MULGEN}), write_mnetgen(tmp_path)):
        problem = mf.read(path)
        result = mf.solve(problem)
        found = mf.check(problem, result)
        assert (found.passed, found.objective) == (True, pytest.approx(result.objective))
        assert not mf.check(mf.read(path, demand_scale=0.9), result).feasible
    run("solve", "design:6,18,5", "--out", tmp_path / "out")
    assert run("check", "design:6,18,5", tmp_path / "out")[0] == 0
    pd.read_csv(tmp_path / "out/links.csv").assign(open=0).to_csv(tmp_path / "shut.csv")
    assert not mf.check(mf.read("design:6,18,5"), tmp_path / "shut.csv").feasible


@pytest.mark.parametrize("name", ["SiouxFalls", "Anaheim", "Barcelona", "Winnipeg"])
def test_the_published_flows_are_equilibria(name):
    folder = public(f"tntp/{name}")
    assert mf.check(mf.read(folder), folder / f"{name}_flow.tntp", gap=1e-10)
