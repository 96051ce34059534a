"""The terms of a compiled objective that are in one column, as link costs."""

import numpy as np

from manyflow.arrays import Floats, Ints, layers
from manyflow.costs.compiled import CompiledCost, Power
from manyflow.costs.link_costs import CostGroup, LinkCosts
from manyflow.solvers.nonlinear import OBJECTIVE, Terms
from manyflow.solvers.program import Program


def link_costs(program: Program, columns: Ints, pole: Floats | float = np.inf) -> LinkCosts:
    """The objective's terms in each of these columns alone. A column of -1 costs nothing.

    A column has the given `pole`, or one at its upper bound if its cost is infinite there.
    """
    parts, places = _terms_by_column(program)
    places, limit, groups = places[columns], np.append(program.upper, np.inf)[columns], []
    patterns, pattern_of = np.unique(places >= 0, axis=0, return_inverse=True)
    for number, pattern in enumerate(patterns):
        links = np.flatnonzero(pattern_of.ravel() == number)
        terms = [parts[i].take(places[links, i]) for i in np.flatnonzero(pattern)]
        shapes = tuple((term.shape, term.constants.shape[1]) for term in terms)
        numbers = [row for term in terms for row in (term.weight, *term.constants.T)]
        cost, names = CompiledCost(shapes), [f"n{i}" for i in range(len(numbers))]
        if shapes == Power.shapes and (numbers[1] > 0).all() and (numbers[2] > 1).all():
            cost, names = Power(), ["weight", "scale", "power"]
        parameters = dict(zip(names, numbers, strict=True))
        parameters |= {"limit": limit[links], "pole": np.full(len(links), np.inf)}
        groups.append(CostGroup(cost, links, parameters, "system"))
    costs = LinkCosts(groups, "system", np.append(program.cost, 0.0)[columns])
    singular = ~np.isfinite(costs.value(np.where(np.isfinite(limit), limit, 0)))
    for alike_links in groups:
        alike_links.parameters["pole"][:] = np.where(singular, limit, pole)[alike_links.links]
    return costs


def _terms_by_column(program: Program) -> tuple[list[Terms], Ints]:
    """Parts with at most one term in each column, and columns by parts: that term, or -1."""
    combinations, parts, owners = program.nonlinear.combinations, [], []
    for group in program.nonlinear.groups:
        single = np.diff(combinations.indptr)[group.arguments[:, 0]] == 1
        alone = group.take((group.row == OBJECTIVE) & single & (group.arity == 1))
        column = combinations.indices[combinations.indptr[alone.arguments[:, 0]]]
        for layer in layers(column):
            parts.append(alone.take(layer))
            owners.append(column[layer])
    places = np.full((len(program.cost) + 1, len(parts) + 1), -1)
    for part, column in enumerate(owners):
        places[column, part] = np.arange(len(column))
    return parts, places
