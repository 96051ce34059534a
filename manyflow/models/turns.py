"""What turns add to a routing problem of any kind: to its costs, its model and its check."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from manyflow.costs.link_costs import LinkCosts
from manyflow.errors import InputError
from manyflow.instances.junctions import Junctions
from manyflow.instances.network import Network
from manyflow.instances.turns import Turns
from manyflow.models import verification
from manyflow.models.verification import Findings
from manyflow.program.solution import Solution
from manyflow.program.turning import flows_through, paths_through, turn_flows_of

if TYPE_CHECKING:
    import pyomo.environ as pyo
    from pyomo.core.expr.numvalue import NumericValue
    from scipy import sparse

    from manyflow.program.declaration import Declaration

Verify = Callable[[Solution, float], Findings]


def costs_through(junctions: Junctions, costs: LinkCosts) -> LinkCosts:
    penalty = junctions.with_penalties(costs.surcharge)[len(costs.surcharge) :]
    free = LinkCosts.linear(penalty, np.full(len(penalty), np.inf))
    return costs.followed_by(free.under(costs.objective))


def summary(network: Network) -> dict[str, int]:
    if network.turns is None:
        return {}
    banned = int(np.isinf(network.turns.penalty).sum())
    return {
        "banned_turns": banned,
        "turn_penalties": int((network.turns.penalty > 0).sum()) - banned,
    }


def add_turns(
    model: pyo.ConcreteModel, declaration: Declaration, loads: Sequence[NumericValue]
) -> NumericValue | int:
    """Returns the cost of the turns. `loads` are those of all links, turns and connectors.

    turn_flow[a, b] = what the commodities put on that turn                total_turn_flow[a, b]

    Trips start on a link at a junction by `starting_flow[a]`, and end by `ending_flow[a]`.
    """
    import pyomo.environ as pyo

    from manyflow.program.declared_parts import mutable

    if (junctions := declaration.problem.junctions) is None:
        return 0
    model.turns = pyo.Set(initialize=_pairs(junctions.turns), dimen=2)
    penalty = model.parameters.turn_penalty = mutable(model.turns, junctions.turns.penalty)
    indices = {
        "turn_flow": model.turns,
        "starting_flow": junctions.starting.tolist(),
        "ending_flow": junctions.ending.tolist(),
    }
    for name, index in indices.items():
        model.add_component(name, flow := pyo.Var(index, within=pyo.NonNegativeReals))
        model.add_component(f"total_{name}", total := pyo.Constraint(index))
        declaration.add_link_rows(flow, total, loads)
    model.turn_cost = pyo.Expression(
        expr=pyo.quicksum(penalty[turn] * model.turn_flow[turn] for turn in model.turns)
    )
    return model.turn_cost


def _pairs(turns: Turns) -> list[tuple[int, int]]:
    return list(zip(turns.inbound.tolist(), turns.outbound.tolist(), strict=True))


def present_turns(
    model: pyo.ConcreteModel, network: Network, junctions: Junctions | None
) -> Network:
    """With the present values of the model's penalties."""
    from manyflow.models.link_terms import present_values

    if junctions is None:
        return network
    turns = junctions.turns
    penalty = present_values(model, "parameters.turn_penalty", turns.penalty, _pairs(turns))
    if np.array_equal(penalty, turns.penalty):
        return network
    if not np.isfinite(penalty).all():
        raise InputError("turn_penalty must be finite; to ban a turn, fix its turn_flow at 0")
    return replace(network, turns=replace(turns, penalty=penalty).over(network.turns))


def verify_turning(
    junctions: Junctions,
    solution: Solution,
    tolerance: float,
    smallest: float,
    through: Verify,
    without: Verify,
    equivalents: Sequence[float] = (),
) -> Findings:
    """By the check of the same problem `through` its junctions. A solution with link totals alone
    gets that of the problem `without` turns, which cannot see a ban or a penalty."""
    network, flow, turn_flow = junctions.streets, solution.flow, solution.turn_flow
    assert flow is not None and network.turns is not None
    if (paths := verification.paths_in(solution)) is None and turn_flow is None:
        found = without(solution, tolerance)
        return replace(found, objective=None) if junctions.turns.penalty.any() else found
    for taken in (turn_flow, paths and turn_flows_of(paths, len(flow))):
        if taken is not None and (
            fault := _banned_turn(network, taken.tocoo(), tolerance * smallest)
        ):
            return Findings("link totals" if paths is None else "paths", [fault], None)
    prices = None if solution.prices is None else junctions.with_penalties(solution.prices)
    if paths is None:
        whole = flows_through(junctions, flow, turn_flow)
        return through(replace(solution, flow=whole, prices=prices, by_commodity=None), tolerance)
    paths, parts = paths_through(junctions, paths)[0], solution.by_commodity
    uses = paths.incidence(junctions.network.link_count)
    whole = np.r_[flow, (paths.flow @ uses)[len(flow) :]]
    if turn_flow is not None:  # The paths must bear the turning flows out.
        whole[junctions.turn_links] = flows_through(junctions, flow, turn_flow)[
            junctions.turn_links
        ]
    if parts is not None and len(parts) == len(equivalents):
        own = paths.vehicles_by_class(len(whole), equivalents)
        parts = np.c_[parts, own[:, len(flow) :]]
    lifted = replace(solution, flow=whole, prices=prices, by_commodity=parts, split=lambda: paths)
    return through(lifted, tolerance)


def _banned_turn(network: Network, taken: sparse.coo_array, allowed: float) -> str:
    assert network.turns is not None
    is_banned = np.isinf(network.turns.penalty_of(taken.row, taken.col))
    for turn in verification.worst(taken.data * is_banned, allowed):
        inbound, outbound = (network.describe(links[turn]) for links in (taken.row, taken.col))
        return f"{taken.data[turn]:.9g} takes the banned turn from {inbound} to {outbound}"
    return ""
