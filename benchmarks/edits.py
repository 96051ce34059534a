"""Edited models beside the unedited one, and beside the monolith."""

import sys
from operator import mul, truediv
from statistics import geometric_mean, median
from typing import Any

import manyflow as mf
from benchmarks import common, pages
from benchmarks.common import Rows, Run, data, table
from benchmarks.scenarios import CONVEX, Scenarios

NETWORKS = ("Anaheim", "Winnipeg", "Chicago-Sketch")
TOGETHER = ("soft_caps", "unserved_demand", "emissions_cap")
_MONOLITH_LIMIT = 40  # Times ours.


def _gap(names: tuple[str, ...]) -> float:
    return 1e-4 if {"worst_utilisation", "ten_projects"} & set(names) else 1e-6


def _solves(edits: Scenarios, names: tuple[str, ...], repeats: int, **options: Any) -> list[float]:
    """Median seconds for the edited model and the unedited one, which are solved in turn."""
    options = {"gap": _gap(names), **options}
    turns = []
    for _ in range(repeats):
        edited = common.solve(edits.model(*names), **options)[0]
        turns.append((edited, common.solve(edits.model())[0]))
    return [median(times) for times in zip(*turns, strict=True)]


def _peak(name: str, names: tuple[str, ...]) -> float:
    program = (
        "import manyflow as mf; from benchmarks.scenarios import Scenarios\n"
        f"model = Scenarios(mf.read({str(data(f'tntp/{name}'))!r})).model(*{names})\n"
        f"assert mf.solve(model, gap={_gap(names)}, threads={common.THREADS}).status == 'optimal'"
    )
    return common.run_process([sys.executable, "-c", program], pages.ROOT).megabytes


def _again(edits: Scenarios) -> float:
    """One link loses a tenth of its capacity, in a model with soft caps that has been solved."""
    model = edits.model("soft_caps")
    last, capacity = common.solve(model)[1], model.parameters.capacity[edits.jammed.index[0]]
    capacity.value *= 0.9
    return common.solve(model, start=last)[0]


@table
def edits(run: Run) -> Rows:
    networks, repeats = run.some(NETWORKS, 1), 3 if run.full else 1
    every = [Scenarios(mf.read(data(f"tntp/{name}"))) for name in networks]
    for edit in (*CONVEX, "ten_projects"):  # Each new shape of cost is compiled once.
        mf.solve(every[0].model(edit), gap=1e-2)
    yield ["Edit", *networks, f"{networks[-1]}, MB", f"Monolith over auto, {networks[0]}"]
    plain = [_solves(each, (), repeats)[0] for each in every]
    problems = [mf.read(data(f"tntp/{name}")) for name in networks]
    bare = [common.solve(problem, repeats=5)[0] for problem in problems]
    whole = [
        common.timed(lambda own=own: common.solve(mf.formulate(own)), repeats)[0]
        for own in problems
    ]
    yield ["no model, but the problem, in seconds", *bare, "", ""]
    yield ["none, in seconds", *plain, _peak(networks[-1], ()), ""]
    yield ["none, with `formulate`, over the problem", *map(truediv, whole, bare), "", ""]

    def ratios(names: tuple[str, ...], **options: Any) -> list[float]:
        timings = (_solves(each, names, repeats, **options) for each in every)
        return [edited / unedited for edited, unedited in timings]

    convex = []
    for edit in CONVEX:
        convex.append(ratios((edit,)))
        ours = _solves(every[0], (edit,), repeats)[0]
        limit = _MONOLITH_LIMIT if run.full else 5
        speed_up = common.against_monolith(every[0].model(edit), ours, _gap((edit,)), limit)[-1]
        yield [edit.replace("_", " "), *convex[-1], _peak(networks[-1], (edit,)), speed_up]
    means = list(map(geometric_mean, zip(*convex, strict=True)))
    yield ["**geometric mean**", *means, "", ""]
    over_problem = map(truediv, map(mul, means, plain), bare)
    yield ["**geometric mean, over the problem**", *over_problem, "", ""]
    label = ", ".join(TOGETHER).replace("_", " ")
    yield [label, *ratios(TOGETHER), _peak(networks[-1], TOGETHER), ""]
    projects = ("ten_projects",)
    first = ratios(projects, time_limit=60, callback=lambda now: now.objective is not None)
    yield ["ten projects, first solution", *first, "", ""]
    yield ["ten projects", *ratios(projects), _peak(networks[-1], projects), ""]
    again = [median(_again(each) for _ in range(repeats)) for each in every]
    yield [
        "soft caps again, from the last result",
        *(a / b for a, b in zip(again, plain, strict=True)),
        "",
        "",
    ]


@table
def edits_large(run: Run) -> Rows:
    yield ["To gap 1e-4", "Unedited, s", "Soft caps, s", "Ratio"]
    name = "Philadelphia" if run.full else "Chicago-Sketch"
    edits = Scenarios(mf.read(data(f"tntp/{name}")), gap=1e-3)
    plain, edited = (common.solve(edits.model(*names), gap=1e-4)[0] for names in ((), CONVEX[:1]))
    yield [name, plain, edited, edited / plain]
