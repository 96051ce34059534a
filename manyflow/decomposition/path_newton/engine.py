"""The rounds of path-newton: price, certify, add paths, equilibrate."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

from manyflow.decomposition.infeasibility import Overload, find_overload
from manyflow.decomposition.oracles.paths import Paths, link_flows, merge
from manyflow.decomposition.oracles.shortest_paths import ShortestPaths
from manyflow.decomposition.path_newton.coupled import newton_step
from manyflow.decomposition.path_newton.loads import Loads, reprice
from manyflow.decomposition.path_newton.penalties import Penalties
from manyflow.decomposition.path_newton.shifts import sweep
from manyflow.decomposition.path_newton.swaps import commit, find_swaps
from manyflow.decomposition.result import Excess, Result, Solution
from manyflow.decomposition.tracker import Tracker
from manyflow.models.problem import Problem

_AIM = 0.01  # Sweeps are cheap, so they aim to leave this share of the excess cost...
_TOLERATED = 0.1  # ...and the coupled step is taken only if they leave more than this.
_SWEEPS = 6
_THRIFT = 20
_OVERHEAD = 100_000  # What the Python of a round costs, in arcs scanned.
_PATIENCE = 60


def run(
    problem: Problem, tracker: Tracker, paths: Paths | None, coupled: bool, rounds: int
) -> Result:
    costs, demand = problem.costs, problem.demand.amount
    penalties = Penalties(costs, typical_flow=demand.mean() if len(demand) else 1.0)
    loads = penalties.loads
    with ThreadPoolExecutor(tracker.settings.workers) as pool:
        oracle = ShortestPaths(problem.network, problem.demand, pool.map)
        if paths is None:
            paths = merge(Paths.none(len(demand)), oracle.paths(loads.price)[1], demand)
        for _ in range(rounds):
            loads.flow[:] = flow = link_flows(paths, len(loads.flow))
            reprice(loads)
            distance, new_paths = oracle.paths(loads.price, paths)

            # The Lagrangian bound at these prices: shortest paths, plus each link's best response.
            paid, least = float((loads.price * flow).sum()), float((distance * demand).sum())
            response = penalties.response()
            value = costs.value(response).sum()
            tracker.raise_bound(value + (least - (loads.price * response).sum()))
            mismatch = penalties.mismatch(response)
            if feasible := penalties.feasible():
                objective = costs.value(flow).sum() if mismatch else value
                tracker.offer(objective, Solution(flow, paths, Excess(paid, least)))
            if status := tracker.step():
                return tracker.result(status)
            if tracker.stalled(_PATIENCE):
                return tracker.result("stalled", f"no progress in {_PATIENCE} rounds")

            # Stiffer stand-ins slow the shifts down, so they wait until the flows have caught up.
            if mismatch and paid - least <= np.clip(mismatch / 2, 1e-14 * paid, 0.03 * paid):
                if not feasible and (overload := _overload(problem, oracle, penalties)):
                    return tracker.result("infeasible", overload.explain(problem), overload)
                penalties.tighten(response)
            paths = merge(paths, new_paths, demand)
            _equilibrate(paths, loads, coupled, oracle.work + _OVERHEAD, tracker)
    return tracker.result("iteration_limit")


def _equilibrate(paths: Paths, loads: Loads, coupled: bool, work: int, tracker: Tracker) -> None:
    """Shift flow among the known paths, with a second choice of basic paths if it takes that."""
    for cycle in range(2):
        swaps, members, excess = find_swaps(paths, loads.price)
        if cycle == 0:
            # Where a sweep is cheap beside the `work` of pricing, more of them save whole rounds.
            thrift = min(max(work / (_THRIFT * len(swaps.link) + 1), 1), 10)
            goal, tolerated = _AIM / thrift**3 * excess, _TOLERATED * excess
        excess = sweep(swaps, loads, goal, int(_SWEEPS * thrift))
        if coupled and excess > tolerated:
            newton_step(swaps, loads, tolerated / 2)
            excess = sweep(swaps, loads, goal, 2)
        commit(swaps, members, paths.flow)
        if excess <= goal or tracker.status:
            return


def _overload(problem: Problem, oracle: ShortestPaths, penalties: Penalties) -> Overload | None:
    """What the stand-ins add to the prices points at the links that cannot cope."""
    loads, bent = penalties.loads, penalties.bent()
    pressure = np.zeros(len(loads.flow))
    pressure[bent] = loads.price[bent] - problem.costs.marginal(pressure)[bent]
    return find_overload(problem, oracle, loads.flow, pressure)
