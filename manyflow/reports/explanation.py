"""What manyflow sees in a model, in words."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from manyflow.decomposition.benders.partition import complicating_columns, convex_blocks
from manyflow.decomposition.benders.tangents import Tangents
from manyflow.decomposition.design.reading import read_design
from manyflow.decomposition.methods import candidates, check_subject
from manyflow.errors import UnsupportedError, some_of
from manyflow.models.design import is_design
from manyflow.models.extension import Extension
from manyflow.models.formulation import Formulation
from manyflow.models.problem import Problem
from manyflow.models.pyomo_model import declare
from manyflow.runs.tracker import Settings, Tracker
from manyflow.solvers.convexity import nonconvex_rows
from manyflow.structure.blocks import OUTSIDE, Blocks, ObjectiveParts
from manyflow.structure.monotone import obstacle_to_pricing
from manyflow.structure.reading import Reading
from manyflow.structure.routing import Routing
from manyflow.structure.selection import coupling_rows

_MOST_REASONS = 5


def explain(model: Any, complicating: Any = None) -> None:
    """Print the structure of a model, the shortcuts that apply, and why the others do not.

    `complicating` is as for `Benders`. The model is not changed.
    """
    given, model = model, check_subject(model)
    if isinstance(model, Problem):
        model = declare(Formulation.choose(model))
    reading = Reading.of(model, shortcuts=complicating is None)
    refused: dict[str, str] = {}
    lines = list(_structure(reading, complicating, refused))
    lines += _design_shortcuts(model, refused) if is_design(model) else _shortcuts(reading, refused)
    methods = candidates(given if is_design(given) or isinstance(given, Extension) else reading)
    chosen = next(
        method for method in methods if isinstance(given, Extension) or method.name not in refused
    )
    for title, text in [*lines, ("auto picks", chosen.name)]:
        print(f"{title:22}{text}".rstrip())


def _structure(reading: Reading, given: Any, refused: dict[str, str]) -> Iterator[tuple[str, str]]:
    compiled, program = reading.compiled, reading.compiled.program
    sense = "minimise" if compiled.sign > 0 else "maximise"
    parts = ObjectiveParts.of(program)
    yield "Objective", f"{sense} {compiled.objective.name}"
    yield (
        "  terms",
        f"{parts.linear:,} linear, {parts.separable:,} separable, {parts.other:,} other",
    )
    nonconvex = nonconvex_rows(program)
    yield "Convex", f"no, because of {compiled.name_rows(nonconvex)}" if len(nonconvex) else "yes"
    yield (
        "Integer variables",
        _tally(compiled.variables[c] for c in np.flatnonzero(program.integer)),
    )
    if reading.formulation is not None:
        yield "Blocks", f"commodity ({reading.formulation.commodity_count:,})"
    yield "Coupling rows", _tally(compiled.constraints[row] for row in coupling_rows(reading))

    complicating = complicating_columns(reading, given)
    try:
        blocks = convex_blocks(compiled, complicating)
    except UnsupportedError as error:
        refused["benders"], blocks = str(error), Blocks.find(program, complicating)
    linking = (abs(program.matrix) @ complicating > 0) & (blocks.of_row != OUTSIDE)
    analytic = len(Tangents(program.only_terms(np.flatnonzero(blocks.of_term == OUTSIDE))))
    yield "Benders", "no, the model is not convex" if refused else ""
    yield "  complicating", _tally(compiled.variables[c] for c in np.flatnonzero(complicating))
    yield "  subproblems", f"{analytic:,} with analytic cuts, {blocks.count:,} for a solver"
    yield "  linking rows", _tally(compiled.constraints[row] for row in np.flatnonzero(linking))


def _shortcuts(reading: Reading, refused: dict[str, str]) -> Iterator[tuple[str, str]]:
    try:
        side = Routing.of(reading).task.side
        priced = list(dict.fromkeys(side.names if side else ()))
        engine = f"yes, with prices on {some_of(priced, len(priced))}" if priced else "yes"
    except UnsupportedError as error:
        engine = refused["path-newton"] = f"no, {error}"
    yield "Shortcuts", ""
    if reading.formulation is not None:
        count = reading.formulation.commodity_count
        yield "  shortest paths", f"{count - len(reading.refused):,} of {count:,} commodities"
        for commodity, reason in list(reading.refused.items())[:_MOST_REASONS]:
            yield "", f"not commodity[{commodity}]: {reason}"
        obstacle = obstacle_to_pricing(reading)
        yield "  priced paths", f"no, {obstacle}" if obstacle else "yes"
    yield "  path-newton", engine


def _design_shortcuts(model: Any, refused: dict[str, str]) -> Iterator[tuple[str, str]]:
    try:
        read_design(model, Tracker("explain", Settings()))
    except UnsupportedError as error:
        refused["design-search"] = f"no, {error}"
    yield "Shortcuts", ""
    yield "  design relaxations", refused.get("design-search", "yes")


def _tally(members: Iterable[Any]) -> str:
    """Such as `total_flow (76), corridor (1)`."""
    counts = Counter(re.sub(r"\[.*?\]", "", member.name) for member in members)
    return some_of((f"{name} ({count:,})" for name, count in counts.items()), len(counts)) or "none"
