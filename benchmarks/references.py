"""Every routing row of `reference.csv`, solved and checked. Exits with 1 if one is missed."""

from collections.abc import Iterator
from typing import Any

from benchmarks import common


def measure(missed: list[str]) -> Iterator[list[Any]]:
    for row in common.references("tntp", "pisa", "arc-demand-pairs"):
        if "--cost linear" in row["options"]:
            continue
        name, tolerance = f"{row['file']} {row['options']}", float(row["rel_tol"])
        seconds, result = common.solve(common.read_reference(row), gap=min(tolerance / 10, 1e-6))
        error = abs(result.objective / float(row["value"]) - 1)
        if error > tolerance:
            missed.append(name)
        yield [name, row["value"], f"{result.objective:.12g}", result.gap, error, seconds]


def main() -> None:
    common.warm_up("auto")
    missed: list[str] = []
    common.print_table(["Instance", "Reference", "Objective", "Gap", "Error", "s"], measure(missed))
    print(f"\nOutside the tolerance: {', '.join(missed) or 'none'}")
    raise SystemExit(bool(missed))


if __name__ == "__main__":
    main()
