"""The master as a Pyomo block, for the user to extend before the run and to read after it.

It is stated in the model's own variables, and always minimises. During the run, cuts and paths
go to the solver as arrays. They are written back to the block when someone asks for it.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.numeric_expr import LinearExpression

from manyflow.arrays import Floats, Ints, first_true
from manyflow.decomposition.benders.cuts import FEASIBILITY_CUT
from manyflow.decomposition.benders.master import Master
from manyflow.decomposition.benders.pricing import Pricing
from manyflow.errors import UnsupportedError
from manyflow.program.extension import add_references, apply_extension, extended
from manyflow.program.program import FlowProgram
from manyflow.solvers.compile import Compiled, compile_block
from manyflow.solvers.program import Program

_RESERVED = ("paths", "path_flow", "demand")


class MasterPart(Protocol):
    """The columns and rows of a compiled program that the master has."""

    @property
    def compiled(self) -> Compiled: ...

    @property
    def columns(self) -> Ints: ...

    @property
    def rows(self) -> Ints: ...


class BendersBlock:
    def __init__(self, partition: MasterPart, program: Program, estimates: int) -> None:
        """`program` is the partition's, with its estimates."""
        self._compiled = compiled = partition.compiled
        self._columns, self._plain = partition.columns, program
        self.block = block = pyo.ConcreteModel(name="master")
        block.theta = pyo.Var(range(estimates))
        self._variables = [compiled.variables[column] for column in partition.columns]
        self._variables += block.theta.values()
        names = [compiled.constraints[row].name for row in partition.rows]
        block.rows = pyo.Constraint(names)
        for row, name in enumerate(names):
            block.rows[name] = self._relation(program, row)
        self._constraints = list(block.rows.values())
        block.optimality_cuts, block.feasibility_cuts = pyo.ConstraintList(), pyo.ConstraintList()
        used = np.flatnonzero(program.cost)
        block.cost = pyo.Objective(expr=program.offset + self._sum(used, program.cost[used]))
        add_references(block, compiled.block, self._variables, _RESERVED)

    def extend(self, extension: Callable[[pyo.ConcreteModel], object]) -> tuple[Program, Ints]:
        """Let the user edit the block. Returns its program, and where each old row now is."""
        apply_extension(extension, self.block, self._compiled.block)
        edited = compile_block(self.block, self._variables)
        added = edited.variables[len(self._variables) :]
        if (position := first_true(self._compiled.columns_of(added) >= 0)) is not None:
            raise UnsupportedError(
                f"the master cannot use {added[position].name}: it is not complicating"
            )
        if edited.program.nonlinear or edited.sign < 0:
            fault = edited.name_rows(np.unique(edited.program.nonlinear.row)) or "its objective"
            raise UnsupportedError(f"the master must stay linear and minimise, unlike {fault}")
        rows = edited.rows_of(self._constraints)
        self._variables, self._constraints = list(edited.variables), list(edited.constraints)
        return edited.program, rows

    def audited(self, program: FlowProgram) -> FlowProgram:
        """The flow program with what was added. The estimates and new variables come last."""
        known, plain = self._compiled.variables, self._plain
        added = compile_block(self.block, [*known, *self._variables[len(self._columns) :]])
        cost, estimates = added.program.cost.copy(), len(plain.cost) - len(self._columns)
        cost[np.r_[self._columns, len(known) + np.arange(estimates)]] -= plain.cost
        change = replace(added.program, cost=cost, offset=added.program.offset - plain.offset)
        return extended(program, replace(added, program=change))

    def write_back(
        self, master: Master, pricing: Pricing | None, best: Floats | None
    ) -> pyo.ConcreteModel:
        """Add the paths and cuts that the master ended with, and the values of the best point."""
        block, program = self.block, master.program
        self._variables += [None] * (len(program.cost) - len(self._variables))
        if pricing is not None:
            block.paths = pricing.routes()
            block.path_flow = pyo.Var(range(len(block.paths)), within=pyo.NonNegativeReals)
            for column, variable in zip(pricing.columns, block.path_flow.values(), strict=True):
                self._variables[column] = variable
            for row, constraint in enumerate(self._constraints):
                constraint.set_value(self._relation(program, row))
            block.demand = pyo.Constraint(range(len(pricing.pair_rows)))
            for pair, row in enumerate(pricing.pair_rows.tolist()):
                block.demand[pair] = self._relation(program, row)
        for row, owner in enumerate(master.cuts.owner, master.first_cut):
            columns, entries = self._entries(program, row)
            constant, inner = float(program.row_lower[row]), ~np.isin(columns, master.theta)
            cut = self._sum(columns[inner], -entries[inner])
            if owner == FEASIBILITY_CUT:
                block.feasibility_cuts.add((None, cut, -constant))
            else:
                block.optimality_cuts.add(block.theta[int(owner)] >= constant + cut)
        for variable, value in zip(
            self._variables, [] if best is None else master.widened(best), strict=False
        ):
            if variable is not None and variable.model() is block:
                variable.set_value(float(value), skip_validation=True)
        return block

    def _relation(self, program: Program, row: int) -> tuple:
        body = self._sum(*self._entries(program, row))
        lower, upper = float(program.row_lower[row]), float(program.row_upper[row])
        return (body, lower) if lower == upper else (lower, body, upper)

    @staticmethod
    def _entries(program: Program, row: int) -> tuple[Ints, Floats]:
        span = slice(*program.matrix.indptr[row : row + 2])
        return program.matrix.indices[span], program.matrix.data[span]

    def _sum(self, columns: Sequence[int] | Ints, entries: Floats) -> LinearExpression:
        """An empty sum stays an expression, so that Pyomo accepts a row that has only that."""
        terms = zip(entries.tolist(), (self._variables[column] for column in columns), strict=True)
        return LinearExpression(
            [0, *(entry * variable for entry, variable in terms if variable is not None)]
        )
