"""Every routing row of `reference.csv`, solved and checked."""

from collections.abc import Iterator

from benchmarks import common
from benchmarks.common import Rows, Run, Wrong, table

_SLOW = ("planar800", "planar1000", "planar2500", "grid1", "Austin", "Berlin-Center")


@table
def references(run: Run) -> Rows:
    yield ["Cost", "Values met", "Worst error over its tolerance", "Slowest, s"]
    for kind in ("BPR and Kleinrock", "linear"):
        errors, times = zip(*_solved(run, kind == "linear"), strict=True)
        yield [kind, len(errors), max(errors), max(times)]


def _solved(run: Run, linear: bool) -> Iterator[tuple[float, float]]:
    slow = ("planar2500",) * linear if run.full else _SLOW
    for row in common.references("tntp", "pisa", "arc-demand-pairs"):
        if ("--cost linear" in row["options"]) != linear or any(n in row["file"] for n in slow):
            continue
        name, tolerance = f"{row['file']} {row['options']}", float(row["rel_tol"])
        gap = tolerance / 2 if linear else min(tolerance / 10, 1e-6)
        seconds, result = common.solve(common.read_reference(row), gap=gap)
        common.log(name, f"{result.objective:.12g}", result.gap, seconds)
        if (error := abs(result.objective / float(row["value"]) - 1)) > tolerance:
            raise Wrong(f"{name}: {result} misses {row['value']}")
        yield error / tolerance, seconds
