"""How a figure of an equilibrium moves with the tolls, the links and the demand."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from manyflow.algebra.expression import Expr, derivative
from manyflow.algebra.numeric import evaluate
from manyflow.arrays import Floats
from manyflow.costs.delays import FLOW
from manyflow.costs.link_costs import TINY_FLOW, CostGroup, LinkCosts
from manyflow.decomposition.path_newton import engine
from manyflow.decomposition.path_newton.adjoint import Adjoint, Sensitivity
from manyflow.errors import InputError, SolverError, UnsupportedError
from manyflow.models.base import flow_program
from manyflow.models.problem import Problem
from manyflow.models.traffic import Traffic
from manyflow.program.obstacle import obstacle_to
from manyflow.program.outer_routing import routing_of
from manyflow.program.routing import Routing
from manyflow.reports.tables import solved
from manyflow.search.result import Result
from manyflow.search.settings import Settings
from manyflow.search.starts import as_start
from manyflow.search.tracker import Tracker

_EXACT, _NEARLY_EXACT = 1e-10, 1e-7


class Gradient(NamedTuple):
    """The derivatives of one figure, with the equilibrium moving."""

    toll: Floats
    """By link. A toll is in the unit that `best_tolls` uses."""
    capacity: Floats
    free_flow_time: Floats
    """By link. NaN where a model has edited the link's delay."""
    demand: Floats
    """By pair or, for traffic, by row of its table. NaN for a pair without demand."""


def gradient(result: Result, of: str | ArrayLike = "total_time") -> Gradient:
    """The derivatives of a figure as the equilibrium moves, by one adjoint solve.

    An equilibrium has no derivative where a path is about to come into use, or to fall out of it.
    There this is the one-sided derivative with the paths in use held as they are.

    Parameters
    ----------
    result : Result
        Of routing or traffic, or of a model whose edits are link costs and linear rows. If its gap
        is over 1e-10, its equilibrium is first solved to that.
    of : "total_time" or array
        An array stands for its product with the link flows.

    Returns
    -------
    Gradient
        With `toll`, `capacity` and `free_flow_time` by link, and `demand` by pair.

    Examples
    --------
    >>> slopes = mf.gradient(mf.solve(mf.read("braess")), "total_time")
    >>> bool(slopes.toll[3] < 0)
    True
    """
    network, problem = solved(result)[0], result.problem
    if not isinstance(problem, Problem | Traffic) or (costs := problem.delay_costs) is None:
        raise UnsupportedError(
            f"gradient takes a result of routing or traffic from solve, not one of {problem!r:.60}"
        )
    times = result.solution.times
    assert times is not None
    adjoint = Adjoint(exact := _exact(result, problem))
    assert exact.basis is not None
    routing = exact.basis.routing
    count = len(routing.costs.surcharge)
    first = count - problem.through_junctions.network.link_count
    links, loads = slice(first, first + network.link_count), adjoint.loads[:count]
    is_time = isinstance(of, str) and of == "total_time"
    weights = np.zeros(count)
    if is_time:
        weights[first:] = _marginal_times(
            result.unit_costs - times, routing.costs, costs.objective, loads, links
        )
    else:
        weights[links] = _checked(of, network.link_count)
    found, flow = adjoint(weights), np.maximum(loads[links], TINY_FLOW)
    is_edited = ~np.isclose(
        routing.costs.curvature(loads)[links], costs.curvature(flow), 1e-6, 1e-50
    )
    is_edited |= ~np.isclose(times, costs.delay(solved(result)[1]) - costs.surcharge, 1e-6, 1e-9)

    def by_column(name: str) -> Floats:
        slopes = np.zeros(len(flow))
        for group in costs.groups:
            if name in group.parameters:
                own, resources = group.links, first + group.links
                slopes[own] = found.price[resources] * _slope(
                    group, group.marginal, name, flow[own]
                )
                slopes[own] += is_time * _slope(group, group.total, name, flow[own])
                slopes[own] += found.limit[resources] * (name == "capacity")
        return np.where(is_edited, np.nan, slopes)

    toll = _by_toll(problem, routing, found, links)
    demand = _by_demand(problem, found, loads[:first])
    return Gradient(toll, by_column("capacity"), by_column("free_flow_time"), demand)


def _exact(result: Result, problem: Problem | Traffic) -> Result:
    """The engine's equilibrium, from the result's own."""
    if result.basis is not None and result.basis.is_whole:
        gap = 0 if result.decisions is not None else result.gap
        if gap is not None and gap <= _EXACT:
            return result
        routing, start = result.basis.routing, result
    elif result.edits == "none" and not obstacle_to(routing_of, program := flow_program(problem)):
        routing, start = routing_of(program), as_start(result, program)
    else:
        raise UnsupportedError(
            "gradient needs a result of path-newton, for a model whose edits are convex link costs "
            "and linear rows on the link flows"
        )
    found = engine.run(routing, Tracker("path-newton", Settings(_EXACT, start=start)))
    if found.gap is None or found.gap > _NEARLY_EXACT:
        raise SolverError(f"the equilibrium is too rough for a gradient: {found}")
    return found


def _marginal_times(
    charges: Floats, solved_costs: LinkCosts, objective: str, loads: Floats, links: slice
) -> Floats:
    """Of the links and then the turns: what one more unit adds to the total time."""
    marginal = solved_costs.marginal(loads)
    if objective == "user":
        marginal += np.where(loads > 0, loads * solved_costs.curvature(loads), 0)
    marginal[links] -= charges
    return marginal[links.start :]


def _checked(of: object, links: int) -> Floats:
    try:
        if (weights := np.asarray(of, float)).shape == (links,) and np.isfinite(weights).all():
            return weights
    except (TypeError, ValueError):
        pass
    raise InputError(f"of must be 'total_time' or {links} numbers, one for each link: {of!r:.60}")


def _slope(group: CostGroup, expression: Expr, name: str, flow: Floats) -> Floats:
    return evaluate(derivative(expression, name), {**group.parameters, FLOW: flow}) + 0 * flow


def _by_toll(
    problem: Problem | Traffic, routing: Routing, found: Sensitivity, links: slice
) -> Floats:
    """Where classes weigh a toll differently, it is a cost on each one's copy of the link."""
    weights = problem.toll_weights
    if routing.shared is None or len(set(weights)) == 1:
        return weights[0] * found.price[links]
    network = problem.through_junctions.network
    is_usable = np.isfinite(np.asarray(problem.through_junctions.class_tolls))
    of_copy, link = np.nonzero(is_usable & np.isin(range(network.link_count), network.usable))
    slopes = np.array(weights)[of_copy] * found.price[: len(link)]
    return np.bincount(link, slopes, network.link_count).astype(float)[: problem.network.link_count]


def _by_demand(problem: Problem | Traffic, found: Sensitivity, before_links: Floats) -> Floats:
    """That of an elastic pair is its demand at zero cost, which may also move its curve."""
    classes = problem.classes if isinstance(problem, Traffic) else [problem]
    amount = np.concatenate([own.demand.amount for own in classes])
    slopes = np.full(len(amount), np.nan)
    slopes[amount > 0] = (
        found.demand if len(found.demand) < len(amount) else found.demand[amount > 0]
    )
    if isinstance(problem, Problem):
        return slopes
    curves, rows = problem.curves, np.full(problem.row_count, np.nan)
    bypasses = np.arange(len(before_links) - len(curves.links), len(before_links))
    moved = found.price[bypasses] * _slope(curves, curves.marginal, "most", before_links[bypasses])
    slopes[np.concatenate([users.slope > 0 for users in problem.classes])] += moved
    cars = np.concatenate([[users.equivalent] * len(users.rows) for users in problem.classes])
    rows[np.concatenate([users.rows for users in problem.classes])] = slopes * cars
    return rows
