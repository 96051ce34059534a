"""The domains of logarithms and roots as bounds, which an interior-point method never crosses."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from manyflow.arrays import Floats
from manyflow.solvers.nonlinear import Nonlinear
from manyflow.solvers.program import Program


def domain_bounds(program: Program) -> tuple[Floats, Floats]:
    """The bounds, tightened by the logarithms and roots of single columns."""
    bounded, count = within_domains(program)[0], len(program.cost)
    return bounded.lower[:count], bounded.upper[:count]


def within_domains(program: Program) -> tuple[Program, sparse.csr_array]:
    """The program, or an equivalent one whose bounds keep affine arguments in their domains.

    An argument in one column tightens that column's bounds. One in several gets a new column, tied
    to them by a new row. The matrix that follows gives the new columns from the old.
    """
    nonlinear, count = program.nonlinear, len(program.cost)
    low, high = nonlinear.ranges(program.lower, program.upper)
    least, most = _domains(program, low, high)
    cut, widths = (least > low) | (most < high), np.diff(nonlinear.combinations.indptr)
    wide = np.flatnonzero(cut & (widths > 1))
    definitions = nonlinear.combinations[wide]
    if len(single := np.flatnonzero(cut & (widths == 1))):
        entries = nonlinear.combinations[single]
        ends = np.sort([least[single], most[single]] / entries.data, axis=0)
        lower, upper = program.lower.copy(), program.upper.copy()
        np.maximum.at(lower, entries.indices, ends[0])
        np.minimum.at(upper, entries.indices, ends[1])
        program = replace(program, lower=lower, upper=upper)
    if not len(wide):
        return program, definitions
    zero, nowhere = np.zeros(len(wide)), sparse.csr_array((program.row_count, len(wide)))
    program = program.with_columns(zero, least[wide], most[wide], nowhere)
    own = sparse.eye_array(len(wide), count + len(wide), k=count, format="csr")
    ties = sparse.hstack([definitions, -sparse.eye_array(len(wide))], format="csr")
    # Squares keep their combinations, since they may be convex only together.
    renamed = np.arange(len(low))
    renamed[wide] = len(low) + np.arange(len(wide))
    groups = [
        group if group.is_quadratic else replace(group, arguments=renamed[group.arguments])
        for group in nonlinear.groups
    ]
    combinations = sparse.vstack([program.nonlinear.combinations, own], format="csr")
    program = replace(program, nonlinear=Nonlinear(combinations, groups))
    return program.with_rows(ties, zero, zero), definitions


@np.errstate(all="ignore")
def _domains(program: Program, low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """The part of each combination's range in which all of its terms are defined."""
    least, most = low.copy(), high.copy()
    for group in program.nonlinear.groups:
        if not group.is_quadratic:
            ranges = group.box(low, high).domain(group.shape).values()
            for argument, (lower, upper) in zip(group.arguments.T, ranges, strict=True):
                np.maximum.at(least, argument, lower)
                np.minimum.at(most, argument, upper)
    return least, most
