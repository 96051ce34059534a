"""The commands that run methods. Each imports the library when it runs, so `--help` is instant."""

import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any

import typer

from manyflow.cli import flags, ranks
from manyflow.cli.output import live_line
from manyflow.errors import InputError, choose

if TYPE_CHECKING:
    from manyflow.models.base import BaseProblem
    from manyflow.search.settings import Settings

Given = dict[str, Any]
FOUND, NOT_FOUND, BAD_INPUT, INFEASIBLE, INTERRUPTED = 0, 1, 2, 3, 130

Method = Annotated[
    str,
    flags.flag(
        "Run",
        "NAME",
        "auto, path-newton, benders, al-bundle, ncp, bundle, column-generation, frank-wolfe, "
        "simplicial, design-search, modular, branch-and-price, bilevel or monolith.",
    ),
]


@flags.taking(flags.problem, flags.run, flags.output)
def solve(
    source: flags.Input,
    method: Method = "auto",
    start: flags.Start = None,
    split: flags.Split = "solver",
    as_json: flags.Json = False,
    **given: Any,
) -> None:
    """Solve a problem and certify the gap.

    \b
    manyflow solve tntp:SiouxFalls --gap 1e-10
    manyflow solve links.csv --fill capacity=900 --out results/
    manyflow solve germany50.txt --modules any --time-limit 60
    """
    _run(source, method, None, as_json, given | {"start": start, "split": split})


@flags.taking(flags.problem, flags.run, flags.output)
def bound(
    source: flags.Input,
    relaxation: Annotated[
        str, flags.flag("Run", "NAME", "knapsack, shortest-path, projected or weak.")
    ] = "knapsack",
    method: Annotated[
        str, flags.flag("Run", "NAME", "auto, volume, bundle, subgradient or lp.")
    ] = "auto",
    start: flags.Start = None,
    as_json: flags.Json = False,
    **given: Any,
) -> None:
    """Bound the cost of a design from below."""
    _run(source, method, relaxation, as_json, given | {"start": start})


def _run(source: str, name: str, relaxation: str | None, as_json: bool, given: Given) -> None:
    from manyflow.api.running import run
    from manyflow.api.solving import SPLITS, with_split
    from manyflow.cli.output import Output
    from manyflow.reports import files, text

    choose(dict.fromkeys(SPLITS), split := given.get("split", "solver"), "split")
    comm = ranks.world()
    if ranks.launched():  # The ranks take the cores.
        given["threads"] = given["threads"] or 1
    on_ranks = "benders" if given["scenarios"] or given["survive_failures"] else "simplicial"
    if comm is not None and name.lower() not in ("auto", on_ranks):
        raise InputError(f"under mpiexec the method must be {on_ranks}, not {name}")
    with live_line() as line:
        problem = flags.read(source, given)
        output = Output(given, problem) if ranks.is_first() else None
        settings = settings_of(problem, given, line.update, relaxation)
        (chosen,) = methods_of(
            [name if comm is None else on_ranks], given, problem, bool(relaxation)
        )
        chosen = chosen if comm is None else replace(chosen, comm=comm)
        line.announce(chosen.name)
        result = run(chosen, problem, settings)
        result = result if output is None else with_split(result, split, settings.threads)
    summary = result.summary()
    if output is None:
        raise typer.Exit(exit_code([summary]))
    print(files.to_json(summary) if as_json else text.listing(summary), flush=True)
    if as_json and result.message:
        print(f"{result.status}: {result.message}", file=sys.stderr)
    output.write(result)
    raise typer.Exit(exit_code([summary]))


@flags.taking(flags.problem, flags.run)
def compare(
    source: flags.Input,
    methods: Annotated[str, flags.flag("Run", "A,B,C", "")] = "monolith,auto",
    report: flags.Report = None,
    as_json: flags.Json = False,
    **given: Any,
) -> None:
    """Solve a problem by several methods, side by side."""
    from manyflow.api.comparison import as_table, compare_methods
    from manyflow.reports import files, staging, text

    with live_line() as line:
        problem = flags.read(source, given)
        staging.check_targets([report] if report else [], staging.inputs_of(problem))
        chosen = methods_of(methods.replace(",", " ").split(), given, problem)
        rows, histories = compare_methods(
            problem, chosen, settings_of(problem, given, line.update), line.announce
        )
    print(files.to_json(rows) if as_json else text.comparison(rows))
    if report:
        from manyflow.reports import page

        page.report(as_table(problem, rows, histories), report)
    raise typer.Exit(exit_code(rows))


def settings_of(
    problem: "BaseProblem",
    given: Given,
    callback: Callable | None = None,
    relaxation: str | None = None,
) -> "Settings":
    from manyflow.api.solving import settings_for

    options = {name: given[name] for name in ("gap", "time_limit", "threads", "solver")}
    settings = settings_for(
        problem, **options, start=given.get("start"), callback=callback, relaxation=relaxation
    )
    return replace(settings, solver_options=flags.solver_options(given["solver_options"]))


def methods_of(
    names: Sequence[str], given: Given, problem: "BaseProblem", bound_only: bool = False
) -> list:
    """Each `--set` goes to every method that has the option. For `auto`, that is its pick."""
    from manyflow.decomposition.methods import as_method, candidates
    from manyflow.models.base import flow_program

    methods = [as_method(name) for name in names]
    if not (texts := flags.assigned(given["assignments"], "--set takes OPTION=VALUE")):
        return methods
    if any(method.name == "auto" for method in methods):
        pick = next(candidates(flow_program(problem, finds=True), bound_only))
        methods = [pick if method.name == "auto" else method for method in methods]
    known = {name: default for method in methods for name, default in method.options().items()}
    for name in texts:
        choose(known, name, "option")
    return [method.with_options(texts) for method in methods]


def exit_code(summaries: Sequence[Mapping[str, object]]) -> int:
    statuses = {summary["status"] for summary in summaries}
    if "interrupted" in statuses:
        return INTERRUPTED
    if "infeasible" in statuses:
        return INFEASIBLE
    values = [summary[name] for summary in summaries for name in ("objective", "lower_bound")]
    return FOUND if any(value is not None for value in values) else NOT_FOUND
