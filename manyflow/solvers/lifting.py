"""An equivalent smooth program, with a column for each kink: the epigraph form.

A convex term that rises with max(u, v) is the same term in a new column t, with rows u <= t and
v <= t. So are abs, min and norms treated, from the outside in. A kink in any other position stays.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy import sparse

from manyflow.algebra.box import Box
from manyflow.algebra.curvature import proved_by_rules, proved_convex
from manyflow.algebra.expression import (
    EXTREMES,
    ONE,
    Expr,
    balanced,
    fold,
    nodes_of,
    slot,
    substitute,
    symbol,
)
from manyflow.algebra.intervals import RISING, enclose
from manyflow.algebra.numeric import partial_derivative
from manyflow.arrays import Bools, Floats, Ints
from manyflow.deadline import check_deadline
from manyflow.solvers.convexity import bounded_sides, nonconvex_rows
from manyflow.solvers.domains import within_domains
from manyflow.solvers.nonlinear import OBJECTIVE, WIDE, Nonlinear, Terms
from manyflow.solvers.program import Program

APEX = 1e-100
"""What stands for a norm of zero, by which its row divides."""


class Kink(NamedTuple):
    """A node that a new column can replace, in the terms that are `liftable`."""

    node: Expr
    kind: str
    """`extreme` for abs, max and min, `norm`, or `domain` for what must stay positive."""
    liftable: Bools

    @property
    def side(self) -> int:
        """1 if the column lies above the node, and -1 if below."""
        return -1 if self.kind == "domain" or self.node.op == "minimum" else 1

    def bounds(self, box: Box) -> tuple[Floats, Floats]:
        low, high = box.bounds(self.node)
        return (low, high) if self.kind == "extreme" else (low.clip(0), high.clip(0))

    def rows(self, column: Expr, box: Box) -> list[Expr]:
        """Expressions that are at most zero just where the column is on its side of the node.

        For a norm, t >= s ** (1 / p) is written as the perspective s / t ** (p - 1) <= t.
        """
        node = self.node
        if self.kind == "domain":
            return [column - node]
        if self.kind == "norm":
            divisor = column if node.op == "sqrt" else column ** (1 / node.args[1] - 1)
            whole = node.args[0]
            parts = [part / divisor for part in _flattened(whole, "add")]
            if not all(proved_by_rules(part, box, np.ones(box.size)).all() for part in parts):
                parts = [whole / divisor]
            return [balanced("add", parts) - column]
        pieces = [node.args[0], -node.args[0]] if node.op == "abs" else _flattened(node, node.op)
        return [self.side * (piece - column) for piece in pieces]


def outermost_kinks(node: Expr, box: Box, direction: Floats) -> Iterator[Kink]:
    """`direction` is 1 where a smaller node is always better, -1 where a larger is, and else 0."""
    if box.is_constant(node) or node.op in ("symbol", "integral") or not direction.any():
        return
    if node.op == "abs" or node.op in EXTREMES:
        yield Kink(node, "extreme", direction == (-1 if node.op == "minimum" else 1))
    elif (norm := _is_awkward_norm(node, box) & (direction > 0)).any():
        yield Kink(node, "norm", norm)
    elif (leaves := _may_leave_domain(node, box) & (direction * _trend(node, 0, box) < 0)).any():
        yield Kink(node.args[0], "domain", leaves)
    else:
        for position, arg in enumerate(node.args):
            if arg.args and not box.is_constant(arg):
                yield from outermost_kinks(arg, box, direction * _trend(node, position, box))


def _is_awkward_norm(node: Expr, box: Box) -> Bools:
    """A root that is convex, and can reach zero or would have a large dense Hessian."""
    exponent = box.exponent(node)
    if exponent is None or not (root := (exponent > 0) & (exponent < 1)).any():
        return np.zeros(box.size, dtype=bool)
    awkward = (box.bounds(node.args[0])[0] <= 0) | (len(box.variables_of(node)) > WIDE)
    return root & awkward & proved_by_rules(node, box, np.ones(box.size))


def _may_leave_domain(node: Expr, box: Box) -> Bools:
    """An argument that is affine in one variable needs only a bound, and does not count."""
    inner = node.args[0]
    if len(box.variables_of(inner)) <= 1 and box.affine(inner) is not None:
        return np.zeros(box.size, dtype=bool)
    restricted = box.restricts(node)
    return restricted & (box.bounds(inner)[0] < 0) if restricted.any() else restricted


def _trend(node: Expr, position: int, box: Box) -> Floats | float:
    """1 where the node rises with this argument throughout, -1 where it falls, and else 0."""
    if node.op == "add" or node.op in RISING:
        return 1.0
    if node.op in ("cdf", "pdf"):
        return 0.0
    exponent = box.exponent(node)
    ranges = {slot(i): box.bounds(arg) for i, arg in enumerate(node.args)}
    low, high = enclose(partial_derivative(node, position), ranges)
    trend = np.where(np.greater_equal(low, 0), 1.0, np.where(np.less_equal(high, 0), -1.0, 0.0))
    return trend if exponent is None else np.where(box.restricts(node), np.sign(exponent), trend)


def _flattened(node: Expr, op: str) -> list[Expr]:
    if node.op != op:
        return [node]
    return [part for arg in node.args for part in _flattened(arg, op)]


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
