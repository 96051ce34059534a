"""Bounds for a big M: each holds at some optimal solution, if there is one.

They are the variables' own, tightened by the linear rows and by what all the disjuncts of a
disjunction have in common. This is feasibility-based bound tightening.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from pyomo.core.base import BlockData, VarData

from manyflow.arrays import Ints
from manyflow.solvers.compile import Compiled
from manyflow.solvers.program import Program
from manyflow.solvers.tightening import tightened

Limits = Mapping[int, tuple[float, float]]
"""The lower and upper bounds of some columns."""


@dataclass(frozen=True, eq=False)
class Bounds:
    compiled: Compiled
    """With the tightened bounds on its columns."""
    set_aside: Mapping[int, float]
    """Upper bounds of variables that have no column, by their ids."""
    otherwise: Mapping[int, Limits]
    """By the id of a disjunct, the bounds that hold when another one is chosen."""

    def of(self, variable: VarData, unless: BlockData | None = None) -> tuple[float, float]:
        """They need not hold when the disjunct `unless` is chosen."""
        if variable.fixed and variable.value is not None:
            return variable.value, variable.value
        (column,) = self.compiled.columns_of([variable])
        if column in self.otherwise.get(id(unless), ()):
            return self.otherwise[id(unless)][column]
        if column >= 0:
            program = self.compiled.program
            return float(program.lower[column]), float(program.upper[column])
        lower, upper = variable.bounds
        limit = self.set_aside.get(id(variable), np.inf)
        return -np.inf if lower is None else lower, limit if upper is None else min(upper, limit)


def tightened_by_disjunctions(
    program: Program, common: Ints, disjunctions: Iterable[Sequence[Ints]]
) -> Program:
    """The `common` rows hold, and so do those of at least one disjunct in each disjunction."""
    for disjuncts in disjunctions:
        columns = program.matrix[np.concatenate(disjuncts)].indices
        if np.isfinite(program.upper[columns] - program.lower[columns]).all():
            continue
        cases = [tightened(program, np.r_[common, rows]) for rows in disjuncts]
        lower = np.min([case.lower for case in cases], axis=0)
        upper = np.max([case.upper for case in cases], axis=0)
        program = replace(program, lower=lower, upper=upper)
    return program


def limits_otherwise(program: Program, disjuncts: Sequence[Ints]) -> list[Limits]:
    """For each of two or more disjuncts, given as rows, the bounds that all the others keep."""
    rows = np.concatenate(disjuncts)
    curved = program.nonlinear.incidence[np.isin(program.nonlinear.row, rows)]
    columns = np.union1d(program.matrix[rows].indices, curved.indices)
    lower, upper = np.zeros((2, len(disjuncts), len(columns)))
    for number, own in enumerate(disjuncts):
        case = tightened(program, own)
        lower[number], upper[number] = case.lower[columns], case.upper[columns]
    limits: list[Limits] = []
    for number in range(len(disjuncts)):
        least = np.delete(lower, number, axis=0).min(axis=0).tolist()
        most = np.delete(upper, number, axis=0).max(axis=0).tolist()
        limits.append(dict(zip(columns.tolist(), zip(least, most, strict=True), strict=True)))
    return limits
