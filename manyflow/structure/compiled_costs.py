"""The terms of a compiled objective that are in one column, as link costs."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from manyflow.algebra.expression import ZERO, Expr, substitute
from manyflow.arrays import Floats, Ints
from manyflow.costs.delays import Columns, Cost
from manyflow.costs.link_costs import CostGroup, LinkCosts
from manyflow.solvers.nonlinear import OBJECTIVE
from manyflow.solvers.program import Program


@dataclass(frozen=True, eq=False)
class _Compiled(Cost):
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


def link_costs(program: Program, columns: Ints, pole: Floats | float = np.inf) -> LinkCosts:
    """The objective's terms in each of these columns alone. A column of -1 costs nothing.

    A column has the given `pole`, or one at its upper bound if its cost is infinite there.
    """
    nonlinear, terms = program.nonlinear, defaultdict(list)
    starts, first_column = nonlinear.combinations.indptr, nonlinear.combinations.indices
    for group in nonlinear.groups:
        argument = group.arguments[:, 0]
        alone = (group.row == OBJECTIVE) & (np.diff(starts)[argument] == 1) & (group.arity == 1)
        numbers = np.c_[group.weight, group.constants][alone].tolist()
        for column, row in zip(
            first_column[starts[argument[alone]]].tolist(), numbers, strict=True
        ):
            terms[column].append(((group.shape, len(row) - 1), row))
    alike = defaultdict(list)
    for link, column in enumerate(columns.tolist()):
        alike[tuple(shape for shape, _ in terms[column])].append(link)
    limit, groups = np.append(program.upper, np.inf)[columns], []
    for shapes, links in alike.items():
        table = np.array([[n for _, row in terms[columns[a]] for n in row] for a in links])
        parameters = {f"n{i}": column for i, column in enumerate(table.T)}
        parameters |= {"limit": limit[links], "pole": np.full(len(links), np.inf)}
        groups.append(CostGroup(_Compiled(shapes), np.array(links), parameters, "system"))
    costs = LinkCosts(groups, "system", np.append(program.cost, 0.0)[columns])
    singular = ~np.isfinite(costs.value(np.where(np.isfinite(limit), limit, 0)))
    for alike_links in groups:
        alike_links.parameters["pole"][:] = np.where(singular, limit, pole)[alike_links.links]
    return costs
