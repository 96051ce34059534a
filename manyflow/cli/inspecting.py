"""The commands that look at a problem or a stored result, and solve nothing."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

import manyflow
from manyflow.cli import flags
from manyflow.errors import InputError, choose


@flags.taking(flags.problem)
def info(source: flags.Input, as_json: flags.Json = False, **given: object) -> None:
    """Read and check a problem, describe it, and say what was understood of its files."""
    from manyflow.decomposition.methods import candidates
    from manyflow.models.base import flow_program
    from manyflow.reports import files, text

    problem = flags.read(source, given)
    summary = problem.summary() | {
        "method": next(candidates(flow_program(problem, finds=True))).name
    }
    if as_json:
        print(files.to_json(summary | {"reading": problem.reading.summary()}))
    else:
        print(
            text.listing(summary), *[problem.reading] * bool(problem.network.link_count), sep="\n\n"
        )


@flags.taking(flags.problem)
def check(
    source: flags.Input,
    stored: flags.Stored,
    gap: Annotated[
        float | None, typer.Option(metavar="G", help="Fail unless this gap is shown.")
    ] = None,
    tolerance: Annotated[
        float, typer.Option(metavar="X", help="Relative, on flows and on claimed values.")
    ] = 1e-6,
    as_json: flags.Json = False,
    **given: object,
) -> None:
    """Verify a result, and recompute its objective and gap, without a solver."""
    from manyflow.reports import checking, files, text

    found = checking.check(flags.read(source, given), stored, gap=gap, tolerance=tolerance)
    print(files.to_json(found.summary()) if as_json else text.listing(found.summary()))
    raise typer.Exit(0 if found.passed else 1)


def export(
    stored: flags.Stored,
    target: Annotated[
        Path, typer.Argument(metavar="FILE", help=".csv, .xlsx, .tntp, .geojson, .omx or .html.")
    ],
    table: Annotated[
        str,
        typer.Option(
            metavar="NAME",
            help="links, turns, paths, commodities, skims, totals, decisions, counts or history; "
            "with --select-link, pairs.",
        ),
    ] = "links",
    select_link: Annotated[
        list[int] | None,
        typer.Option(metavar="N", help="Only the traffic that uses the link at this position."),
    ] = None,
    split: flags.Split = "solver",
) -> None:
    """Write a table or a report from a stored result."""
    from manyflow.reports import exports, staging, tables

    result = manyflow.load(stored)
    if choose({"solver": False, "proportional": True}, split, "split") and result.split == "solver":
        result = manyflow.proportional(result)
    makers: dict[str, Callable[..., object]] = {
        "links": lambda result: result,
        "turns": lambda result: result.turns,
        "paths": tables.paths,
        "commodities": tables.commodity_flows,
        "skims": tables.skims,
        "totals": lambda result: result.totals,
        "decisions": lambda result: result.decisions,
        "counts": lambda result: result.counts,
        "history": lambda result: result.history,
    }
    if select_link:
        subject = choose(tables.select_link(result, select_link)._asdict(), table, "table")
    else:
        subject = choose(makers, table, "table")(result)
    if target.suffix.lower() != ".html":
        writer = partial(exports.writer_for(target), subject)
        staging.write_whole({target: writer}, [stored, *staging.inputs_of(result)])
    elif subject is result:
        manyflow.report(result, target)
    else:
        raise InputError("a report shows the whole result, and takes no --table or --select-link")
