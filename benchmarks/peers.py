"""Other codes for traffic assignment and linear multiflow, each timed by its own clock."""

import csv
import gzip
import re
import sys
import tempfile
import zlib
from importlib.metadata import version
from itertools import product
from pathlib import Path
from subprocess import PIPE, Popen, TimeoutExpired
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from benchmarks.common import THREADS, Run, Unavailable, Wrong, log, run_process
from benchmarks.highs import Timing
from manyflow.instances.formats import tntp
from manyflow.instances.formats.text import TextFile
from manyflow.instances.options import Options

_FEW_PAIRS = 5000  # Beyond this, mcfcg's master with a row for each pair is far the slower.

_PYTRAF = """
import sys, time, pytraf
net, trips, gap, threads = sys.argv[1:]
network = pytraf.Network.from_tntp(net)
demand = pytraf.Demand.from_tntp(network, trips)
start = time.perf_counter()
result = network.assign(demand, gap=float(gap), max_iter=10_000, threads=int(threads))
assert result.converged
print(time.perf_counter() - start, result.diagnostics.objective)
"""

_AEQUILIBRAE = """
import sys, time, numpy as np, pandas as pd
from aequilibrae.matrix import AequilibraeMatrix
from aequilibrae.paths import Graph, TrafficAssignment, TrafficClass
folder, gap, threads = sys.argv[1:]
links, trips = pd.read_csv(folder + "/links.csv"), np.load(folder + "/trips.npy")
zones = np.arange(1, len(trips) + 1)
graph, demand = Graph(), AequilibraeMatrix()
graph.network = links
graph.prepare_graph(zones)
graph.set_graph("free_flow_time")
graph.set_skimming([])
graph.set_blocked_centroid_flows(False)
demand.create_empty(zones=len(zones), matrix_names=["trips"], memory_only=True)
demand.index[:], demand.matrix["trips"][:] = zones, trips
demand.computational_view(["trips"])
run = TrafficAssignment()
run.set_classes([TrafficClass("car", graph, demand)])
run.set_vdf("BPR")
run.set_vdf_parameters({"alpha": "b", "beta": "power"})
run.set_capacity_field("capacity")
run.set_time_field("free_flow_time")
run.set_cores(int(threads))
run.set_algorithm("bfw")
run.max_iter, run.rgap_target = 10_000, float(gap)
start = time.perf_counter()
run.execute()
seconds = time.perf_counter() - start
print("seconds", seconds, len(run.report()))
"""


class Assigned(NamedTuple):
    solving: float
    process: float
    objective: float


def installed(package: str) -> str:
    try:
        return f"{package} {version(package)}"
    except ModuleNotFoundError:
        raise Unavailable(f"its peer is missing: pip install {package}") from None


def assigner(run: Run) -> str:
    """The name of the peer for traffic assignment. For tap-b, a checksum is its version."""
    if run.tap_b is None:
        run.peers.add(installed("pytraf"))
        return "pytraf"
    run.peers.add(f"tap-b with CRC-32 {_checksum(run.tap_b)}")
    return "tap-b"


def assign(run: Run, problem: Any, gap: float) -> Assigned:
    """The peer on a problem's TNTP files."""
    with tempfile.TemporaryDirectory() as name:
        files = write_tntp(problem, Path(name))
        return _tap_b(run.tap_b, Path(name), gap) if run.tap_b else _pytraf(files, gap)


def write_tntp(problem: Any, folder: Path) -> list[Path]:
    """Copies of its links and its trips, unpacked. Other files that it read, such as that of the
    nodes, may come between those two."""
    links, *others = problem.network.files
    trips = next(path for path in others if tntp.is_trips(TextFile(path, Options())))
    copies = [folder / "net.tntp", folder / "trips.tntp"]
    for source, copy in zip((links, trips), copies, strict=True):
        content = source.read_bytes()
        copy.write_bytes(gzip.decompress(content) if source.suffix == ".gz" else content)
    return copies


def _tap_b(binary: Path, folder: Path, gap: float) -> Assigned:
    """Its clock leaves out reading, its first bushes and its gap computations."""
    settings = {
        "NETWORK FILE": "net.tntp",
        "TRIPS FILE": "trips.tntp",
        "FILE PATH": f"{folder}/",
        "CONVERGENCE GAP": gap,
        "NUMBER OF THREADS": THREADS,
    }
    parameters = folder / "parameters.txt"
    parameters.write_text("".join(f"<{key}> {value}\n" for key, value in settings.items()))
    process = run_process([binary.resolve(), parameters], folder)
    if not (rounds := re.findall(r"obj ([\d.e+]+), time ([\d.]+)", process.output)):
        raise Wrong(f"tap-b reported no iteration: {process.output[-500:]}")
    objective, seconds = rounds[-1]
    return Assigned(float(seconds), process.seconds, float(objective))


def _pytraf(files: list[Path], gap: float) -> Assigned:
    process = run_process([sys.executable, "-c", _PYTRAF, *files, gap, THREADS])
    seconds, objective = process.output.split()[:2]
    return Assigned(float(seconds), process.seconds, float(objective))


def aequilibrae(problem: Any, gap: float) -> tuple[float, int]:
    """Biconjugate Frank-Wolfe's seconds and iterations, on a network with no closed zones."""
    network, demand = problem.network, problem.demand
    links = pd.DataFrame(problem.costs.groups[0].parameters)
    links["free_flow_time"] = links["free_flow_time"].clip(lower=1e-6)  # It refuses zero.
    links = links.assign(link_id=links.index + 1, a_node=network.tail + 1, b_node=network.head + 1)
    trips = np.zeros((max(demand.origin.max(), demand.destination.max()) + 1,) * 2)
    trips[demand.origin, demand.destination] = demand.amount
    with tempfile.TemporaryDirectory() as folder:
        links.assign(direction=1).to_csv(Path(folder, "links.csv"), index=False)
        np.save(Path(folder, "trips.npy"), trips)
        process = run_process(
            [sys.executable, "-c", _AEQUILIBRAE, folder, gap, THREADS], Path(folder)
        )
    seconds, iterations = re.findall(r"seconds (\S+) (\d+)", process.output)[-1]
    return float(seconds), int(iterations)


def name_mcfcg(run: Run) -> None:
    if not run.mcfcg:
        raise Unavailable("its peer is missing: give the binary with --mcfcg")
    run.peers.update(f"{binary.name} with CRC-32 {_checksum(binary)}" for binary in run.mcfcg)


def mcfcg(run: Run, problem: Any, optimum: float, limit: float) -> Timing:
    """The fastest of its builds and formulations on a linear problem, to its own gap of 1e-4."""
    best, is_stopped = Timing(limit, None), False
    formulations = ["tree", "path"] if len(problem.demand) <= _FEW_PAIRS else ["tree"]
    with tempfile.TemporaryDirectory() as folder:
        write_pisa(problem, path := Path(folder, "instance"))
        for formulation, binary in product(formulations, run.mcfcg):
            options = ["--formulation", formulation, "--threads", str(THREADS)]
            found = _mcfcg_summary([binary.resolve(), path, *options], best.seconds)
            log(f"  {binary.name}, {formulation}:", found["time"] if found else "stopped")
            is_stopped |= found is None
            if found is None or found["optimal"] != "1":
                continue
            if abs(float(found["objective"]) / optimum - 1) > 2e-4:
                raise Wrong(f"mcfcg ended with {found}, and the optimum is {optimum}")
            if float(found["time"]) < best.seconds:
                build = binary.stem.removeprefix("mcfcg_")
                best = Timing(float(found["time"]), f"{formulation}, {build}")
    if best.algorithm is None and not is_stopped:
        raise Wrong("mcfcg gave up in every setting, so it has no time")
    return best


def write_pisa(problem: Any, path: Path) -> None:
    network, demand, costs = problem.network, problem.demand, problem.costs
    unit_cost = costs.marginal(np.zeros(network.link_count))
    capacity = np.where(np.isinf(costs.limit), -1, costs.limit)
    with path.open("w") as file:
        print(network.node_count, network.link_count, len(demand), sep="\n", file=file)
        np.savetxt(file, np.c_[network.tail + 1, network.head + 1, unit_cost, capacity], "%.17g")
        np.savetxt(file, np.c_[demand.origin + 1, demand.destination + 1, demand.amount], "%.17g")


def _mcfcg_summary(command: list[Any], limit: float) -> dict[str, str] | None:
    """None if it had to be stopped. Like its own clock, the limit starts once the file is read."""
    with Popen(command, stdout=PIPE, stderr=PIPE, text=True) as process:
        process.stderr.readline()  # The size of the instance.
        try:
            output, errors = process.communicate(timeout=limit)
        except TimeoutExpired:
            return None
        finally:
            process.kill()
    if process.returncode:
        raise Wrong(f"mcfcg failed with code {process.returncode}: {errors[-200:]}")
    return next(csv.DictReader(output.splitlines()[-2:]))


def _checksum(binary: Path) -> str:
    return f"{zlib.crc32(binary.read_bytes()):08x}"
