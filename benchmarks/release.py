"""The time to a gap beside that of an earlier release, for five families of problem.

Run as a script in either checkout, it times one family there, through the public names alone.
"""

import json
import sys
from collections.abc import Callable, Iterator
from functools import partial
from statistics import geometric_mean, median
from typing import Any

import manyflow as mf
from benchmarks import common, pages
from benchmarks.common import Rows, Run, Unavailable, data
from benchmarks.scenarios import CONVEX, Scenarios

Case = tuple[str, Callable[[], Any], Callable[[int], Any], float]
"""A name, what makes the subject, the method for a seed, and the gap."""
_LIMIT = 90  # Seconds. A run that reaches it counts as that long.


def _auto(seed: int) -> str:
    return "auto"


def _routing() -> Iterator[Case]:
    for name in ("SiouxFalls", "Anaheim", "Barcelona", "Winnipeg", "Chicago-Sketch"):
        yield name, partial(mf.read, data(f"tntp/{name}")), _auto, 1e-8


def _edits() -> Iterator[Case]:
    edits = Scenarios(mf.read(data("tntp/Winnipeg")))
    for name in (*CONVEX, "ten_projects"):
        gap = 1e-4 if name in ("worst_utilisation", "ten_projects") else 1e-6
        yield name, partial(edits.model, name), _auto, gap


def _linear() -> Iterator[Case]:
    for name in ("planar150", "planar300", "planar500", "grid8", "grid11"):
        yield name, partial(mf.read, data(f"pisa/{name}"), cost="linear"), _auto, 1e-4
    for name in ("Cogentco", "rf1755_real_hard"):
        yield (
            name,
            partial(mf.read, data(f"repetita/{name}.graph"), objective="utilisation"),
            _auto,
            1e-4,
        )


def _design() -> Iterator[Case]:
    gaps = {
        "c35": 1e-4,
        "c37": 0.01,
        "c45": 0.017,
        "c49": 0.007,
        "c53": 0.01,
        "c57": 1e-3,
        "r10.5": 0.012,
    }
    for name, gap in gaps.items():
        yield name, partial(mf.read, data(f"canad/{name}.dow")), mf.DesignSearch, gap


def _modular() -> Iterator[Case]:
    kinds = {"germany50": ("any", 0.04), "ta1": ("any", 1e-4), "dfn-gwin": ("any", 0.08)}
    kinds |= {"ta2": ("one", 1e-3), "zib54": ("one", 0.08), "cost266": ("one", 0.125)}
    for name, (modules, gap) in kinds.items():
        read = partial(mf.read, data(f"sndlib/{name}.txt"), modules=modules, shared_capacity=True)
        yield name, read, mf.ModularSearch, gap


FAMILIES = {
    "routing": _routing,
    "edits": _edits,
    "linear": _linear,
    "design": _design,
    "modular": _modular,
}


def _time(family: str, seed: int) -> dict[str, float]:
    """The seconds of each case. For a quick one it is the median of five runs."""
    seconds = {}
    for name, subject, method, gap in FAMILIES[family]():
        times: list[float] = []
        while len(times) < 5 and sum(times) < 3:
            times.append(
                common.solve(subject(), method(seed), gap=gap, time_limit=_LIMIT)[1].seconds
            )
        seconds[name] = median(times)
    return seconds


def beside_release(run: Run) -> Rows:
    if run.release is None:
        raise Unavailable("it needs a checkout of an earlier release; give --release")
    yield [f"Time over that of {run.release.name}", "Cases", "Geometric mean", "Least", "Greatest"]
    # The script is given as text, so that each checkout imports its own package.
    script = (pages.ROOT / "benchmarks" / "release.py").read_text("utf-8")
    for family in run.some(list(FAMILIES), 1):
        ours, theirs = list[dict](), list[dict]()
        for seed in range(3 if run.full else 1):
            for times, checkout in ((ours, pages.ROOT), (theirs, run.release)):
                command = [sys.executable, "-c", script, family, seed]
                times.append(
                    json.loads(common.run_process(command, checkout).output.splitlines()[0])
                )
        ratios = []
        for name in ours[0]:
            both = [geometric_mean(times[name] for times in side) for side in (ours, theirs)]
            common.log(name, *both)
            ratios.append(both[0] / both[1])
        yield [family, len(ratios), geometric_mean(ratios), min(ratios), max(ratios)]


if __name__ == "__main__":
    print(json.dumps(_time(sys.argv[1], int(sys.argv[2]))))
else:
    common.table(beside_release)
