"""The curvature of a quadratic that lies within a larger expression."""

from itertools import product
from typing import NamedTuple

import numpy as np

from manyflow.algebra.box import Box
from manyflow.algebra.definite import Entries, indefinite_forms
from manyflow.algebra.expression import ONE, Expr
from manyflow.arrays import Bools, Floats


class QuadraticFacts(NamedTuple):
    convex: Bools
    concave: Bools
    sum_of_squares: Bools
    """With its linear part and its constant, so that its square root is a norm."""


def quadratic_facts(node: Expr, box: Box) -> QuadraticFacts | None:
    """None unless the node is a sum of products of two affine functions."""
    # Position 0 stands for the constant 1.
    places = {name: place for place, name in enumerate(sorted(box.variables_of(node)), 1)}
    found: list[tuple[int, int, Floats, Floats]] = []
    for factor, part in box.summands(node):
        if (pair := _two_factors(part, box)) is None:
            return None
        lines = []
        for side in pair:
            if (line := box.affine(side)) is None:
                return None
            lines.append([(0, line.offset), *((places[n], s) for n, s in line.slopes.items())])
        square = np.sign(factor) * (pair[0] == pair[1])
        for (i, a), (j, b) in product(*lines):
            found.append((max(i, j), min(i, j), factor * a * b * (1 + (i == j)), square))
    rows, columns, values, squares = zip(*found, strict=True)
    form = np.tile(np.arange(box.size), len(found))
    row, column = np.repeat(rows, box.size), np.repeat(columns, box.size)
    value, square = np.concatenate(values), np.concatenate(squares)

    def semidefinite(sign: float, kept: Bools) -> Bools:
        entries = Entries(form, row, column, sign * value * kept, sign * square <= 0)
        return ~np.isin(np.arange(box.size), indefinite_forms(entries))

    curved = column > 0
    return QuadraticFacts(
        semidefinite(1, curved), semidefinite(-1, curved), semidefinite(1, column >= 0)
    )


def _two_factors(part: Expr, box: Box) -> tuple[Expr, ...] | None:
    if part is ONE or part.op == "symbol":
        return part, ONE
    if (exponent := box.exponent(part)) is not None and (exponent == 2).all():
        return part.args[0], part.args[0]
    return part.args if part.op == "mul" else None
