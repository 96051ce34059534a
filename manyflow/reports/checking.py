"""Checks a result against its problem by arithmetic and SciPy's shortest paths, with no solver."""

from dataclasses import asdict, dataclass, replace
from numbers import Real

import numpy as np

from manyflow.display import Summarised
from manyflow.errors import InputError
from manyflow.filenames import PathLike
from manyflow.graph.path_flows import PathFlows
from manyflow.instances.names import positions
from manyflow.instances.network import Network
from manyflow.models.base import BaseProblem, as_problem
from manyflow.models.verification import node_faults, worst
from manyflow.option_types import typed_options
from manyflow.program.solution import Solution
from manyflow.reports.stored import load, on_network
from manyflow.reports.tables import solved
from manyflow.search.result import Result


@dataclass(frozen=True)
class Check(Summarised):
    """What was found. Every figure is recomputed, and None where it cannot be."""

    passed: bool
    feasible: bool
    evidence: str
    """`paths`, `commodities` and `routes` prove feasibility; `classes` and `link totals` can only
    refute it."""
    faults: list[str]
    objective: float | None
    lower_bound: float | None = None
    gap: float | None = None
    relative_gap: float | None = None
    average_excess_cost: float | None = None
    upper_bound: float | None = None
    """Of a maximised objective."""

    def __bool__(self) -> bool:
        return self.passed

    def summary(self) -> dict[str, object]:
        return asdict(self) | {"message": "; ".join(self.faults)}


@typed_options
def check(
    problem: BaseProblem,
    result: Result | PathLike,
    *,
    gap: float | None = None,
    tolerance: float = 1e-6,
) -> Check:
    """Verify a result by arithmetic and SciPy's shortest paths, with no solver.

    Parameters
    ----------
    problem : problem
        What it should be a solution of.
    result : Result, or a file that `load` takes
        Its objective and gap are worked out again. That of a leader must be an equilibrium of
        the problem, which is then its own `problem`.
    gap : float, optional
        It must also meet this gap.
    tolerance : float
        Relative to the flow at a node, to a demand, a capacity or a value.

    Returns
    -------
    Check
        True if the result is feasible and what it claims is true.

    Examples
    --------
    >>> problem = mf.read("braess")
    >>> bool(mf.check(problem, mf.solve(problem)))
    True
    """
    problem = as_problem(problem, "check")
    for name, value in (("gap", gap or 0), ("tolerance", tolerance)):
        if not (isinstance(value, Real) and value >= 0):
            raise InputError(f"the {name} must be zero or more, not {value!r}")
    result = result if isinstance(result, Result) else load(result)
    if (
        result.decisions is not None
    ):  # Its figures are the leader's, and the problem the follower's.
        result = replace(result, objective=None, lower_bound=None, upper_bound=None)
        gap = tolerance if gap is None else gap
    found = problem.verify(solution := _solution_on(problem.network, result), tolerance)
    faults = list(found.faults)
    if (least := problem.lower_bounds) is not None and solution.flow is not None:
        for link in worst(least - solution.flow, tolerance * least):
            name = problem.network.describe(link)
            faults.append(f"{name} carries {solution.flow[link]:.9g}, under its {least[link]:.9g}")
    if solution.flow is not None:
        faults += node_faults(problem.network, solution.flow, tolerance)
    feasible = not faults
    objective = bound = upper_bound = shown_gap = None
    if found.objective is None:
        if feasible and result.objective is not None:
            faults.append("the objective depends on each commodity's flows; store them with --save")
    elif not np.isfinite(found.objective):
        faults = faults or ["the objective is not finite"]
    else:
        objective = float(found.objective)
        slack = tolerance * abs(objective)
        if result.objective is not None and not abs(result.objective - objective) <= slack:
            faults.append(f"the objective is {objective:.12g}, not {result.objective:.12g}")
        if feasible and result.lower_bound is not None and result.lower_bound > objective + slack:
            faults.append(f"the lower bound {result.lower_bound:.12g} is above the objective")
        if feasible and found.lower_bound is not None:
            bound = min(float(found.lower_bound), objective)
            shown_gap = (objective - bound) / (abs(objective) or 1)
        if feasible and result.upper_bound is not None and result.upper_bound < objective - slack:
            faults.append(f"the upper bound {result.upper_bound:.12g} is below the objective")
        if feasible and found.upper_bound is not None and np.isfinite(found.upper_bound):
            upper_bound = max(float(found.upper_bound), objective)
            shown_gap = (upper_bound - objective) / (abs(objective) or 1)
    if gap is not None and feasible and not (shown_gap is not None and shown_gap <= gap):
        faults.append(f"a gap of {gap:g} is not shown")
    return Check(
        passed=not faults,
        feasible=feasible,
        evidence=found.evidence,
        faults=faults,
        objective=objective,
        lower_bound=bound,
        gap=shown_gap,
        relative_gap=found.relative_gap,
        average_excess_cost=found.average_excess_cost,
        upper_bound=upper_bound,
    )


def _solution_on(network: Network, result: Result) -> Solution:
    """In this network's positions. The paths are worked out only if they are asked for."""
    own, _ = solved(result)
    solution, place = on_network(result, network)

    def split() -> PathFlows:
        node, paths = positions(network.names, own.names, "check"), result.path_flows
        origin, destination = node[paths.origin], node[paths.destination]
        return paths._replace(origin=origin, destination=destination, links=place[paths.links])

    return replace(solution, split=split)
