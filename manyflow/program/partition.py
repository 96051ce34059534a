"""The parts of a program: those that the user names, and the independent blocks that they leave."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from manyflow.arrays import Bools, Ints, runs
from manyflow.errors import InputError
from manyflow.program.outer import Outer
from manyflow.solvers.convexity import nonconvex_rows
from manyflow.solvers.nonlinear import OBJECTIVE
from manyflow.solvers.program import Program

if TYPE_CHECKING:
    import pyomo.environ as pyo
    from pyomo.core.base.component import ComponentBase


OUTSIDE = -1


class ObjectiveParts(NamedTuple):
    """How many terms are of each kind. A separable one is a function of one combination."""

    linear: int
    separable: int
    other: int

    @classmethod
    def of(cls, program: Program) -> ObjectiveParts:
        arity = program.nonlinear.arity[program.nonlinear.row == OBJECTIVE]
        return cls(
            int(np.count_nonzero(program.cost)), int((arity == 1).sum()), int((arity > 1).sum())
        )


@dataclass(frozen=True, eq=False)
class Blocks:
    """The block of each column, row and nonlinear term, or OUTSIDE.

    Outside are the complicating columns, the coupling rows, and what involves complicating
    columns alone and is either a linear row or a separable term of the objective.
    """

    program: Program
    of_column: Ints
    of_row: Ints
    of_term: Ints

    @classmethod
    def find(
        cls,
        program: Program,
        complicating: Bools | None = None,
        coupling: Bools | None = None,
        together: Bools | None = None,
    ) -> Blocks:
        """Objective terms that share one of the columns `together` stay in one block."""
        nonlinear, rows, columns = program.nonlinear, program.row_count, len(program.cost)
        inner = np.ones(columns, bool) if complicating is None else ~complicating
        kept = np.ones(rows, bool) if coupling is None else ~coupling
        joins = inner if together is None else inner | together
        in_row = nonlinear.row != OBJECTIVE
        live = ~in_row | np.append(kept, True)[nonlinear.row]

        # A graph whose nodes are the columns, then the rows, then the terms.
        entries, terms = program.matrix.tocoo(), nonlinear.incidence.tocoo()
        by_row = inner[entries.col] & kept[entries.row]
        by_term = np.where(in_row[terms.row], inner[terms.col], joins[terms.col]) & live[terms.row]
        owned = np.flatnonzero(in_row & live)
        edges = np.c_[
            [columns + entries.row[by_row], entries.col[by_row]],
            [columns + rows + terms.row[by_term], terms.col[by_term]],
            [columns + rows + owned, columns + nonlinear.row[owned]],
        ]
        size = columns + rows + len(in_row)
        graph = sparse.coo_array((np.ones(edges.shape[1]), tuple(edges)), shape=(size, size))
        label = connected_components(graph, directed=False)[1]

        founders = np.r_[inner, np.zeros(rows, bool), live & (in_row | (nonlinear.arity > 1))]
        numbers, found = np.full(size, OUTSIDE), np.unique(label[founders])
        numbers[found] = np.arange(len(found))
        of_column, of_row, of_term = np.split(numbers[label], [columns, columns + rows])
        return cls(program, np.where(inner, of_column, OUTSIDE), of_row, of_term)

    @property
    def count(self) -> int:
        return int(np.max(np.r_[self.of_column, self.of_term, OUTSIDE])) + 1

    def members(self) -> list[tuple[Ints, Ints, Ints]]:
        """Each block's columns, rows and terms."""
        groups = (runs(own, self.count) for own in (self.of_column, self.of_row, self.of_term))
        return list(zip(*groups, strict=True))

    def nonconvex(self) -> tuple[Ints, Bools]:
        """The nonconvex rows, and the terms in each nonconvex part of the objective.

        The parts are those of the blocks, and the separable terms outside. Convexity is in all
        columns together, the complicating ones included.
        """
        program, parts = self.program, self.count + 1
        empty = sparse.csr_array((parts, len(program.cost)))
        extended = program.with_rows(empty, np.full(parts, -np.inf), np.zeros(parts))
        row = program.nonlinear.row
        row = np.where(row == OBJECTIVE, program.row_count + 1 + self.of_term, row)
        bad = nonconvex_rows(replace(extended, nonlinear=program.nonlinear.moved(row)))
        return bad[bad < program.row_count], np.isin(row, bad[bad >= program.row_count])


def _components(given: Any, model: pyo.Block, option: str) -> Iterator[ComponentBase]:
    """From a component or its name, or any nesting of lists of them."""
    if isinstance(given, str):
        if (found := model.find_component(given)) is None:
            raise InputError(f"{option}: the model has no component {given!r}")
        yield found
    elif not hasattr(given, "ctype"):
        if not isinstance(given, Iterable):
            raise InputError(f"{option} takes components or their names, not {given!r}")
        for item in given:
            yield from _components(item, model, option)
    elif given.model() is not model.model():
        raise InputError(f"{option}: {given.name} belongs to another model")
    else:
        yield given


def _members(component: ComponentBase) -> Iterable[ComponentBase]:
    return component.values() if component.is_indexed() else [component]


def variables_in(given: object, model: pyo.Block, option: str) -> Iterator[ComponentBase]:
    """A block stands for all of its variables."""
    from pyomo.environ import Block, Var

    for component in _components(given, model, option):
        members = _members(component)
        if component.ctype is Var:
            yield from members
        elif component.ctype is Block:
            yield from (v for block in members for v in block.component_data_objects(Var))
        else:
            raise InputError(f"{option}: {component.name} is not a variable")


def rows_in(given: object, outer: Outer, option: str) -> Ints:
    """The rows of the active constraints."""
    from pyomo.environ import Constraint

    compiled, rows = outer.compiled, [np.zeros(0, int)]
    for component in _components(given, compiled.block, option):
        if component.ctype is not Constraint:
            raise InputError(f"{option}: {component.name} is not a constraint")
        rows.append(compiled.rows_of(_members(component)))
    found = np.concatenate(rows)
    return found[found >= 0]


def coupling_rows(outer: Outer) -> Ints:
    """The rows whose variables lie in several Pyomo blocks, and those on a network's link flows."""
    compiled, entries = outer.compiled, outer.compiled.program.matrix.tocoo()
    owner = np.array(
        [id(variable.parent_block()) for variable in compiled.variables], dtype=np.int64
    )
    first = np.zeros(entries.shape[0], np.int64)
    first[entries.row] = owner[entries.col]
    couples = owner[entries.col] != first[entries.row]
    if outer.has_links:
        couples |= np.isin(entries.col, outer.flow_columns)
    return np.unique(entries.row[couples])
