"""A table of scenarios: reading it, applying a row, and the rows in which one link fails."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from manyflow.api.varying import vary
from manyflow.arrays import Ints
from manyflow.errors import InputError
from manyflow.filenames import as_path
from manyflow.instances.formats import workbook
from manyflow.instances.formats.sheets import Sheet, Table
from manyflow.instances.formats.text import TextFile, is_number
from manyflow.instances.names import read_names
from manyflow.instances.network import Source
from manyflow.instances.options import Options
from manyflow.instances.spellings import plain
from manyflow.instances.tables import frame
from manyflow.models.base import BaseProblem, Subject, check_subject, declared_problem, flow_program
from manyflow.models.engineering import Engineering
from manyflow.models.problem import checked_scale
from manyflow.option_types import typed_options
from manyflow.program.goals import opposite_links
from manyflow.program.outer_routing import pricing_of
from manyflow.program.program import FlowProgram

if TYPE_CHECKING:
    import pyomo.environ as pyo


Row = Mapping[str, Any]
"""A scenario's cells, by heading."""

LABELS = ("scenario", "name", "id", "label", "note", "description")
"""Headings that change nothing."""

_TEXTS = (*LABELS, "close", "demand")
_ON_LINK = re.compile(r"\s*([^\[\]]*?)\s*(?:\[(.+)\])?\s*")


def read_scenarios(scenarios: object, baseline: Baseline) -> pd.DataFrame:
    """With each heading in its usual spelling. One that the subject does not have is an error."""
    if isinstance(scenarios, str | os.PathLike):
        table = _of_file(as_path(scenarios))
    else:
        table = frame(scenarios, Source("scenarios"), ())
        table = table.reset_index(drop=not any(table.index.names))
    if table.empty:
        raise InputError("the table of scenarios has no rows")
    return frame(
        table.rename(columns=lambda name: baseline.heading(str(name))), Source("scenarios"), ()
    )


def _of_file(path: Path) -> pd.DataFrame:
    def has_header(sheet: Sheet) -> bool:
        """A cell may list links between semicolons, but a heading has no arrow outside brackets."""
        header = sheet.rows[sheet.widest()] if sheet.rows else []
        if any("->" in re.sub(r"\[.*", "", cell) and "]" not in cell for cell in header):
            return False
        return sheet.separator != " " and len(header) > 1 and not any(map(is_number, header))

    file = TextFile(path, Options())
    if workbook.is_workbook(file):
        sheets = workbook.sheets_in(file)
    else:
        is_split = any(map(has_header, Sheet.glimpses(file)))
        sheets = [Sheet.of(file, has_header) if is_split else Sheet.split(file, "\t")]
    sheet = next(
        (s for s in sheets if plain(s.title) == "scenarios"), sheets[0] if sheets else None
    )
    if sheet is None or not sheet.rows:
        raise InputError(f"{path}: the table is empty")
    top = sheet.widest()
    table = Table.below(sheet, top, {"first": 0}, ())
    cells = [(name, table.cells(place)) for place, name in enumerate(table.header) if name]
    if len(dict(cells)) < len(cells):
        raise InputError(f"{sheet.source.locate(top)}: a heading appears twice")
    columns: dict[str, Any] = dict(cells)
    columns |= sheet.numbers({n: c for n, c in cells if plain(n) not in _TEXTS}, table.source)
    for name in filter(lambda name: plain(name) == "demand", columns):
        columns[name] = [cell and str(path.parent / cell) for cell in columns[name]]
    return pd.DataFrame(columns)


def changes_in(row: Row) -> Row:
    """The cells that ask for something. An empty one leaves the subject as it is."""

    def is_empty(value: object) -> bool:
        return pd.api.types.is_scalar(value) and (pd.isna(value) or value == "")

    return {name: v for name, v in row.items() if name not in LABELS and not is_empty(v)}


@dataclass(frozen=True)
class ProblemBaseline:
    """A problem, which each scenario varies."""

    problem: BaseProblem

    def heading(self, text: str) -> str:
        columns = list(self.problem.link_columns)
        keywords = ["demand_scale", "close", *self.problem.keywords]
        others = ", ".join(columns) + " (each also with _scale or [LINK])"
        return _spelled(
            text, keywords, [c + end for c in columns for end in ("", "_scale")], others
        )

    def changed(self, changes: Row) -> BaseProblem:
        problem = self.problem
        for name in sorted(changes, key=lambda name: "[" in name):  # Single links come last.
            column, _, link = name.removesuffix("]").partition("[")
            if name not in ("demand_scale", "close"):
                value = dict.fromkeys(_links(link), changes[name]) if link else changes[name]
                keyword: Row = {column: value}
                problem = vary(problem, **keyword)
        closed = _links(changes.get("close", []))
        return vary(problem, demand_scale=changes.get("demand_scale", 1), close=closed)

    def identity(self) -> object:
        return self.problem.identity()

    def hides(self, changes: Row) -> bool:
        return False


@dataclass(frozen=True)
class ModelBaseline:
    """A Pyomo model, of which each scenario edits a clone."""

    model: pyo.ConcreteModel

    def heading(self, text: str) -> str:
        model, keywords = self.model, []
        if _parameter(model, text) is not None:
            return text
        if declared_problem(model) is not None:
            if model.find_component("parameters.demand") is not None:
                keywords.append("demand_scale")
            if "flow" in model.component_map() and model.flow.ctype.__name__ == "Var":
                keywords.append("close")
        return _spelled(text, keywords, [], "mutable parameters")

    def changed(self, changes: Row) -> pyo.ConcreteModel:
        model, problem = self.model.clone(), declared_problem(self.model)
        for name, value in changes.items():
            if (parameter := _parameter(model, name)) is not None:
                parameter.set_value(value)
            elif name == "close":
                assert problem is not None
                problem.close_in(model, problem.closed_with(problem.network.any_of(_links(value))))
            else:
                for amount in model.parameters.demand.values():
                    amount.set_value(amount.value * checked_scale(value))
        return model

    def identity(self) -> object:
        """The names of the files in released sweeps depend on this very layout."""
        problem = declared_problem(self.model)
        problem = problem and problem.present(self.model)
        unlisted = problem and problem.without_listed_paths()
        beside = unlisted and unlisted.identity_beside_model()
        program = flow_program(self.model, shortcuts=beside is not None and unlisted is problem)
        matrices, commodities = program.outer.program, program.commodities
        rows, last = (
            np.setdiff1d(range(matrices.row_count), self._unlimited(program)),
            np.zeros(0, int),
        )
        if commodities is not None and commodities.any_recognised and commodities.size > 20_000:
            last = program.outer.link_rows[program.outer.link_rows >= 0]
        if len(last) or len(rows) < matrices.row_count:
            matrices = matrices.only_rows(np.r_[np.setdiff1d(rows, last), last])
        if commodities is None or not commodities.any_recognised:
            return matrices, None, beside
        return matrices, commodities.pairs.allowed or pricing_of(program).bars, beside

    def _unlimited(self, program: FlowProgram) -> Ints:
        """The rows of traffic engineering's infinite capacities."""
        from manyflow.program.declared_parts import declared_part

        rows, problem = declared_part(self.model, "capacity"), declared_problem(self.model)
        if not isinstance(problem, Engineering) or rows is None:
            return np.zeros(0, int)
        unlimited = np.isinf(problem.capacity)
        return program.outer.compiled.rows_of(row for a, row in rows.items() if unlimited[a])

    def hides(self, changes: Row) -> bool:
        """Whether a row sets a Param of the user's own whose present value leaves no trace."""
        from manyflow.program.declaration import Declaration

        declaration = Declaration.of(self.model)
        declared = set(map(id, declaration.parts if declaration else ()))
        members = (_parameter(self.model, name) for name in changes)
        own = [p for p in members if p is not None and id(p.parent_component()) not in declared]
        return any(member(exception=False) in (0, 1, -math.inf, math.inf) for member in own)


Baseline = ProblemBaseline | ModelBaseline


def baseline_of(subject: Subject) -> Baseline:
    if isinstance(subject, BaseProblem):
        return ProblemBaseline(subject)
    check_subject(subject)
    return ModelBaseline(subject)


def _spelled(text: str, keywords: list[str], columns: list[str], others: str) -> str:
    name, link = parts.groups() if (parts := _ON_LINK.fullmatch(text)) else (text, None)
    known = columns if link else [*columns, *keywords, *LABELS]
    spelled = {plain(heading): heading for heading in known}
    if plain(name) not in spelled:
        choices = ", ".join(["scenario", *keywords, others])
        raise InputError(f"scenarios: unknown heading {text!r}; choose from {choices}")
    return spelled[plain(name)] + (f"[{link.strip()}]" if link else "")


def _parameter(model: pyo.ConcreteModel, name: str) -> pyo.Param | None:
    try:
        found = model.find_component(name)
    except Exception:  # Pyomo's parser of names raises errors of several kinds.
        return None
    mutable = found is not None and getattr(found.parent_component(), "mutable", False)
    return found if mutable and not found.is_indexed() else None


def _links(cell: object) -> Any:
    """`3 7` is two positions, and `Oslo->Bergen; 4->5` two pairs of nodes."""
    if isinstance(cell, float) and cell.is_integer():
        return int(cell)
    if not isinstance(cell, str):
        return cell
    if "->" not in cell:
        return read_names(re.findall(r"[^\s,;]+", cell)).tolist()
    pairs = [
        [end.strip() for end in link.split("->")] for link in re.split("[;,]", cell) if link.strip()
    ]
    return [tuple(read_names(ends).tolist()) for ends in pairs]


@typed_options
def link_failures(subject: Subject, both_ways: bool | None = None) -> pd.DataFrame:
    """The scenarios in which one link fails at a time.

    Parameters
    ----------
    subject : problem or formulated model
        Whose links fail.
    both_ways : bool, optional
        Whether a link fails together with the opposite one. That is the default where the two share
        their capacity.

    Returns
    -------
    DataFrame
        A table for `sweep`: the intact network, and then each link closed.
    """
    if (problem := declared_problem(subject)) is None:
        raise InputError("link failures need a problem, or a model from formulate")
    network, links = problem.network, np.arange(problem.network.link_count)
    both_ways = problem.shares_capacity if both_ways is None else both_ways
    opposite = opposite_links(network) if both_ways else links
    rows = [{"scenario": "intact", "close": ""}]
    for link in network.usable[opposite[network.usable] >= network.usable]:
        name = network.label(network.tail[link], network.head[link])
        if opposite[link] == link:
            rows.append({"scenario": name, "close": f"{link}"})
        else:
            rows.append(
                {"scenario": name.replace("->", "<->"), "close": f"{link} {opposite[link]}"}
            )
    return pd.DataFrame(rows)
