"""The flags that several commands share, in groups. Each group is written once, as a signature."""

import inspect
import json
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.models import OptionInfo

from manyflow.errors import InputError

Command = Callable[..., None]
_CLASS = "truck:demand=trucks.csv,equivalent=2.5,toll=toll"

Input = Annotated[
    str,
    typer.Argument(
        metavar="INPUT",
        help="A network file, its folder, tntp:SiouxFalls, or a generator such as braess.",
    ),
]
Stored = Annotated[
    Path,
    typer.Argument(metavar="RESULT", help="From --save or --out, or another tool's link flows."),
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Report = Annotated[
    Path | None, typer.Option(metavar="FILE.html", help="Write a page with pictures.")
]


def flag(panel: str, metavar: str | None, text: str, *names: str, **more: Any) -> OptionInfo:
    return typer.Option(*names, metavar=metavar, help=text, rich_help_panel=panel, **more)


Split = Annotated[str, flag("Output", "NAME", "solver, or proportional for the most likely paths.")]
Start = Annotated[
    Path | None, flag("Run", "FILE", "An earlier result from --save, as a warm start.")
]


def problem(
    demand: Annotated[
        Path | None, flag("Problem", "FILE", "By default it is found beside INPUT.")
    ] = None,
    cost: Annotated[
        str | None,
        flag(
            "Problem",
            "NAME",
            "bpr, conical, akcelik, kleinrock, linear or polynomial. By default, the input's.",
        ),
    ] = None,
    objective: Annotated[
        str | None,
        flag(
            "Problem",
            "NAME",
            "user, system, utilisation, concurrent or throughput. The default follows the cost.",
        ),
    ] = None,
    demand_scale: Annotated[float, flag("Problem", "X", "Multiply all demand.")] = 1.0,
    distance_weight: Annotated[
        float | None, flag("Problem", "X", "Cost per unit of length.")
    ] = None,
    toll_weight: Annotated[float | None, flag("Problem", "X", "Cost per unit of toll.")] = None,
    delay_weight: Annotated[
        float | None, flag("Problem", "X", "In a design, the weight of --cost.")
    ] = None,
    through_zones: Annotated[
        bool, flag("Problem", None, "Let paths cross zones.", "--through-zones")
    ] = False,
    close_zones: Annotated[
        bool, flag("Problem", None, "Let no path pass through a zone.", "--close-zones")
    ] = False,
    turns: Annotated[
        Path | None,
        flag("Problem", "FILE", "Turn penalties and bans, or none to leave out movement.csv."),
    ] = None,
    ban_u_turns: Annotated[bool, flag("Problem", None, "Ban U-turns.", "--ban-u-turns")] = False,
    classes: Annotated[
        list[str] | None,
        flag(
            "Problem", "NAME:K=V,...", "A class of traffic, such as bus:demand=bus.csv.", "--class"
        ),
    ] = None,
    shared_capacity: Annotated[
        bool,
        flag("Problem", None, "Both directions of a link share its capacity.", "--shared-capacity"),
    ] = False,
    columns: Annotated[
        list[str] | None, flag("Files", "NAME=HEADING", "Which column holds what.", "--column")
    ] = None,
    fill: Annotated[
        list[str] | None, flag("Files", "NAME=VALUE", "A value for the gaps in a link column.")
    ] = None,
    two_way: Annotated[
        bool | None,
        flag("Files", None, "Whether each link also leads back.", "--two-way/--one-way"),
    ] = None,
    drop_unreachable: Annotated[
        bool,
        flag(
            "Files", None, "Leave out, and report, demand that has no path.", "--drop-unreachable"
        ),
    ] = False,
    nodes: Annotated[Path | None, flag("Files", "FILE", "A table of node, x and y.")] = None,
    encoding: Annotated[
        str | None, flag("Files", "NAME", "The code page of text that is not Unicode.")
    ] = None,
    decimal: Annotated[str | None, flag("Files", "MARK", "point or comma.")] = None,
    sheet: Annotated[str | None, flag("Files", "NAME", "The workbook's sheet of links.")] = None,
    matrix: Annotated[
        str | None, flag("Files", "NAME", "The OMX matrix, or the workbook's sheet of demand.")
    ] = None,
    zones: Annotated[
        str | None, flag("Files", "NAME", "Zones of nodes: centroids, nodes or connect.")
    ] = None,
    length_unit: Annotated[
        str | None, flag("Files", "NAME", "Of the lengths: foot, metre, km or mile.")
    ] = None,
    cost_first: Annotated[
        bool, flag("Files", None, "A C/D pair lists cost before capacity.", "--cost-first")
    ] = False,
    paths: Annotated[
        int | None, flag("Problem", "K", "Allow only the K shortest paths of each pair.")
    ] = None,
    admissible_paths: Annotated[
        bool, flag("Problem", None, "Allow only the paths that SNDlib lists.", "--admissible-paths")
    ] = False,
    hop_limits: Annotated[
        bool, flag("Problem", None, "Apply SNDlib's hop limits.", "--hop-limits")
    ] = False,
    modules: Annotated[
        str | None, flag("Problem", "any|one", "Plan capacity: how many modules a link may get.")
    ] = None,
    module_table: Annotated[
        Path | None, flag("Files", "FILE", "The modules: capacity, cost and perhaps link.")
    ] = None,
    scenarios: Annotated[
        Path | None, flag("Problem", "FILE", "One design for all rows of this table.")
    ] = None,
    survive_failures: Annotated[
        bool,
        flag("Problem", None, "A design that survives any link's failure.", "--survive-failures"),
    ] = False,
    unserved_cost: Annotated[
        float | None, flag("Problem", "X", "A design may leave demand unserved, at X a unit.")
    ] = None,
    single_path: Annotated[
        bool, flag("Problem", None, "Each pair takes one path.", "--single-path")
    ] = False,
    max_hops: Annotated[int | None, flag("Problem", "H", "No path has more links.")] = None,
    path_limits: Annotated[
        list[str] | None,
        flag("Problem", "COLUMN=X", "The most of a link column along a path.", "--path-limit"),
    ] = None,
    max_delay: Annotated[
        float | None, flag("Problem", "T", "In a design, the most mean delay of a packet.")
    ] = None,
) -> None:
    """These have the names of the keywords of `read`."""


def run(
    solver: Annotated[str | None, flag("Run", "NAME", "highs, ipopt, piqp or gurobi.")] = None,
    solver_options: Annotated[
        list[str] | None, flag("Run", "OPTION=VALUE", "An option of the solver.", "--solver-option")
    ] = None,
    assignments: Annotated[
        list[str] | None, flag("Run", "OPTION=VALUE", "An option of the method.", "--set")
    ] = None,
    gap: Annotated[
        float | None, flag("Run", "G", "The gap to certify.", show_default="1e-6; design 1e-4")
    ] = None,
    time_limit: Annotated[
        float | None, flag("Run", "S", "Stop with the best so far after S seconds.")
    ] = None,
    threads: Annotated[int | None, flag("Run", "N", "", show_default="all cores")] = None,
) -> None:
    """How a method is run."""


def output(
    out: Annotated[
        Path | None, flag("Output", "DIR", "Write summary.json and links.csv here.")
    ] = None,
    save: Annotated[
        Path | None, flag("Output", "FILE", "Keep the whole result, with its paths.")
    ] = None,
    export: Annotated[
        list[Path] | None,
        flag(
            "Output", "FILE", "Write the links as .csv, .xlsx, .tntp or .geojson, or skims as .omx."
        ),
    ] = None,
    report: Annotated[
        Path | None, flag("Output", "FILE.html", "Write a page with pictures.")
    ] = None,
) -> None:
    """Where one result goes."""


def taking(*groups: Command) -> Callable[[Command], Command]:
    """Adds the flags of these groups to a command, which gets them as `**given`."""

    def extend(command: Any) -> Command:
        flags = [
            parameter.replace(kind=parameter.KEYWORD_ONLY)
            for function in (command, *groups)
            for parameter in inspect.signature(function).parameters.values()
            if parameter.kind != parameter.VAR_KEYWORD
        ]
        command.__signature__ = inspect.Signature(flags)
        command.__annotations__ = {parameter.name: parameter.annotation for parameter in flags}
        return command

    return extend


def assigned(texts: Sequence[str] | None, usage: str) -> dict[str, str]:
    """The values of a flag that takes NAME=VALUE."""
    found = {}
    for text in texts or ():
        name, equals, value = text.partition("=")
        if not equals:
            raise InputError(f"{usage}, not {text!r}")
        found[name.strip().lower().replace("-", "_")] = value.strip()
    return found


def solver_options(texts: Sequence[str] | None) -> dict[str, object]:
    """Each value as the number or switch that it spells, if it does."""
    options: dict[str, object] = {}
    for name, text in assigned(texts, "--solver-option takes OPTION=VALUE").items():
        try:
            options[name] = json.loads(text.lower())
        except ValueError:
            options[name] = text
    return options


def read(source: str, given: dict[str, Any]) -> Any:
    from manyflow.api.reading import read

    keywords = {name: given[name] for name in inspect.signature(problem).parameters}
    keywords["columns"] = assigned(given["columns"], "--column takes NAME=HEADING")
    keywords["fill"] = _numbers(given["fill"], "--fill")
    keywords["path_limits"] = _numbers(given["path_limits"], "--path-limit")
    keywords["classes"] = _classes(given["classes"]) if given["classes"] else None
    return read(source, **keywords)


def _numbers(texts: Sequence[str] | None, flag: str) -> dict[str, float]:
    numbers = {}
    for name, text in assigned(texts, f"{flag} takes NAME=VALUE").items():
        try:
            numbers[name] = float(text)
        except ValueError:
            raise InputError(f"{flag} {name} takes a number, not {text!r}") from None
    return numbers


def _classes(texts: Sequence[str]) -> dict[str, dict[str, object]]:
    classes: dict[str, dict[str, object]] = {}
    for text in texts:
        name, _, listed = text.partition(":")
        if not name or "=" in name or name in classes:
            raise InputError(f"--class takes a name of its own, as in {_CLASS}, not {text!r}")
        parts = re.split(r",(?=\s*[\w-]+=)", listed) if listed else []
        classes[name] = dict(given := assigned(parts, f"--class takes options as in {_CLASS}"))
        for key in given.keys() & {"equivalent", "toll", "toll_weight"}:
            with suppress(ValueError):  # A toll may be a column.
                classes[name][key] = float(given[key])
        if "barred" in given:
            classes[name]["barred"] = [
                int(a) if a.isdigit() else a for a in re.split("[ ,;]+", given["barred"])
            ]
    return classes
