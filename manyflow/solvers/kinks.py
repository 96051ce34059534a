"""The nodes of a shape that a solver cannot step across, and the rows that can stand for each."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from manyflow.algebra.box import Box
from manyflow.algebra.curvature import proved_by_rules
from manyflow.algebra.expression import EXTREMES, Expr, balanced, slot
from manyflow.algebra.hessians import partial
from manyflow.algebra.intervals import RISING, enclose
from manyflow.arrays import Bools, Floats
from manyflow.solvers.nonlinear import WIDE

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
    low, high = enclose(partial(node, position), ranges)
    trend = np.where(np.greater_equal(low, 0), 1.0, np.where(np.less_equal(high, 0), -1.0, 0.0))
    return trend if exponent is None else np.where(box.restricts(node), np.sign(exponent), trend)


def _flattened(node: Expr, op: str) -> list[Expr]:
    if node.op != op:
        return [node]
    return [part for arg in node.args for part in _flattened(arg, op)]
