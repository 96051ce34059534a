"""`manyflow sweep`."""

import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from manyflow.cli import flags, solving
from manyflow.errors import InputError


@flags.taking(flags.problem, flags.run)
def sweep(
    source: flags.Input,
    file: Annotated[
        Path | None,
        typer.Argument(
            metavar="SCENARIOS",
            help="A table with columns such as scenario, demand_scale, close and capacity_scale.",
        ),
    ] = None,
    failures: Annotated[
        bool, typer.Option("--failures", help="In place of SCENARIOS, close each link in turn.")
    ] = False,
    method: solving.Method = "auto",
    start: flags.Start = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Keep each result here, and resume from there."),
    ] = None,
    workers: Annotated[int, typer.Option(metavar="N", help="Processes.")] = 1,
    cold: Annotated[bool, typer.Option("--cold", help="Start each scenario afresh.")] = False,
    as_json: flags.Json = False,
    **given: Any,
) -> None:
    """Solve a problem under each scenario of a table, with warm starts."""
    from manyflow.api.scenario_table import LABELS
    from manyflow.reports import files, text
    from manyflow.sweeps import sweep as sweeps
    from manyflow.sweeps.scenarios import link_failures

    def tell(row: Mapping[str, object]) -> None:
        label = next((f"{row[name]}: " for name in LABELS if name in row), "")
        print(f"{label}{row['status']} {row['message']}".rstrip(), file=sys.stderr)

    if failures == (file is not None):
        raise InputError("give either a table of SCENARIOS or --failures")
    problem = flags.read(source, given)
    (chosen,) = solving.methods_of([method], given, problem)
    options = {name: given[name] for name in ("gap", "time_limit", "threads", "solver")}
    table = sweeps.sweep(
        problem,
        link_failures(problem) if failures else file,
        chosen,
        out=out,
        workers=workers,
        warm=not cold,
        start=start,
        callback=tell,
        **options,
    )
    rows = (
        table.astype(object)
        .where(table.notna(), None)
        .replace(float("inf"), "inf")
        .to_dict("records")
    )
    shown = [name for name in table if name not in ("method", "lower_bound", "message", "file")]
    print(files.to_json(rows) if as_json else text.table(rows, shown))
    codes = {solving.exit_code([row]) for row in rows} - {solving.INFEASIBLE}
    raise typer.Exit(max(codes, default=solving.FOUND))
