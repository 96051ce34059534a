"""Distributed simplicial decomposition, on real MPI processes."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import manyflow as mf

MPIEXEC = shutil.which(
    "mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
)
pytestmark = pytest.mark.skipif(MPIEXEC is None, reason="needs mpiexec; pip install mpi4py mpich")

# Shared memory and loopback only.
LOCAL = {"FI_PROVIDER": "tcp", "FI_TCP_IFACE": "lo", "UCX_TLS": "self,sm", "HYDRA_IFACE": "lo"}


def launch(ranks, *arguments, script=None):
    program = ["-m", "manyflow", "solve"] if script is None else ["-c", script]
    command = [MPIEXEC, "-n", str(ranks), sys.executable, *program, *map(str, arguments)]
    return subprocess.run(
        command, capture_output=True, text=True, timeout=200, env=os.environ | LOCAL
    )


@pytest.mark.parametrize("ranks", [1, 2])
def test_ranks_agree_and_only_one_prints_and_writes(ranks, tmp_path):
    problem = mf.read("city:10,20")
    reference = mf.solve(problem, "simplicial")
    done = launch(
        ranks,
        "city:10,20",
        "--method",
        "simplicial",
        "--json",
        "--out",
        tmp_path,
        "--save",
        tmp_path / "saved",
    )
    summary = json.loads(done.stdout)
    assert (done.returncode, summary["status"]) == (0, "optimal")
    assert summary["objective"] == pytest.approx(reference.objective, rel=1e-6)
    assert summary["lower_bound"] <= reference.objective
    assert done.stderr.count("line searches") == 1
    assert mf.check(problem, tmp_path, gap=1e-5)
    assert mf.check(problem, tmp_path / "saved").evidence == (
        "paths" if ranks == 1 else "link totals"
    )


IN_PYTHON = """
import json, time, types
import manyflow as mf
from mpi4py import MPI
from manyflow.decomposition.routing.generation import Share
from manyflow.search import team

comm, search, held = MPI.COMM_WORLD, Share.search, []

def slow(share, price):
    held.append(share.last - share.first)
    return search(share, price)

# A clock that only the searches move, and on the first rank ten times as far.
team.time = types.SimpleNamespace(perf_counter=lambda: sum(held) * (10 if comm.rank == 0 else 1))
Share.search = slow
method, found = mf.Simplicial(comm=comm), {}
found["city"] = mf.solve(mf.read("city:10,30"), method).objective
found["held"] = comm.allgather([held[0], held[-1]])
Share.search, team.time = search, time
found["braess"] = mf.solve(mf.read("braess"), method, gap=1e-10).total_cost
found["queues"] = mf.solve(mf.read("bottleneck:5,3,5,middle=2,perturb=0.2"), method).objective
found["full"] = mf.solve(mf.read("bottleneck:6,2,6,middle=0.9"), method).status
stop = lambda now: comm.rank == 1 and now.iteration == 2
found["stopped"] = comm.allgather(mf.solve(mf.read("city:10,30"), method, callback=stop).iterations)
if comm.rank == 0:
    print(json.dumps(found))
"""


def test_a_slow_rank_hands_over_origins_and_all_decide_together():
    done = launch(3, script=IN_PYTHON)
    assert done.returncode == 0, done.stderr
    found = json.loads(done.stdout)
    first, last = zip(*found["held"], strict=True)
    assert first == (10, 10, 10)
    assert sum(last) == 30
    assert last[0] < 7
    for name, source in (
        ("city", "city:10,30"),
        ("queues", "bottleneck:5,3,5,middle=2,perturb=0.2"),
    ):
        assert found[name] == pytest.approx(mf.solve(mf.read(source)).objective, rel=2e-6)
    assert found["braess"] == pytest.approx(552)
    assert (found["full"], found["stopped"]) == ("infeasible", [2, 2, 2])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["nowhere"], "nowhere: No such file"),
        (["braess", "--method", "benders"], "must be simplicial"),
    ],
)
def test_an_error_on_all_ranks_is_told_once(arguments, message):
    done = launch(2, *arguments)
    assert (done.returncode, done.stdout, done.stderr.count(message)) == (2, "", 1)


ONE_FAILS = """
import os, sys
from manyflow.cli.main import main
from manyflow.decomposition.routing.generation import Share

def fail(*_):
    raise MemoryError("no room for paths")

if os.environ.get("PMI_RANK", os.environ.get("OMPI_COMM_WORLD_RANK")) == "1":
    Share.rebalance = fail
sys.argv = ["manyflow", "solve", "city:10,20"]
main()
"""


def test_an_error_on_one_rank_ends_all_of_them():
    done = launch(2, script=ONE_FAILS)
    assert done.returncode != 0
    assert "error on rank 1" in done.stderr
    assert "no room for paths" in done.stderr


def test_ranks_share_the_scenarios_of_a_design(tmp_path):
    (table := tmp_path / "scenarios.csv").write_text("demand_scale\n0.6\n0.8\n0.9\n1\n1.05\n")
    reference = mf.solve(mf.read("design:6,20,5", scenarios=table))
    done = launch(2, "design:6,20,5", "--scenarios", table, "--json")
    summary = json.loads(done.stdout)
    assert (done.returncode, summary["status"], summary["method"]) == (0, "optimal", "benders")
    assert summary["objective"] == pytest.approx(reference.objective, rel=1e-4)
