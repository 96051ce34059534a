"""An equivalent smooth program, with a column for each kink: the epigraph form.

A convex term that rises with max(u, v) is the same term in a new column t, with rows u <= t and
v <= t. So are abs, min and norms treated, from the outside in. A kink in any other position stays.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np
from scipy import sparse

from manyflow.algebra.box import Box
from manyflow.algebra.curvature import proved_by_rules, proved_convex
from manyflow.algebra.expression import ONE, Expr, fold, nodes_of, substitute, symbol
from manyflow.arrays import Bools, Floats, Ints
from manyflow.deadline import check_deadline
from manyflow.solvers.convexity import bounded_sides, nonconvex_rows
from manyflow.solvers.domains import within_domains
from manyflow.solvers.kinks import APEX, Kink, outermost_kinks
from manyflow.solvers.nonlinear import OBJECTIVE, Nonlinear, Terms
from manyflow.solvers.program import Program


@dataclass(frozen=True, eq=False)
class Lifting:
    """The original columns and rows come first in `program`, with the same solutions and duals."""

    program: Program
    kinks: Sequence[Nonlinear]
    """In row i, the value of the i-th column that stands for a kink. Each may use those before."""
    sums: sparse.csr_array
    """The columns after those, each a combination of the earlier ones."""
    norms: Ints
    """For each lifted norm, its column and its row. That row has no gradient where both are 0."""

    def extend(self, x: Floats) -> Floats:
        """A point of the original with its new columns. Where a NaN is involved they are NaN."""
        count = self.sums.shape[1] - len(x)
        x = np.r_[x, np.zeros(count)]
        for kinks in self.kinks:
            x[-count:] += kinks.values(x, count)[:-1]
        return np.r_[x, self.sums @ x]


@np.errstate(all="ignore")
def lifted(program: Program) -> Lifting:
    """Its `program` is the given one itself if there is nothing to lift.

    The new columns' bounds follow from the old ones', so lift again after widening those.
    """
    columns = len(program.cost)
    if not program.nonlinear:
        return Lifting(program, (), sparse.csr_array((0, columns)), np.zeros((0, 2), dtype=int))
    sides = np.nan_to_num(bounded_sides(program))
    epigraphs = _Epigraphs(program, sides)
    smooth, kinks = epigraphs.build()
    if kinks:
        # A kink may be what makes up for another term, as in 2 * abs(x) - abs(x).
        broken = nonconvex_rows(replace(smooth, assumed_convex=False))
        broken = broken[broken < program.row_count]
        if len(broken) and len(broken := np.setdiff1d(broken, nonconvex_rows(program))):
            sides[broken] = 0
            epigraphs = _Epigraphs(program, sides)
            smooth, kinks = epigraphs.build()
    smooth, sums = within_domains(smooth)
    return Lifting(smooth, kinks, sums, np.concatenate(epigraphs.norms))


class _Epigraphs:
    """Gathers the new columns, rows and terms. Each new column is also a new combination."""

    def __init__(self, program: Program, sides: Floats) -> None:
        self._program, self._sides = program, sides
        self._low, self._high = program.nonlinear.ranges(program.lower, program.upper)
        self._first_new, self._rows = len(self._low), program.row_count
        self._waiting = list(program.nonlinear.groups)
        self.norms = [np.zeros((0, 2), dtype=int)]
        self._kept: list[Terms] = []
        self._kinks: list[Terms] = []
        self._linear: list[tuple[Ints, Ints, Floats]] = []
        self._constants: list[tuple[Ints, Floats]] = []

    def build(self) -> tuple[Program, list[Nonlinear]]:
        levels = []
        while self._waiting:
            check_deadline("lifting kinks")
            groups, self._waiting = _merged(self._waiting), []
            for group in groups:
                self._lift(group)
            if self._kinks:
                levels.append(_merged(self._kinks))
                self._kinks = []
        if not levels:
            return self._program, []
        blocks = [
            self._program.nonlinear.combinations,
            sparse.eye_array(len(self._low) - self._first_new),
        ]
        combinations = sparse.csr_array(sparse.block_diag(blocks))
        return self._assemble(combinations), [Nonlinear(combinations, level) for level in levels]

    def _lift(self, terms: Terms) -> None:
        old = terms.row < self._program.row_count
        side = np.where(old, self._sides[np.where(old, terms.row, OBJECTIVE)], 1.0)
        direction, box = np.sign(terms.weight) * side, terms.box(self._low, self._high)
        found = list(outermost_kinks(terms.shape, box, direction))
        kinks = list({kink.node: kink for kink in found}.values())
        if not kinks:
            self._kept.append(terms)
            return
        columns = {kink.node: symbol(f"t{i}") for i, kink in enumerate(kinks)}
        ranges = {columns[kink.node].value: kink.bounds(box) for kink in kinks}
        wider = Box({**box.ranges, **ranges}, box.constants)
        rest = fold(terms.shape, lambda node, *args: _replaced(node, args, columns))
        rows = [kink.rows(columns[kink.node], wider) for kink in kinks]
        liftable: Bools = np.all([kink.liftable for kink in found], axis=0)
        liftable &= proved_by_rules(terms.shape, box, direction)
        liftable &= proved_by_rules(rest, wider, direction)
        for row in chain(*rows):
            if wider.affine(row) is None:
                liftable &= proved_convex(row, wider)
        if liftable.all():
            self._replace(terms, kinks, rest, rows, wider)
        elif liftable.any():
            self._lift(terms.take(liftable))
            self._lift(terms.take(~liftable))
        else:
            self._kept.append(terms)

    def _replace(
        self, terms: Terms, kinks: Sequence[Kink], rest: Expr, rows: list[list[Expr]], box: Box
    ) -> None:
        count, ones = len(terms.row), np.ones(len(terms.row))
        slots = {f"a{i}": argument for i, argument in enumerate(terms.arguments.T)}
        for i, kink in enumerate(kinks):
            slots[f"t{i}"] = new = len(self._low) + i * count + np.arange(count)
            value = Expr("maximum", (kink.node, ONE * APEX)) if kink.kind == "norm" else kink.node
            self._kinks.append(_terms(value, new - self._first_new, ones, slots, box))
        lows, highs = zip(*(box.ranges[f"t{i}"] for i in range(len(kinks))), strict=True)
        self._low, self._high = (
            np.concatenate([self._low, *lows]),
            np.concatenate([self._high, *highs]),
        )
        self._add(rest, terms.row, terms.weight, slots, box)
        for i, kink in enumerate(kinks):
            for row in rows[i]:
                numbers, self._rows = self._rows + np.arange(count), self._rows + count
                self._add(row, numbers, ones, slots, box)
                if kink.kind == "norm":
                    column = slots[f"t{i}"] - self._first_new + len(self._program.cost)
                    self.norms.append(np.c_[column, numbers])

    def _add(
        self, expression: Expr, row: Ints, weight: Floats, slots: Mapping[str, Ints], box: Box
    ) -> None:
        for factor, part in box.summands(expression):
            if part is ONE:
                self._constants.append((row, weight * factor))
            elif part.op == "symbol":
                self._linear.append((row, slots[part.value], weight * factor))
            else:
                self._waiting.append(_terms(part, row, weight * factor, slots, box))

    def _assemble(self, combinations: sparse.csr_array) -> Program:
        program, first = self._program, self._first_new
        columns, rows = len(self._low) - first, self._rows - program.row_count
        nowhere = sparse.csr_array((program.row_count, columns))
        wider = program.with_columns(
            np.zeros(columns), self._low[first:], self._high[first:], nowhere
        )
        empty = sparse.csr_array((rows, len(wider.cost)))
        wider = wider.with_rows(empty, np.full(rows, -np.inf), np.zeros(rows))
        # The objective is the last row of these two.
        row, combination, value = map(np.concatenate, zip(*self._linear, strict=True))
        entries = (value, (row % (self._rows + 1), combination))
        linear = sparse.csr_array(entries, shape=(self._rows + 1, len(self._low))) @ combinations
        constant = np.zeros(self._rows + 1)
        for row, value in self._constants:
            np.add.at(constant, row, value)
        terms = Nonlinear(combinations, _merged(self._kept))
        return replace(
            wider,
            cost=wider.cost + linear[[-1]].toarray()[0],
            offset=wider.offset + constant[-1],
            matrix=wider.matrix + linear[:-1],
            row_lower=wider.row_lower - constant[:-1],
            row_upper=wider.row_upper - constant[:-1],
            nonlinear=terms.moved(terms.row),
        )


def _replaced(node: Expr, args: tuple[Expr, ...], columns: Mapping[Expr, Expr]) -> Expr:
    if node in columns:
        return columns[node]
    return Expr(node.op, args, node.value) if args else node


def _terms(part: Expr, row: Ints, weight: Floats, slots: Mapping[str, Ints], box: Box) -> Terms:
    """A part of a shape as a shape of its own, with its symbols numbered afresh."""
    names = dict.fromkeys(node.value for node in nodes_of(part) if node.op == "symbol")
    variables = [name for name in names if name in box.ranges]
    constants = [name for name in names if name not in box.ranges]
    fresh = {name: symbol(f"a{i}") for i, name in enumerate(variables)}
    fresh |= {name: symbol(f"p{i}") for i, name in enumerate(constants)}
    arguments = np.array([slots[name] for name in variables]).T
    table = np.array([box.constants[name] for name in constants]).reshape(-1, len(row)).T
    return Terms(substitute(part, fresh), row, weight, arguments, table)


def _merged(groups: Sequence[Terms]) -> list[Terms]:
    """One group for each shape."""
    alike = defaultdict(list)
    for group in groups:
        if len(group.row):
            fields = (group.row, group.weight, group.arguments, group.constants)
            alike[group.shape, group.arity, group.constants.shape[1]].append(fields)
    return [
        Terms(shape, *map(np.concatenate, zip(*parts, strict=True)))
        for (shape, *_), parts in alike.items()
    ]
