"""The commands that decide over an equilibrium."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

import manyflow
from manyflow.cli import flags
from manyflow.cli.output import Output, live_line
from manyflow.cli.solving import Given, exit_code, methods_of
from manyflow.errors import InputError

Method = Annotated[str, flags.flag("Run", "NAME", "bilevel or, for a small case, monolith.")]
_SHOWN = 30  # Rows of a table.


@flags.taking(flags.problem, flags.run, flags.output)
def tolls(
    source: flags.Input,
    links: Annotated[
        str | None,
        flags.flag("Decision", "FILE|LINKS", "A table, '3,7' or '1->2;4->5'. By default all."),
    ] = None,
    min_toll: Annotated[float, flags.flag("Decision", "X", "The least on a link.")] = 0.0,
    max_toll: Annotated[float | None, flags.flag("Decision", "X", "The most on a link.")] = None,
    method: Method = "bilevel",
    start: flags.Start = None,
    as_json: flags.Json = False,
    **given: Any,
) -> None:
    """Find the tolls that make the total time least."""
    from manyflow.api.scenario_table import links_in

    is_file = links is None or Path(links).is_file() or ("->" not in links and "." in links)
    chosen = links if is_file else links_in(links)

    def decide(problem: Any, **options: Any) -> Any:
        return manyflow.best_tolls(problem, chosen, min_toll=min_toll, max_toll=max_toll, **options)

    _run(source, decide, [links] * is_file, method, as_json, given | {"start": start})


@flags.taking(flags.problem, flags.run, flags.output)
def projects(
    source: flags.Input,
    budget: Annotated[str, flags.flag("Decision", "B", "An amount, or a share such as 50%.")],
    table: Annotated[
        Path | None,
        flags.flag("Decision", "FILE", "Project, link, cost and perhaps capacity.", "--projects"),
    ] = None,
    method: Method = "bilevel",
    start: flags.Start = None,
    as_json: flags.Json = False,
    **given: Any,
) -> None:
    """Select the projects within a budget that make the total time least."""
    from manyflow.api.planning import project_table

    try:
        amount = float(budget.removesuffix("%"))
    except ValueError:
        raise InputError(f"--budget takes a number or a share, not {budget!r}") from None

    def decide(problem: Any, **options: Any) -> Any:
        whole = project_table(problem, table).numbers("cost", 0.0).sum()
        most = amount * whole / 100 if budget.endswith("%") else amount
        return manyflow.select_projects(problem, table, most, **options)

    def today(problem: Any) -> Any:
        rows = project_table(problem, table)
        is_new = ~(rows.numbers("capacity", 0.0) > 0)
        return manyflow.vary(problem, close=rows.links[is_new].indices.tolist())

    _run(source, decide, [table], method, as_json, given | {"start": start}, today)


@flags.taking(flags.problem, flags.run, flags.output)
def estimate(
    source: flags.Input,
    counts: Annotated[Path, flags.flag("Decision", "FILE", "A table of link and count.")],
    prior_weight: Annotated[
        float, flags.flag("Decision", "X", "How near the demand stays to the prior.")
    ] = 0.01,
    method: Method = "bilevel",
    start: flags.Start = None,
    as_json: flags.Json = False,
    **given: Any,
) -> None:
    """Fit the demand to counts on some links."""

    def decide(problem: Any, **options: Any) -> Any:
        return manyflow.estimate_demand(problem, counts, prior_weight=prior_weight, **options)

    _run(source, decide, [counts], method, as_json, given | {"start": start})


def _run(
    source: str,
    decide: Callable[..., Any],
    tables: list[Any],
    method: str,
    as_json: bool,
    given: Given,
    today: Callable[[Any], Any] = lambda problem: problem,
) -> None:
    """A report compares the result with the problem as it is `today`, if that has a solution."""
    from contextlib import suppress

    from manyflow.reports import files, text

    options = {name: given[name] for name in ("gap", "time_limit", "threads", "solver", "start")}
    options["solver_options"] = flags.solver_options(given["solver_options"])
    with live_line() as line:
        problem = flags.read(source, given)
        output = Output(given, problem, [Path(table) for table in tables if table])
        (chosen,) = methods_of(["bilevel" if method == "auto" else method], given, problem)
        line.announce(chosen.name)
        result, before = decide(problem, method=chosen, callback=line.update, **options), None
        with suppress(InputError):
            before = manyflow.solve(today(problem), gap=1e-10) if given["report"] else None
    summary, shown = (
        result.summary(),
        result.counts if result.rmse is not None else result.decisions,
    )
    rows = [] if shown is None else text.decisions(shown).to_dict("records")
    if as_json:
        every = {name: getattr(result, name).to_dict("records") for name in result.solution.tables}
        print(files.to_json(summary | every))
    else:
        print(text.listing(summary))
        if rows:
            print(f"\n{text.table(rows[:_SHOWN], list(rows[0]))}")
        if len(rows) > _SHOWN:
            print(f"and {len(rows) - _SHOWN:,} more rows, which --out writes")
    output.write(result, before)
    raise typer.Exit(exit_code([summary]))
