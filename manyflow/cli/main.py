"""The commands. Each imports the library when it runs, so that `--help` is instant."""

import gc
import inspect
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

import manyflow
from manyflow.cli import options
from manyflow.cli.progress import live_line
from manyflow.errors import InputError, ManyflowError, UnsupportedError, choose

FOUND, NOT_FOUND, BAD_INPUT, INFEASIBLE, INTERRUPTED = 0, 1, 2, 3, 130

_METHODS = (
    "auto, path-newton, benders, al-bundle, ncp, bundle, "
    "column-generation, frank-wolfe, simplicial, design-search, bilevel or monolith."
)

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"manyflow {manyflow.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Multicommodity flow, solved by decomposition with a certificate."""


@app.command()
def solve(
    context: typer.Context,
    source: options.Input,
    demand: options.Demand = None,
    cost: options.Cost = None,
    objective: options.Objective = None,
    demand_scale: options.DemandScale = 1.0,
    distance_weight: options.DistanceWeight = None,
    toll_weight: options.TollWeight = None,
    delay_weight: options.DelayWeight = None,
    through_zones: options.ThroughZones = False,
    cost_first: options.CostFirst = False,
    method: Annotated[
        str,
        typer.Option(metavar="NAME", help=_METHODS, rich_help_panel="Run"),
    ] = "auto",
    solver: options.Solver = None,
    assignments: options.Set = None,
    gap: options.Gap = None,
    time_limit: options.TimeLimit = None,
    threads: options.Threads = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write summary.json and links.csv here.")
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Solve a problem and certify the gap."""
    _run(context, None)


@app.command()
def bound(
    context: typer.Context,
    source: options.Input,
    demand: options.Demand = None,
    cost: options.Cost = None,
    objective: options.Objective = None,
    demand_scale: options.DemandScale = 1.0,
    distance_weight: options.DistanceWeight = None,
    toll_weight: options.TollWeight = None,
    delay_weight: options.DelayWeight = None,
    through_zones: options.ThroughZones = False,
    cost_first: options.CostFirst = False,
    relaxation: Annotated[
        str,
        typer.Option(
            metavar="NAME",
            help="knapsack, shortest-path, projected or weak.",
            rich_help_panel="Run",
        ),
    ] = "knapsack",
    method: Annotated[
        str,
        typer.Option(
            metavar="NAME", help="auto, volume, bundle, subgradient or lp.", rich_help_panel="Run"
        ),
    ] = "auto",
    solver: options.Solver = None,
    assignments: options.Set = None,
    gap: options.Gap = None,
    time_limit: options.TimeLimit = None,
    threads: options.Threads = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write summary.json and links.csv here.")
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Bound the cost of a design from below."""
    _run(context, relaxation)


def _run(context: typer.Context, relaxation: str | None) -> None:
    from manyflow.decomposition.methods import as_method, for_bound, run
    from manyflow.decomposition.tracker import Settings
    from manyflow.reports import files, text

    given, as_json = context.params, context.params["as_json"]
    out = given["out"] and Path(given["out"])
    with live_line() as line:
        if out is not None:
            files.check_folder(out)
        problem = _read(context)
        run_options = (given[name] for name in ("gap", "time_limit", "threads", "solver"))
        settings = Settings.of(problem, *run_options, None, line.update, relaxation)
        name = (
            for_bound(as_method(given["method"]), problem).name if relaxation else given["method"]
        )
        (chosen,) = _methods([name], given["assignments"], problem)
        line.announce(chosen.name)
        result = run(chosen, problem, settings)
    summary = result.summary()
    print(files.to_json(summary) if as_json else text.listing(summary), flush=True)
    if as_json and result.message:
        print(f"{result.status}: {result.message}", file=sys.stderr)
    if out is not None:
        files.write(result, out)
    raise typer.Exit(_exit_code([summary]))


@app.command()
def compare(
    context: typer.Context,
    source: options.Input,
    demand: options.Demand = None,
    cost: options.Cost = None,
    objective: options.Objective = None,
    demand_scale: options.DemandScale = 1.0,
    distance_weight: options.DistanceWeight = None,
    toll_weight: options.TollWeight = None,
    delay_weight: options.DelayWeight = None,
    through_zones: options.ThroughZones = False,
    cost_first: options.CostFirst = False,
    methods: Annotated[str, typer.Option(metavar="A,B,C", rich_help_panel="Run")] = "monolith,auto",
    solver: options.Solver = None,
    assignments: options.Set = None,
    gap: options.Gap = None,
    time_limit: options.TimeLimit = None,
    threads: options.Threads = None,
    as_json: options.Json = False,
) -> None:
    """Solve a problem by several methods, side by side."""
    from manyflow.decomposition.comparison import compare_methods
    from manyflow.decomposition.tracker import Settings
    from manyflow.reports import files, text

    with live_line() as line:
        problem = _read(context)
        settings = Settings.of(problem, gap, time_limit, threads, solver, None, line.update)
        chosen = _methods(methods.replace(",", " ").split(), assignments, problem)
        rows = compare_methods(problem, chosen, settings, line.announce)
    print(files.to_json(rows) if as_json else text.comparison(rows))
    raise typer.Exit(_exit_code(rows))


@app.command()
def info(
    context: typer.Context,
    source: options.Input,
    demand: options.Demand = None,
    cost: options.Cost = None,
    objective: options.Objective = None,
    demand_scale: options.DemandScale = 1.0,
    distance_weight: options.DistanceWeight = None,
    toll_weight: options.TollWeight = None,
    delay_weight: options.DelayWeight = None,
    through_zones: options.ThroughZones = False,
    cost_first: options.CostFirst = False,
    as_json: options.Json = False,
) -> None:
    """Read and check a problem, and describe it."""
    from manyflow.decomposition.methods import candidates
    from manyflow.reports import files, text

    problem = _read(context)
    summary = problem.summary() | {"method": candidates(problem)[0].name}
    print(files.to_json(summary) if as_json else text.listing(summary))


def _read(context: typer.Context) -> Any:
    """The flags that describe the problem have the names of the keywords of `read`."""
    keywords = inspect.signature(manyflow.read).parameters
    return manyflow.read(**{name: context.params[name] for name in keywords})


def _methods(names: Sequence[str], assignments: Sequence[str] | None, problem: Any) -> list[Any]:
    """Each `--set` goes to every method that has the option. For `auto`, that is its pick."""
    from manyflow.decomposition.methods import as_method, candidates

    methods = [as_method(name) for name in names]
    if not assignments:
        return methods
    methods = [candidates(problem)[0] if method.name == "auto" else method for method in methods]
    known = {name: default for method in methods for name, default in method.options().items()}
    texts = {}
    for assignment in assignments:
        name, equals, value = assignment.partition("=")
        if not equals:
            raise InputError(f"--set takes OPTION=VALUE, not {assignment!r}")
        name = name.strip().lower().replace("-", "_")
        choose(known, name, "option")
        texts[name] = value.strip()
    return [method.with_options(texts) for method in methods]


def _exit_code(summaries: Sequence[Mapping[str, Any]]) -> int:
    statuses = {summary["status"] for summary in summaries}
    if "interrupted" in statuses:
        return INTERRUPTED
    if "infeasible" in statuses:
        return INFEASIBLE
    values = [summary[name] for summary in summaries for name in ("objective", "lower_bound")]
    return FOUND if any(value is not None for value in values) else NOT_FOUND


def main() -> None:
    # Importing Numba makes objects by the hundred thousand, and none of them is garbage.
    gc.set_threshold(100_000)
    try:
        app(prog_name="manyflow")
    except ManyflowError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(BAD_INPUT if isinstance(error, InputError | UnsupportedError) else NOT_FOUND)
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)
    finally:
        gc.freeze()  # Spares the collector a last walk over them on the way out.
