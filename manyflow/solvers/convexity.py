"""Whether a program is proved convex, so that a local optimum and its bound can be trusted.

Each term is tried alone, by composition rules. Where that fails, the terms of a row that share
their one argument are added up and left to interval arithmetic, and the quadratic terms are added
up and judged by their eigenvalues. A row with a term that none of these covers is not proved.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from manyflow.algebra.box import Box
from manyflow.algebra.curvature import proved_by_rules, with_extremes
from manyflow.algebra.expression import Expr, balanced, substitute, symbol
from manyflow.algebra.one_variable import proved_by_intervals
from manyflow.algebra.quadratics import Entries, indefinite_forms
from manyflow.arrays import Bools, Floats, Ints
from manyflow.solvers.nonlinear import OBJECTIVE, Nonlinear, Terms
from manyflow.solvers.parallel_rows import parallel_rows
from manyflow.solvers.program import Program


def nonconvex_rows(program: Program) -> Ints:
    """The rows, the objective included, not proved convex on the side where they are bounded."""
    if not program.nonlinear or program.assumed_convex:
        return np.zeros(0, dtype=int)
    nonlinear, sides = program.nonlinear, bounded_sides(program)
    rows = np.unique(nonlinear.row)
    low, high = _argument_ranges(program)
    groups = [replace(g, weight=g.weight * sides[g.row]) for g in nonlinear.groups]
    groups = [group.take(np.nan_to_num(group.weight) != 0) for group in groups]
    groups = [group for group in groups if len(group.row)]
    doubted = [~proved_by_rules(g.shape, g.box(low, high), g.weight) for g in groups]
    unproved = _rows_of(groups, doubted)
    # A square may lend its curvature to the other terms in its argument, or to the other squares.
    for lend_squares in (True, False):
        if len(unproved):
            own = [np.isin(group.row, unproved) for group in groups]
            groups = [group.take(which) for group, which in zip(groups, own, strict=True)]
            doubted = [doubt[which] for doubt, which in zip(doubted, own, strict=True)]
            terms = Nonlinear(nonlinear.combinations, groups)
            unproved = _unproved_together(terms, doubted, low, high, lend_squares)
            if not any(group.is_quadratic and len(group.row) for group in groups):
                break
    return np.union1d(rows[np.isnan(sides[rows])], unproved)


def _argument_ranges(program: Program) -> tuple[Floats, Floats]:
    """What the bounds allow each argument, or a linear row on the same sum, if that is less."""
    nonlinear, (lower, upper) = program.nonlinear, program.implied_bounds
    low, high = nonlinear.ranges(lower, np.maximum(lower, upper))
    sums = np.flatnonzero(np.diff(nonlinear.combinations.indptr) > 1)
    if len(sums):
        linear = np.setdiff1d(np.arange(program.row_count), nonlinear.row)
        rows, numbers, multiple = parallel_rows(
            program.matrix[linear], nonlinear.combinations[sums]
        )
        sides = np.array([program.row_lower, program.row_upper])[:, linear[rows]]
        least, most = np.sort(sides / multiple, axis=0)
        np.maximum.at(low, sums[numbers], least)
        np.minimum.at(high, sums[numbers], most)
    return low, np.maximum(low, high)


def bounded_sides(program: Program) -> Floats:
    """For each row and then the objective: 1 if it is bounded above, -1 if below, NaN if both."""
    capped = np.append(np.isfinite(program.row_upper), True)
    floored = np.append(np.isfinite(program.row_lower), False)
    return np.where(capped & floored, np.nan, capped.astype(float) - floored)


def _rows_of(groups: Sequence[Terms], chosen: Sequence[Bools]) -> Ints:
    rows = [group.row[which] for group, which in zip(groups, chosen, strict=True)]
    return np.unique(np.concatenate([np.zeros(0, dtype=int), *rows]))


def _unproved_together(
    terms: Nonlinear, doubted: Sequence[Bools], low: Floats, high: Floats, lend_squares: bool
) -> Ints:
    """The rows in which the doubted terms are not made up for by others."""
    groups = terms.groups
    covered = _convex_sums(groups, doubted, low, high, lend_squares)
    left = [doubt & ~done for doubt, done in zip(doubted, covered, strict=True)]
    lost = _rows_of(
        groups, [rest & (not g.is_quadratic) for g, rest in zip(groups, left, strict=True)]
    )
    asked = np.setdiff1d(_rows_of(groups, left), lost)
    squares, doubtful = [], [np.zeros(0, dtype=bool)]
    for group, doubt, done in zip(groups, doubted, covered, strict=True):
        if (which := np.isin(group.row, asked) & ~done).any() and group.is_quadratic:
            squares.append(group.take(which))
            doubtful.append(np.tile(doubt[which], len(group.curved_pairs)))
    if not squares:
        return lost
    quadratic = Nonlinear(terms.combinations, squares)
    second, value = quadratic.second, quadratic.curvatures(np.zeros(terms.combinations.shape[1]))
    doubts = np.concatenate(doubtful)[second.source]
    entries = Entries(second.row - OBJECTIVE, second.column, second.other_column, value, doubts)
    return np.union1d(lost, indefinite_forms(entries) + OBJECTIVE)


def _convex_sums(
    groups: Sequence[Terms], doubted: Sequence[Bools], low: Floats, high: Floats, lend_squares: bool
) -> list[Bools]:
    """For each term, whether it is part of a sum in one argument that intervals prove convex."""
    sums: dict[tuple[int, int], list[tuple[int, int]]] = defaultdict(list)
    for number, group in enumerate(groups):
        if group.arity == 1 and (lend_squares or not group.is_quadratic):
            keys = zip(group.row.tolist(), group.arguments[:, 0].tolist(), strict=True)
            for term, key in enumerate(keys):
                sums[key].append((number, term))
    alike = defaultdict(list)
    for members in sums.values():
        if any(doubted[number][term] for number, term in members):
            numbers, positions = zip(*members, strict=True)
            alike[numbers].append(positions)
    covered = [np.zeros(len(group.row), dtype=bool) for group in groups]
    for numbers, table in alike.items():
        if all(groups[number].is_quadratic for number in numbers):
            continue
        columns = list(zip(numbers, np.array(table).T, strict=True))
        parts = [groups[number].take(terms) for number, terms in columns]
        proved = proved_by_intervals(*_added_up(parts, low, high))
        for number, terms in columns:
            covered[number][terms[proved]] = True
    return covered


def _added_up(parts: Sequence[Terms], low: Floats, high: Floats) -> tuple[Expr, Box]:
    """One expression for the sum of the parts' first terms, of their second terms, and so on."""
    summands = []
    constants: dict[str, Floats] = {}
    for number, part in enumerate(parts):
        own = {"weight": part.weight, **part.named_constants}
        names = {name: symbol(f"{name}_{number}") for name in own}
        constants |= {names[name].value: values for name, values in own.items()}
        summands.append(names["weight"] * substitute(with_extremes(part.shape), names))
    return balanced("add", summands), Box(parts[0].box(low, high).ranges, constants)
