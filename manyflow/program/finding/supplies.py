"""Each commodity's sources and sinks as one origin, and fixed demands at some destinations."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from manyflow.arrays import Bools, Floats, Ints
from manyflow.program.finding.graphs import Graphs
from manyflow.solvers.nonlinear import OBJECTIVE
from manyflow.solvers.program import Program
from manyflow.tolerances import SUMMATION


def with_tight_balances(graphs: Graphs) -> Graphs:
    """Supplies add up to zero. That settles a root's, or shows that inequalities are equations.

    A commodity whose supplies cannot add up to zero is left out.
    """
    is_root = graphs.row < 0
    sides = np.nan_to_num([graphs.least, graphs.most], posinf=0, neginf=0)
    noise = SUMMATION * graphs.by_commodity(np.abs(sides).max(axis=0))
    is_loose = graphs.by_commodity(~is_root & (graphs.least < graphs.most)) > 0
    rest = graphs.by_commodity(sides[0])
    of_root = np.where(np.abs(rest) > noise, -rest, 0)[graphs.owner]
    is_settled = is_root & ~is_loose[graphs.owner] & np.isinf(graphs.most)
    least, most = np.where(is_settled, of_root, [graphs.least, graphs.most])

    lowest, highest = graphs.by_commodity(least), graphs.by_commodity(most)
    least = np.where((highest <= noise)[graphs.owner], most, least)
    most = np.where((lowest >= -noise)[graphs.owner], least, most)
    can_balance = (lowest <= noise) & (highest >= -noise) & (graphs.by_commodity(least > most) == 0)
    return replace(graphs, least=least, most=most).only(can_balance)


def excess_of_sinks(graphs: Graphs) -> Floats:
    """For each commodity, how many more nodes must receive than must send. The more, the better,
    since one tree of shortest paths serves all the sinks of a source."""
    return graphs.by_commodity(graphs.most < 0) - graphs.by_commodity(graphs.least > 0)


def never_rewards_flow(program: Program, graphs: Graphs) -> bool:
    """Whether less flow on any arcs meets all rows but the balances, and costs no more, in a convex
    program. Then some optimum has no circles, and delivers no more than it must."""
    is_flow = np.zeros(len(program.cost), bool)
    is_flow[graphs.column] = True
    entries, nonlinear = program.matrix.tocoo(), program.nonlinear
    is_other = np.ones(program.row_count, bool)
    is_other[graphs.balances] = False
    side = np.where(
        entries.data > 0, program.row_lower[entries.row], program.row_upper[entries.row]
    )
    if (is_flow[entries.col] & is_other[entries.row] & np.isfinite(side)).any():
        return False
    has_flows, has_others = (nonlinear.incidence @ own > 0 for own in (is_flow, ~is_flow))
    is_entangled = has_others | (nonlinear.arity > 1) | (nonlinear.row != OBJECTIVE)
    if (has_flows & is_entangled).any() or (nonlinear.combinations[:, is_flow].data < 0).any():
        return False
    nearly_empty = np.clip(np.where(is_flow, 1e-300, 0), program.lower, program.upper)
    slope = program.reduced_costs(nearly_empty, np.zeros(program.row_count))
    return bool(((slope >= 0) & (program.lower == 0))[is_flow].all())


class Rooted(NamedTuple):
    """Graphs in which each commodity sends its `demand` at each node from one `origin`."""

    graphs: Graphs
    origin: Ints
    demand: Floats
    limit: Floats
    """On the flow of each arc that has been added."""


def rooted(graphs: Graphs, is_thrifty: bool, bypasses: Bools) -> Rooted:
    """A commodity with several sources gets an origin of its own, which feeds each of them.

    A balance that is an inequality gets an arc to the root for its slack, unless the program
    `is_thrifty` as `never_rewards_flow` says, and no source is forced to send. In a thrifty program
    the `bypasses` out of an origin also leave from a new one, where no other commodity meets them.
    """
    owner, least, most = graphs.owner, graphs.least, graphs.most
    is_loose, root = least < most, np.flatnonzero(graphs.row < 0)
    is_pulled = is_thrifty & (graphs.by_commodity(least > 0) == 0)
    has_slack = is_loose & ~is_pulled[owner] & (graphs.row >= 0)
    supply = np.where(has_slack & np.isinf(most), np.nan_to_num(least, neginf=0), most)
    is_settled = graphs.by_commodity(has_slack) > 0
    supply[root[is_settled]] = 0
    supply[root[is_settled]] = -graphs.by_commodity(supply)[is_settled]
    spare, short = (np.flatnonzero(has_slack & side) for side in (least < supply, most > supply))
    tail, head = np.r_[spare, root[owner[short]]], np.r_[root[owner[spare]], short]
    limit = np.r_[supply[spare] - least[spare], most[short] - supply[short]]

    demand, sources = (-supply).clip(0), np.flatnonzero(supply > 0)
    total, origin = graphs.by_commodity(demand), root.copy()
    origin[owner[sources]] = sources
    has_one = graphs.by_commodity(supply > 0) == 1
    is_ample = has_one & (supply[origin] >= total * (1 - SUMMATION))
    moved = np.flatnonzero(is_thrifty & bypasses & (graphs.tail == origin[graphs.arc_owner]))
    moved = moved[is_ample[graphs.arc_owner[moved]]]
    is_fed = (~is_ample | np.isin(np.arange(graphs.count), graphs.arc_owner[moved])) & (total > 0)
    fed, sources = np.flatnonzero(is_fed), sources[is_fed[owner[sources]]]
    origin[fed] = len(owner) + np.arange(len(fed))
    tails, nothing = graphs.tail.copy(), np.zeros(len(fed))
    tails[moved] = origin[graphs.arc_owner[moved]]
    graphs = replace(
        graphs,
        owner=np.r_[owner, fed],
        row=np.r_[graphs.row, np.full(len(fed), -1)],
        least=np.r_[least, nothing],
        most=np.r_[most, nothing],
        tail=tails,
    ).with_arcs(np.r_[tail, origin[owner[sources]]], np.r_[head, sources])
    feeds = np.where(is_ample[owner[sources]], np.inf, supply[sources])
    return Rooted(graphs, origin, np.r_[demand, nothing], np.r_[limit, feeds])
