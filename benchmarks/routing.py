"""path-newton beside tap-b (or pytraf, without `--tap-b`) and the monolith; memory; start-up."""

import argparse
import sys
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from statistics import geometric_mean, median
from subprocess import CalledProcessError
from typing import Any

import manyflow as mf
from benchmarks import common, peers

NETWORKS = ("Anaheim", "Barcelona", "Winnipeg", "Chicago-Sketch", "Berlin-Center")
SATURATED = {
    "Winnipeg": {"cost": "kleinrock", "through_zones": True, "demand_scale": 0.0005},
    "Terrassa-Asymmetric": {},
}
GAP = 1e-10
TNTP = common.DATA / "tntp"


def beside_peer(peer: Callable[..., peers.Run], repeats: int, times: dict[str, float]) -> Iterator:
    ratios = []
    for name in NETWORKS:
        files = [next((TNTP / name).glob(f"*_{kind}.tntp")) for kind in ("net", "trips")]
        ours, result = common.solve(mf.read(files[0]), gap=GAP, repeats=repeats)
        command = [*common.COMMAND, "solve", files[0], "--gap", GAP, "--threads", common.THREADS]
        processes = [common.run_process(command) for _ in range(repeats)]
        whole, peak = median(p.seconds for p in processes), max(p.megabytes for p in processes)
        try:
            theirs = peers.Run(
                *map(median, zip(*(peer(*files, GAP) for _ in range(repeats)), strict=True))
            )
        except CalledProcessError:
            yield [name, "fails", ours, "", "", whole, peak]
            continue
        if result.relative_gap > GAP or abs(result.objective / theirs.objective - 1) > 1e-8:
            raise SystemExit(f"{name}: {result} does not match the peer's {theirs.objective}")
        times[name] = theirs.solving
        ratios.append(theirs.solving / ours)
        yield [name, theirs.solving, ours, ratios[-1], theirs.process, whole, peak]
    if ratios:
        yield ["Geometric mean", "", "", geometric_mean(ratios), "", "", ""]


def saturated(yardstick: float | None, repeats: int) -> Iterator[list[Any]]:
    for name, options in SATURATED.items():
        seconds, _ = common.solve(mf.read(TNTP / name, **options), gap=1e-8, repeats=repeats)
        yield [
            f"{name}, {options.get('cost', 'bpr')}",
            seconds,
            seconds / yardstick if yardstick else "",
        ]


def beside_monolith(repeats: int) -> Iterator[list[Any]]:
    for name in ("bottleneck:100,5,100", "bottleneck:100,5,100,perturb=0.2"):
        problem = mf.read(name)
        arc, path = (
            common.solve(problem, mf.Monolith(form), repeats)[0] for form in ("arc", "path")
        )
        ours, _ = common.solve(problem, repeats=repeats)
        yield [f"`{name}`", arc, path, ours, min(arc, path) / ours]


def start_up() -> list[Any]:
    commands = [
        [sys.executable, "-c", "import numba, pandas, scipy.sparse"],
        [*common.COMMAND, "solve", "braess"],
    ]
    runs = [[common.run_process(command).seconds for command in commands] for _ in range(9)]
    imports, ours = map(median, zip(*runs, strict=True))
    return [imports, ours, ours / imports]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tap-b", type=Path, help="the tap-b binary")
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    if arguments.tap_b is None and find_spec("pytraf") is None:
        parser.error("give --tap-b, or run `pip install pytraf`")
    name = "tap-b" if arguments.tap_b else "pytraf"
    peer = partial(peers.tap_b, arguments.tap_b) if arguments.tap_b else peers.pytraf

    common.print_machine()
    common.warm_up("auto", "monolith")
    times: dict[str, float] = {}
    processes = [f"{name} process, s", "manyflow process, s", "manyflow peak, MB"]
    common.print_table(
        ["Network", f"{name}, s", "manyflow, s", "Speed-up", *processes],
        beside_peer(peer, arguments.repeats, times),
    )
    common.print_table(
        ["To gap 1e-8", "manyflow, s", f"Over {name} on BPR Winnipeg"],
        saturated(times.get("Winnipeg"), arguments.repeats),
    )
    common.print_table(
        ["To gap 1e-6", "Monolith, arc, s", "Monolith, path, s", "auto, s", "Speed-up"],
        beside_monolith(arguments.repeats),
    )
    common.print_table(["Imports, s", "`manyflow solve braess`, s", "Ratio"], [start_up()])


if __name__ == "__main__":
    main()
