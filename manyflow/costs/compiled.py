"""Link costs that were read from a compiled objective."""

from collections.abc import Mapping
from dataclasses import dataclass

from manyflow.algebra.expression import ZERO, Expr, substitute, symbol
from manyflow.arrays import Floats
from manyflow.costs.delays import Columns, Cost


@dataclass(frozen=True, eq=False)
class CompiledCost(Cost):
    """A link's part of a compiled objective: a weighted sum of shapes in its flow."""

    shapes: tuple[tuple[Expr, int], ...]
    """Each shape, and how many constants it has."""

    name = "compiled"

    def bind(self, columns: Columns) -> dict[str, Floats]:
        raise TypeError("a compiled cost is bound when it is read")

    def delay(self, x: Expr, p: Mapping[str, Expr]) -> Expr:
        return self.total(x, p) / x

    def total(self, x: Expr, p: Mapping[str, Expr]) -> Expr:
        total, numbers = ZERO, iter(p.values())
        for shape, constants in self.shapes:
            weight = next(numbers)
            total += weight * substitute(
                shape, {"a0": x} | {f"p{i}": next(numbers) for i in range(constants)}
            )
        return total

    def limit(self, p: Mapping[str, Floats]) -> Floats:
        return p["limit"]

    def pole(self, p: Mapping[str, Floats]) -> Floats:
        return p["pole"]


@dataclass(frozen=True, eq=False)
class Power(CompiledCost):
    """weight * (scale * x) ** power, with a power over 1. The kernels know this form of BPR."""

    shapes: tuple[tuple[Expr, int], ...] = (((symbol("p0") * symbol("a0")) ** symbol("p1"), 2),)
