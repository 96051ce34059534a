"""Two stages in a user's model: scenarios are parts of the network that only integers join."""

from dataclasses import replace

import numpy as np

from manyflow.arrays import Floats, Ints, components, selection_matrix
from manyflow.program.commodities import Commodities
from manyflow.program.finding.arcs import ArcForm
from manyflow.program.finding.graphs import Graphs
from manyflow.program.finding.substitution import Substitution
from manyflow.solvers.program import Program


def without_copies(program: Program) -> tuple[Substitution, Program] | None:
    """Integers that equations hold equal, as each scenario's copy of a design is, become one."""
    matrix, width = program.matrix, len(program.cost)
    is_equation = (program.row_lower == 0) & (program.row_upper == 0)
    rows = np.flatnonzero((np.diff(matrix.indptr) == 2) & is_equation)
    entries = matrix.indptr[np.setdiff1d(rows, program.nonlinear.row), None] + np.arange(2)
    ends = matrix.indices[entries]
    ends = ends[(matrix.data[entries].sum(axis=1) == 0) & program.integer[ends].all(axis=1)]
    if not len(ends):
        return None
    label = components(width, ends[:, 0], ends[:, 1])
    kept = np.unique(label, return_index=True)[1][label]
    step, is_kept = (
        Substitution(selection_matrix(kept, width), np.zeros(width)),
        kept == np.arange(width),
    )
    lower, upper = program.lower.copy(), program.upper.copy()
    np.maximum.at(lower, kept, program.lower)
    np.minimum.at(upper, kept, program.upper)
    lower, upper = np.where(is_kept, [lower, upper], 0.0)
    merged = replace(
        step.apply(program), lower=lower, upper=upper, integer=program.integer & is_kept
    )
    merged.matrix.eliminate_zeros()
    return step, merged


def scenarios_of(program: Program, graphs: Graphs, key: Ints) -> Ints | None:
    """Each commodity's scenario, if some integer buys capacity in several.

    Commodities that have a `key` in common are in the same scenario.
    """
    if program.nonlinear or not program.integer.any():
        return None
    count, owner = graphs.count, graphs.arc_owner
    label = components(count + key.max(initial=0) + 1, owner[key >= 0], count + key[key >= 0])
    scenario = np.unique(label[:count], return_inverse=True)[1]
    of_column = np.full(len(program.cost), -1)
    of_column[graphs.column] = scenario[owner]
    in_rows = abs(program.matrix) @ selection_matrix(of_column, scenario.max() + 1) > 0
    is_own = np.diff(in_rows.indptr) == 1
    served = abs(program.matrix[is_own][:, program.integer]).T @ in_rows[is_own]
    return scenario if (np.diff(served.tocsr().indptr) > 1).any() else None


def overlaid(form: ArcForm, cost: Floats) -> tuple[ArcForm, Commodities]:
    """With the k-th commodities of all scenarios as one, which has a source in each."""
    network = form.network
    part = components(network.node_count, network.tail, network.head)[form.origin]
    order, slot = np.argsort(part, kind="stable"), np.empty(len(form), int)
    slot[order] = np.arange(len(form)) - np.searchsorted(part[order], part[order])
    count, owner = slot.max() + 1, slot[form.owner]
    supply, own_cost = np.zeros((count, network.node_count)), np.zeros((count, network.link_count))
    supply[slot, form.origin] = form.total
    supply[slot[form.sink_owner], form.sink] = -form.amount
    bound = np.full(own_cost.shape, np.nan)
    own_cost[owner, form.link], bound[owner, form.link] = cost, np.inf
    origin = form.origin[np.unique(slot, return_index=True)[1]]
    joined = replace(form, origin=origin, owner=owner, sink_owner=slot[form.sink_owner])
    return joined, Commodities.with_supplies(network, supply, own_cost, bound)
