"""A model's link costs taken apart into time and tolls."""

from collections.abc import Iterator

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base import ExpressionData
from pyomo.core.expr.calculus.derivatives import Modes, differentiate
from pyomo.core.expr.numeric_expr import SumExpression
from pyomo.core.expr.numvalue import NumericValue
from pyomo.core.expr.visitor import identify_mutable_parameters, identify_variables

from manyflow.algebra.to_pyomo import to_pyomo
from manyflow.arrays import Floats
from manyflow.costs.delays import FLOW
from manyflow.costs.link_costs import LinkCosts
from manyflow.errors import InputError
from manyflow.models.link_terms import by_link, edited_links
from manyflow.program.declaration import Declaration
from manyflow.program.leader import has_decisions

_NAME = "_total_time"


def total_time(model: pyo.ConcreteModel) -> ExpressionData:
    """The sum of flow times delay, with turn penalties and without tolls, as an expression.

    An edited `link_cost[a]` is read as the formulated one is: at user equilibrium as the integral
    of the delay. Its terms that are the flow times a leader's variables are tolls. A model with a
    `Leader` follows edits that come after this call.

    Parameters
    ----------
    model : Pyomo model
        From `formulate`, for a routing problem or for traffic.

    Returns
    -------
    Pyomo expression
        Its value at a solution is the result's `total_time`.

    Examples
    --------
    >>> model = mf.formulate(mf.read("braess"))
    >>> time = mf.total_time(model)
    >>> _ = mf.solve(model)
    >>> round(time())
    552
    """
    declaration = Declaration.of(model)
    costs = None if declaration is None else declaration.problem.delay_costs
    if declaration is None or costs is None:
        raise InputError(f"total_time takes a routing model from formulate, not {model!r:.60}")
    edited, times = set(edited_links(model)), []
    for link, group, parameters in by_link(model.parameters, costs):
        flow = declaration.flow[link]
        if link not in edited:
            times.append(to_pyomo(group.total, {**parameters, FLOW: flow}))
            continue
        for term in _summands(model.link_cost[link].expr):
            if not _is_toll(model, link, term) and not _is_surcharge(model, link, term):
                times.append(flow * _slope(term, flow) if costs.objective == "user" else term)
    times += [model.turn_cost] if declaration.problem.junctions is not None else []
    if model.component(_NAME) is None:
        model.add_component(_NAME, pyo.Expression())
    model.component(_NAME).set_value(pyo.quicksum(times))
    return model.component(_NAME)


def refresh_total_time(model: pyo.ConcreteModel) -> None:
    if model.component(_NAME) is not None:
        total_time(model)


def charges(model: pyo.ConcreteModel, costs: LinkCosts) -> tuple[Floats, Floats]:
    """What a unit pays on each link besides time: its surcharge, and the leader's tolls."""
    surcharge, tolls = costs.surcharge.copy(), np.zeros(len(costs.surcharge))
    for link in edited_links(model):
        terms, flow = list(_summands(model.link_cost[link].expr)), model.flow[link]
        surcharge[link] *= any(_is_surcharge(model, link, term) for term in terms)
        tolls[link] = sum(pyo.value(_slope(t, flow)) for t in terms if _is_toll(model, link, t))
    return surcharge, tolls


def _summands(expression: NumericValue) -> Iterator[NumericValue]:
    if isinstance(expression, SumExpression):
        for summand in expression.args:
            yield from _summands(summand)
    elif hasattr(expression, "is_expression_type"):
        yield expression


def _slope(term: NumericValue, flow: NumericValue) -> NumericValue | float:
    was_fixed, flow.fixed = flow.fixed, False
    try:
        return differentiate(term, wrt=flow, mode=Modes.reverse_symbolic)
    finally:
        flow.fixed = was_fixed


def _is_linear(term: NumericValue, flow: NumericValue) -> bool:
    return all(own is not flow for own in identify_variables(_slope(term, flow)))


def _is_toll(model: pyo.ConcreteModel, link: int, term: NumericValue) -> bool:
    return has_decisions(term) and _is_linear(term, model.flow[link])


def _is_surcharge(model: pyo.ConcreteModel, link: int, term: NumericValue) -> bool:
    surcharge = model.parameters.surcharge[link]
    has_it = any(own is surcharge for own in identify_mutable_parameters(term))
    return has_it and _is_linear(term, model.flow[link])
