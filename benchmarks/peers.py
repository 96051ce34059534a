"""Other traffic assignment codes, each run to a relative gap and timed by its own clock."""

import re
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

from benchmarks.common import THREADS, run_process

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


class Run(NamedTuple):
    solving: float
    process: float
    objective: float


def tap_b(binary: Path, network: Path, trips: Path, gap: float) -> Run:
    """Its clock leaves out reading, its first bushes and its gap computations."""
    settings = {
        "NETWORK FILE": network.name,
        "TRIPS FILE": trips.name,
        "FILE PATH": f"{network.parent.resolve()}/",
        "CONVERGENCE GAP": gap,
        "NUMBER OF THREADS": THREADS,
    }
    with tempfile.TemporaryDirectory() as folder:
        parameters = Path(folder, "parameters.txt")
        parameters.write_text("".join(f"<{key}> {value}\n" for key, value in settings.items()))
        process = run_process([binary.resolve(), parameters], Path(folder))
    objective, seconds = re.findall(r"obj ([\d.e+]+), time ([\d.]+)", process.output)[-1]
    return Run(float(seconds), process.seconds, float(objective))


def pytraf(network: Path, trips: Path, gap: float) -> Run:
    process = run_process([sys.executable, "-c", _PYTRAF, network, trips, gap, THREADS])
    seconds, objective = process.output.split()[:2]
    return Run(float(seconds), process.seconds, float(objective))
