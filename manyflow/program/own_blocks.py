"""Edited commodities whose balance rows still say that flow takes paths.

Such a block's variables stay in the outer program, with whatever costs, bounds and rows they have
there. Its paths run on a copy of the network, whose link flows are those variables. A further
variable in one balance row, such as demand that is lost, is a bypass from the origin to that node.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from manyflow.arrays import Floats, Ints, first_of
from manyflow.program.commodities import Commodities
from manyflow.program.flow_block import EditedCommodity
from manyflow.program.layers import Bypasses
from manyflow.program.obstacle import Cause, Refusal, refusal
from manyflow.program.outer import Outer


class OwnBlocks(NamedTuple):
    commodities: Commodities
    """With each edited one recognised, as a class of its own."""
    columns: Ints
    """Classes by links: the column of that class's flow, or -1."""
    bypasses: Bypasses
    bypass_columns: Ints
    bypass_weights: Floats
    """Each column's entry in its balance row."""
    rows: Ints
    """The balance rows, which the paths meet."""
    row_commodities: Ints
    row_nodes: Ints


def own_blocks(commodities: Commodities, outer: Outer) -> OwnBlocks:
    """Raises a `Refusal` if a block has been changed beyond that."""
    edited, links = sorted(commodities.refused), commodities.network.link_count
    columns = np.full((len(commodities.cost) + len(edited), links), -1)
    class_of, amount = commodities.class_of.copy(), commodities.pairs.amount.copy()
    extra = [sparse.coo_array((0, len(outer.program.cost)))]
    row_parts, owner_parts, node_parts = ([np.zeros(0, int)] for _ in range(3))
    for user_class, commodity in enumerate(edited, len(commodities.cost)):
        places = outer.edited.get(commodity)
        if places is None or (places.rows < 0).any():
            raise Refusal(commodities.refused[commodity])
        class_of[commodity], columns[user_class, places.links] = user_class, places.columns
        amount[commodities.pairs_of(commodity)] = _demand(commodities, commodity, outer, places)
        extra.append(_other_entries(commodities, commodity, outer, places))
        row_parts.append(places.rows)
        owner_parts.append(np.full(len(places.rows), commodity))
        node_parts.append(places.nodes)

    entries = sparse.vstack(extra).tocoo()
    rows, owner, nodes = (np.concatenate(parts) for parts in (row_parts, owner_parts, node_parts))
    is_flow = np.isin(
        entries.col, np.r_[columns.ravel(), outer.flow_columns, outer.unserved_columns]
    )
    faulty = is_flow | (np.bincount(entries.col, minlength=1)[entries.col] > 1)
    faulty |= (entries.data < 0) | (outer.program.lower[entries.col] < 0)
    if (row := first_of(rows[entries.row[faulty]])) is not None:
        raise refusal(Cause.EDITED, outer.compiled.name_rows([row]), "{} has been changed")
    bound = np.where(columns >= 0, np.inf, np.nan)
    bound[: len(commodities.cost)] = commodities.bound
    cost = np.zeros(columns.shape)
    cost[: len(commodities.cost)] = commodities.cost
    pairs = replace(commodities.pairs, amount=amount)
    return OwnBlocks(
        replace(commodities, pairs=pairs, class_of=class_of, cost=cost, bound=bound, refused={}),
        columns,
        Bypasses(owner[entries.row], nodes[entries.row]),
        entries.col,
        entries.data,
        rows,
        owner,
        nodes,
    )


def _demand(
    commodities: Commodities, commodity: int, outer: Outer, places: EditedCommodity
) -> Floats:
    """That of its pairs, as its balance rows now have it."""
    program, rows = outer.program, places.rows
    wanted = np.zeros(commodities.network.node_count)
    wanted[places.nodes] = side = program.row_lower[rows]
    destinations = commodities.pairs.destination[commodities.pairs_of(commodity)]
    changed = (side != program.row_upper[rows]) | np.isin(rows, program.nonlinear.row)
    changed |= (side < 0) | ((side != 0) & ~np.isin(places.nodes, destinations))
    if (row := first_of(rows[changed])) is not None:
        raise refusal(Cause.EDITED, outer.compiled.name_rows([row]), "{} has been changed")
    return wanted[destinations]


def _other_entries(
    commodities: Commodities, commodity: int, outer: Outer, places: EditedCommodity
) -> sparse.coo_array:
    """What its balance rows hold besides inflow less outflow, and the demand that is deterred."""
    network, program, free = commodities.network, outer.program, places.columns >= 0
    links, columns = places.links[free], places.columns[free]
    if (column := first_of(columns[program.lower[columns] < 0])) is not None:
        raise refusal(Cause.EDITED, outer.compiled.name_columns([column]), "{} may be negative")
    ends = (np.r_[network.head[links], network.tail[links]], np.tile(columns, 2))
    signs = np.repeat([1.0, -1.0], len(links))
    incidence = sparse.csr_array((signs, ends), (network.node_count, len(program.cost)))
    if (unserved := commodities.unserved) is not None:
        own = commodities.of_pair[unserved.links] == commodity
        ends = commodities.pairs.destination[unserved.links[own]], outer.unserved_columns[own]
        incidence += sparse.csr_array((np.ones(own.sum()), ends), incidence.shape)
    return sparse.coo_array(program.matrix[places.rows] - incidence[places.nodes])
