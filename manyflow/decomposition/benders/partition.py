"""A model divided into the master's part and independent subproblems."""

import time
from dataclasses import replace

import numpy as np

from manyflow.arrays import Bools, Floats, Ints
from manyflow.deadline import check_deadline
from manyflow.decomposition.benders.cuts import Answer
from manyflow.decomposition.benders.subproblem import Subproblem
from manyflow.decomposition.benders.tangents import Tangents
from manyflow.program.blocks import OUTSIDE, Blocks
from manyflow.program.obstacle import Cause, refusal
from manyflow.program.program import FlowProgram
from manyflow.program.selection import variables_in
from manyflow.search.tracker import Tracker
from manyflow.solvers.base import Request
from manyflow.solvers.compile import Compiled
from manyflow.solvers.nonlinear import OBJECTIVE

_WORTH_A_THREAD = 3e-3  # Seconds per subproblem. Below this, Python takes most of the time.


def complicating_columns(program: FlowProgram, given: object, analytic: bool = True) -> Bools:
    """The integer columns, with those of the given variables or else a choice that suits."""
    compiled, matrices = program.outer.compiled, program.outer.program
    chosen = matrices.integer.copy()
    if given is not None:
        columns = compiled.columns_of(variables_in(given, compiled.block, "complicating"))
        chosen[columns[columns >= 0]] = True
        return chosen
    nested = np.array([v.parent_block() is not compiled.block for v in compiled.variables], bool)
    if (
        program.terms.has_forcing_rows
    ):  # Under congestion the cuts are analytic, and need the flows.
        return chosen | bool(matrices.nonlinear and analytic)
    if program.commodities is None or program.commodities.supply is not None:
        return chosen if chosen.any() and not nested.any() else chosen | ~nested
    is_flow = np.isin(np.arange(len(chosen)), program.outer.flow_columns)
    nonlinear = matrices.nonlinear
    in_rows = nonlinear.row != OBJECTIVE
    curved = [nonlinear.incidence[in_rows], matrices.matrix[nonlinear.row[in_rows]]]
    in_curved_row = np.isin(np.arange(len(chosen)), np.concatenate([m.indices for m in curved]))
    return chosen | np.where(is_flow, analytic, nested | ~in_curved_row)


def convex_blocks(compiled: Compiled, complicating: Bools) -> Blocks:
    """The finest blocks that are convex. Raises a `Refusal` if there are none."""
    program = compiled.program
    blocks = Blocks.find(program, complicating)
    rows, terms = blocks.nonconvex()
    if terms.any():  # As in x * y + x ** 2 + y ** 2, the terms may be convex only together.
        together = program.nonlinear.incidence[terms].sum(axis=0) > 0
        blocks = Blocks.find(program, complicating, together=together)
        rows, terms = blocks.nonconvex()
    if len(rows) or terms.any():
        raise refusal(
            Cause.NONCONVEX,
            compiled.name_rows(rows if len(rows) else [OBJECTIVE]),
            "{} is not convex in all of its variables together, so cuts would not be valid",
        )
    return blocks


class Partition:
    """The analytic subproblems come first, then those that need a solver."""

    def __init__(self, compiled: Compiled, complicating: Bools, sizes: Floats) -> None:
        self._sizes = sizes
        lower, upper = compiled.program.implied_bounds  # No cut may be taken outside these.
        curved = compiled.program.nonlinear.incidence.sum(axis=0) > 0
        program = replace(
            compiled.program,
            lower=np.where(curved & (lower <= upper), lower, compiled.program.lower),
            upper=np.where(curved & (lower <= upper), upper, compiled.program.upper),
        )
        compiled = replace(compiled, program=program)
        blocks = convex_blocks(compiled, complicating)
        self.compiled, self.columns = compiled, np.flatnonzero(complicating)
        self.sizes = sizes[self.columns]
        """The usual size of each of the master's columns."""
        self.rows = np.flatnonzero(blocks.of_row == OUTSIDE)
        outside = np.flatnonzero(blocks.of_term == OUTSIDE)
        self.program = program.only_terms(outside).only_rows(self.rows).only_columns(self.columns)
        """The master's columns and rows, with the objective terms that only they are in."""
        self.tangents = Tangents(self.program)
        members = blocks.members()
        self._own = [columns for columns, _, _ in members]
        self.subproblems = [self._subproblem(*block) for block in members]
        self._threaded = False

    def __len__(self) -> int:
        return len(self.tangents) + len(self.subproblems)

    def _subproblem(self, own: Ints, rows: Ints, terms: Ints) -> Subproblem:
        check_deadline("setting up the subproblems")
        compiled = self.compiled
        part = compiled.program.only_terms(terms).only_rows(rows)
        linked = np.setdiff1d(np.r_[part.matrix.indices, part.nonlinear.combinations.indices], own)
        part = part.only_columns(np.r_[own, linked])
        cost = np.r_[part.cost[: len(own)], np.zeros(len(linked))]
        part = replace(part, cost=cost, offset=0.0)
        name = compiled.name_columns(own) or compiled.name_rows(rows if len(rows) else [OBJECTIVE])
        positions = np.searchsorted(self.columns, linked)
        sizes = self._sizes[np.r_[own, linked]]
        return Subproblem(f"the subproblem of {name}", part, sizes, positions, len(self.columns))

    def answer(self, v: Floats, cost_unit: float, request: Request, tracker: Tracker) -> Answer:
        """Threads are for HiGHS alone: Ipopt's linear solver is not re-entrant."""
        linear = [subproblem for subproblem in self.subproblems if subproblem.is_linear]
        began = time.perf_counter()
        if self._threaded:
            solved = tracker.threaded(lambda s: s.answer(v, request, tracker), linear)
        else:
            solved = [s.answer(v, request, tracker) for s in linear]
        answers = dict(zip(linear, solved, strict=True))
        self._threaded |= time.perf_counter() - began > _WORTH_A_THREAD * len(linear)
        in_order = [answers.get(s) or s.answer(v, request, tracker) for s in self.subproblems]
        return Answer.join([self.tangents.answer(v, self.usual_slopes(cost_unit)), *in_order])

    def usual_slopes(self, cost_unit: float) -> Floats:
        """Of the analytic subproblems."""
        return cost_unit / (abs(self.tangents.combine) @ self.sizes)

    def values(self, v: Floats) -> Floats:
        """All of the model's columns, from the latest answer."""
        x = np.zeros(len(self.compiled.variables))
        x[self.columns] = v
        for own, subproblem in zip(self._own, self.subproblems, strict=True):
            x[own] = subproblem.x
        return x
