"""The arguments that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

_PROBLEM, _RUN = "Problem", "Run"

Input = Annotated[
    str,
    typer.Argument(
        metavar="INPUT",
        help="A network file, its folder, or a generator such as bottleneck:40,5,40 or braess.",
    ),
]
Demand = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE", help="By default it is found beside INPUT.", rich_help_panel=_PROBLEM
    ),
]
Cost = Annotated[
    str | None,
    typer.Option(
        metavar="NAME",
        help="bpr, kleinrock, linear or polynomial. The default follows the format.",
        rich_help_panel=_PROBLEM,
    ),
]
Objective = Annotated[
    str | None,
    typer.Option(
        metavar="NAME",
        help="user or system. The default follows the cost.",
        rich_help_panel=_PROBLEM,
    ),
]
DemandScale = Annotated[
    float, typer.Option(metavar="X", help="Multiply all demand.", rich_help_panel=_PROBLEM)
]
DistanceWeight = Annotated[
    float | None,
    typer.Option(metavar="X", help="Cost per unit of length.", rich_help_panel=_PROBLEM),
]
TollWeight = Annotated[
    float | None, typer.Option(metavar="X", help="Cost per unit of toll.", rich_help_panel=_PROBLEM)
]
DelayWeight = Annotated[
    float | None,
    typer.Option(metavar="X", help="In a design, the weight of --cost.", rich_help_panel=_PROBLEM),
]
ThroughZones = Annotated[
    bool, typer.Option("--through-zones", help="Let paths cross zones.", rich_help_panel=_PROBLEM)
]
CostFirst = Annotated[
    bool,
    typer.Option(
        "--cost-first", help="A C/D pair lists cost before capacity.", rich_help_panel=_PROBLEM
    ),
]

Solver = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="highs, ipopt, piqp or gurobi.", rich_help_panel=_RUN),
]
Set = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="OPTION=VALUE", help="An option of the method.", rich_help_panel=_RUN
    ),
]
Gap = Annotated[
    float | None,
    typer.Option(
        metavar="G",
        help="The gap to certify.",
        show_default="1e-6; design 1e-4",
        rich_help_panel=_RUN,
    ),
]
TimeLimit = Annotated[
    float | None,
    typer.Option(
        metavar="S", help="Stop with the best so far after S seconds.", rich_help_panel=_RUN
    ),
]
Threads = Annotated[
    int | None, typer.Option(metavar="N", show_default="all cores", rich_help_panel=_RUN)
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]
