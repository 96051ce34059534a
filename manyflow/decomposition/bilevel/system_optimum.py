"""The leader's problem if it also chose the routes: a bound, where that problem is convex."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsmr

from manyflow.arrays import Floats
from manyflow.decomposition.path_newton.method import PathNewton
from manyflow.errors import SolverError, UnboundedError, UnsupportedError
from manyflow.program.flow_block import FlowBlock
from manyflow.program.program import FlowProgram
from manyflow.program.solution import Infeasible
from manyflow.program.stackelberg import Stackelberg
from manyflow.search.tracker import Tracker
from manyflow.solvers.compile import ExpressionRow

_MOST_ROUNDS = 200


def bound_by_system_optimum(form: Stackelberg, given: Floats, tracker: Tracker) -> Floats | None:
    """Raises the tracker's bound, and returns a decision that comes near the system optimum."""
    if (relaxed := _relaxed(form)) is None:
        return None
    with suppress(UnsupportedError, SolverError, UnboundedError):
        run = tracker.nested(gap=min(tracker.settings.gap, 1e-6) / 10 or 1e-10)
        found = PathNewton(max_iterations=_MOST_ROUNDS).attempt(relaxed, run)
        if found.status == "infeasible":
            raise Infeasible(f"{found.message}, whatever the leader decides")
        tracker.raise_bound(run.bound)
        if (values := found.solution.values) is not None:
            columns = relaxed.outer.compiled.columns_of(form.leader.variables)
            return _priced(form, np.append(values, np.nan)[columns], given)
    return None


def _priced(form: Stackelberg, point: Floats, given: Floats) -> Floats:
    """The variables that the system optimum leaves open, such as tolls, get the values at which the
    travellers' marginal costs are nearest to the leader's. That is marginal-cost pricing."""
    count, usage = form.count, form.base.usage_matrix()[:, : form.count]
    is_open = np.isnan(point[count:])
    decision = np.where(is_open, np.nan_to_num(given).clip(*form.levels.bounds), point[count:])
    point = form.point(np.nan_to_num(point), decision)
    if (slopes := usage @ form.price_slopes(point)[:, is_open]).nnz:
        leader, follower = (
            own.program.jacobian(point)[[-1]] for own in (form.leader, form.follower)
        )
        lacking = usage @ (leader - follower).toarray()[0, :count]
        decision[is_open] += lsmr(slopes, np.nan_to_num(lacking), atol=1e-10, btol=1e-10)[0]
    return decision


def _relaxed(form: Stackelberg) -> FlowProgram | None:
    """None if the decision moves the demand, or a row or the objective tells classes apart."""
    commodities, count, leader = form.commodities, form.count, form.leader
    links, own = commodities.network.link_count, leader.program
    elastic = 0 if commodities.unserved is None else len(commodities.unserved.links)
    program = own.with_rows_of(form.excess.program)
    in_terms = program.nonlinear.incidence.sum(axis=0)
    is_used = (program.cost != 0) | (program.magnitudes.sum(axis=0) > 0) | (in_terms > 0)
    first = count - links - elastic
    if len(form.pairs) or is_used[:first].any():
        return None
    is_used[first:count], upper = True, np.r_[form.fixed_limit, own.upper[count:]]
    upper[first : first + elastic] = np.minimum(upper, own.upper)[first : first + elastic]
    program = replace(program, upper=upper, integer=np.zeros(len(upper), bool))
    program = program.only_columns(columns := np.flatnonzero(is_used))
    link_rows, zero = program.row_count + np.arange(links), np.zeros(links)
    program = program.with_rows(sparse.eye_array(links, len(columns), k=elastic), zero, zero)
    names = [*form.names, *(f"total_flow[{link}]" for link in range(links))]
    compiled = replace(
        leader,
        program=program,
        variables=[leader.variables[column] for column in columns],
        constraints=[*leader.constraints, *(ExpressionRow(name, 0) for name in names)],
        sign=1,
    )
    block = FlowBlock(
        replace(commodities, cost=0 * commodities.cost),
        flow_columns=elastic + np.arange(links),
        link_rows=link_rows,
        unserved_columns=np.arange(elastic),
    )
    relaxed = FlowProgram(None, [block], (), lambda *_: relaxed, compiled=compiled)
    return relaxed
