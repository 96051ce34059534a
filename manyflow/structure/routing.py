"""Recognises a whole model as routing with separable link costs and linear rows on link flows."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from manyflow.algebra.expression import ZERO, Expr, substitute
from manyflow.arrays import Floats, Ints
from manyflow.costs.delays import Columns, Cost
from manyflow.costs.link_costs import CostGroup, LinkCosts
from manyflow.errors import UnsupportedError
from manyflow.models.problem import Problem
from manyflow.solvers.convexity import nonconvex_rows
from manyflow.solvers.nonlinear import OBJECTIVE
from manyflow.solvers.program import Program
from manyflow.structure.reading import Reading
from manyflow.structure.solution import Solution
from manyflow.structure.task import SideRows, Task


@dataclass(frozen=True, eq=False)
class _Compiled(Cost):
    """A link's part of a compiled objective: a weighted sum of shapes in its flow."""

    shapes: tuple[tuple[Expr, int], ...]
    """Each shape, and how many constants it has."""

    name = "compiled"

    def bind(self, columns: Columns) -> dict[str, Floats]:
        raise TypeError("a compiled cost is bound when it is read")

    def delay(self, x: Expr, p: Mapping[str, Expr]) -> Expr:
        return self.total(x, p) / x

    def total(self, x: Expr, p: Mapping[str, Expr]) -> Expr:
        total, numbers = ZERO, iter(p.values())
        for shape, constants in self.shapes:
            weight = next(numbers)
            total += weight * substitute(
                shape, {"a0": x} | {f"p{i}": next(numbers) for i in range(constants)}
            )
        return total

    def limit(self, p: Mapping[str, Any]) -> Any:
        return p["limit"]

    def pole(self, p: Mapping[str, Floats]) -> Any:
        return p["pole"]


@dataclass(frozen=True, eq=False)
class Routing:
    """A reading as a task for the fast engine, and the way back for its solution."""

    reading: Reading
    task: Task
    origins: sparse.csr_array
    """Side rows by compiled rows: how much each bound moves with the other."""

    @classmethod
    def of(cls, reading: Reading) -> Routing:
        """Raises `UnsupportedError` with the first thing that stands in the way."""
        compiled, routed, problem = reading.compiled, reading.routed, reading.problem
        program = compiled.program
        if problem is None:
            raise UnsupportedError("the model does not come from mf.formulate")
        if routed is None or reading.refused:
            raise UnsupportedError(next(iter(reading.refused.values())))
        columns, present = reading.flow_columns, reading.flow_columns >= 0
        if len(others := np.setdiff1d(np.arange(len(program.cost)), columns)):
            raise UnsupportedError(f"{compiled.name_columns(others)} is not a link flow")
        if program.integer.any():
            raise UnsupportedError(
                f"{compiled.name_columns(np.flatnonzero(program.integer))} is an integer"
            )
        if len(rows := np.setdiff1d(program.nonlinear.row, OBJECTIVE)):
            raise UnsupportedError(f"{compiled.name_rows(rows)} is not linear")
        terms = program.nonlinear.incidence
        for term in np.flatnonzero(np.diff(terms.indptr) > 1)[:1]:
            names = compiled.name_columns(terms[[term]].indices)
            raise UnsupportedError(f"{compiled.objective.name} has a term that joins {names}")
        # The engine starts from empty links and breaks rows on its way, so none narrows the range.
        unconstrained = replace(program.only_rows(np.zeros(0, int)), lower=0 * program.cost)
        if len(nonconvex_rows(unconstrained)):
            raise UnsupportedError(f"{compiled.objective.name} is not convex in the link flows")

        costs = link_costs(program, columns)
        for link in np.flatnonzero(~np.isfinite(costs.value(np.zeros(len(columns)))))[:1]:
            raise UnsupportedError(
                f"{compiled.objective.name} is undefined where flow[{link}] is 0"
            )
        entries = (np.ones(present.sum()), (columns[present], np.flatnonzero(present)))
        on_links = program.matrix @ sparse.csr_array(
            entries, shape=(len(program.cost), len(columns))
        )
        side, origins = _side_rows(reading, on_links)
        task = Task(
            Problem(problem.network, routed.demand, costs), side, routed.bars, program.offset
        )
        return cls(reading, task, origins)

    def load(self, solution: Solution) -> Solution:
        if solution.flow is None:
            return solution
        reading, columns = self.reading, self.reading.flow_columns
        values = np.zeros(len(reading.compiled.variables))
        values[columns[columns >= 0]] = solution.flow[columns >= 0]
        duals = (
            -(solution.multipliers @ self.origins)
            if self.origins.shape[0]
            else np.zeros(self.origins.shape[1])
        )
        assert reading.routed is not None
        duals[reading.routed.link_rows] = solution.prices
        return reading.load(replace(solution, values=values, row_duals=duals))


def link_costs(program: Program, columns: Ints) -> LinkCosts:
    """The objective's terms in each of these columns alone. A column of -1 costs nothing."""
    nonlinear, terms = program.nonlinear, defaultdict(list)
    starts, first_column = nonlinear.combinations.indptr, nonlinear.combinations.indices
    for group in nonlinear.groups:
        argument = group.arguments[:, 0]
        alone = (group.row == OBJECTIVE) & (np.diff(starts)[argument] == 1) & (group.arity == 1)
        numbers = np.c_[group.weight, group.constants][alone].tolist()
        for column, row in zip(
            first_column[starts[argument[alone]]].tolist(), numbers, strict=True
        ):
            terms[column].append(((group.shape, len(row) - 1), row))
    alike = defaultdict(list)
    for link, column in enumerate(columns.tolist()):
        alike[tuple(shape for shape, _ in terms[column])].append(link)
    limit, groups = np.append(program.upper, np.inf)[columns], []
    for shapes, links in alike.items():
        table = np.array([[n for _, row in terms[columns[a]] for n in row] for a in links])
        parameters = {f"n{i}": column for i, column in enumerate(table.T)}
        parameters |= {"limit": limit[links], "pole": np.full(len(links), np.inf)}
        groups.append(CostGroup(_Compiled(shapes), np.array(links), parameters, "system"))
    costs = LinkCosts(groups, "system", np.append(program.cost, 0.0)[columns])
    singular = ~np.isfinite(costs.value(np.where(np.isfinite(limit), limit, 0)))
    for alike_links in groups:
        alike_links.parameters["pole"][:] = np.where(singular, limit, np.inf)[alike_links.links]
    return costs


def _side_rows(reading: Reading, on_links: sparse.csr_array) -> tuple[SideRows, sparse.csr_array]:
    """Every row other than `flow = load`, and every positive lower bound, as rows with one side."""
    compiled, program, columns = reading.compiled, reading.compiled.program, reading.flow_columns
    assert reading.routed is not None
    link_rows, present = reading.routed.link_rows, columns >= 0
    for link in np.flatnonzero(link_rows < 0)[:1]:
        raise UnsupportedError(f"total_flow[{link}] is missing or not active")
    level = program.row_lower[link_rows]
    changed = abs(on_links[link_rows] - sparse.diags_array(present.astype(float))).sum(axis=1) > 0
    changed |= present & (level != 0)
    for row in link_rows[changed][:1]:
        raise UnsupportedError(f"{compiled.name_rows([row])} has been changed")

    # A fixed flow leaves its link row as 0 - load = level.
    rows = np.setdiff1d(np.arange(program.row_count), link_rows)
    lower = np.where(present, np.append(program.lower, 0.0)[columns], -level)
    bounded = np.flatnonzero(~present | (lower > 0))
    matrix = sparse.vstack(
        [on_links[rows], sparse.eye_array(len(columns), format="csr")[bounded]], "csr"
    )
    low = np.r_[program.row_lower[rows], lower[bounded]]
    high = np.r_[program.row_upper[rows], np.where(present, np.inf, lower)[bounded]]
    names = [compiled.name_rows([row]) for row in rows] + [f"flow[{link}]" for link in bounded]
    capped, floored = np.flatnonzero(np.isfinite(high)), np.flatnonzero(np.isfinite(low))
    source, sign = np.r_[capped, floored], np.repeat([1.0, -1.0], [len(capped), len(floored)])
    largest = abs(matrix).max(axis=1).toarray()[source] if len(source) else sign
    factor = sign / np.where(largest > 0, largest, 1)
    pick = sparse.csr_array(
        (factor, (np.arange(len(source)), source)), shape=(len(source), len(low))
    )
    side = SideRows(
        pick @ matrix, factor * np.r_[high[capped], low[floored]], [names[i] for i in source]
    )
    return side, pick[:, : len(rows)] @ sparse.eye_array(program.row_count, format="csr")[rows]
