"""The rounds of path-newton: price, certify, add paths, equilibrate."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

from manyflow.arrays import Floats
from manyflow.decomposition.infeasibility import find_overload
from manyflow.decomposition.oracles.paths import NewPaths, Paths, link_flows, merge
from manyflow.decomposition.oracles.shortest_paths import NegativeCycleError, ShortestPaths
from manyflow.decomposition.path_newton.coupled import newton_step
from manyflow.decomposition.path_newton.loads import reprice
from manyflow.decomposition.path_newton.penalties import Penalties
from manyflow.decomposition.path_newton.shifts import sweep
from manyflow.decomposition.path_newton.swaps import bound_swaps, commit, find_swaps
from manyflow.decomposition.path_newton.task import Task
from manyflow.decomposition.result import Excess, Overload, Result, Solution
from manyflow.decomposition.tracker import Tracker
from manyflow.errors import UnsupportedError, some_of

_AIM = 0.01  # Sweeps are cheap, so they aim to leave this share of the excess cost...
_TOLERATED = 0.1  # ...and the coupled step is taken only if they leave more than this.
_SWEEPS = 6
_THRIFT = 20
_OVERHEAD = 100_000  # What the Python of a round costs, in arcs scanned.
_PATIENCE = 60
_MOST_CYCLIC_ROUNDS = 25


def run(
    task: Task,
    tracker: Tracker,
    paths: Paths | None = None,
    coupled: bool = True,
    rounds: int = 10_000,
) -> Result:
    with ThreadPoolExecutor(tracker.settings.workers) as pool:
        oracle = ShortestPaths(task.problem.network, task.problem.demand, pool.map, task.bars)
        return _Engine(task, tracker, oracle, coupled).run(paths, rounds)


def overload_of(task: Task, tracker: Tracker) -> Overload | None:
    """For other methods: run only until the demand is seen to fit, or proved not to."""
    return first_fit(task, tracker)._overload if np.isfinite(task.limit).any() else None


def first_fit(task: Task, tracker: Tracker) -> Result:
    return run(task, tracker.nested(callback=lambda now: now.objective is not None))


class _Engine:
    def __init__(self, task: Task, tracker: Tracker, oracle: ShortestPaths, coupled: bool) -> None:
        self.task, self.tracker, self.oracle, self.coupled = task, tracker, oracle, coupled
        self.penalties = Penalties(task)
        self.loads = self.penalties.loads
        self.cyclic_rounds = 0

    def run(self, paths: Paths | None, rounds: int) -> Result:
        task, tracker, penalties, loads = self.task, self.tracker, self.penalties, self.loads
        problem, links = task.problem, task.problem.network.link_count
        costed = len(problem.costs.surcharge)
        if paths is None:
            paths = Paths.none(len(problem.demand))
            _, distance, first_paths = self.price(paths)
            if np.isinf(distance).any():
                return tracker.result("infeasible", problem.cut_off(np.isinf(distance)))
            paths = merge(paths, first_paths, problem.demand.amount)
        for _ in range(rounds):
            flow = link_flows(paths, links)
            loads.flow[:] = task.loads(flow)
            reprice(loads)
            price, distance, new_paths = self.price(paths)

            # The Lagrangian bound at these prices: shortest paths, plus each link's best response.
            paid, least = (
                float((price * flow).sum()),
                float((distance * problem.demand.amount).sum()),
            )
            response = penalties.response()
            value = task.offset + problem.costs.value(response[:costed]).sum()
            if not self.cyclic_rounds:
                tracker.raise_bound(value + (least - (loads.price * response).sum()))
            mismatch = penalties.mismatch(response)
            if feasible := task.admits(loads.flow):
                used = loads.flow[:costed]
                objective = task.offset + problem.costs.value(used).sum() if mismatch else value
                multipliers = loads.price[links:].copy()
                tracker.offer(
                    objective, Solution(flow, paths, Excess(paid, least), price, multipliers)
                )
            if status := tracker.step():
                return tracker.result(status)
            if tracker.stalled(_PATIENCE):
                return tracker.result("stalled", f"no progress in {_PATIENCE} rounds")

            # Stiffer stand-ins slow the shifts down, so they wait until the flows have caught up.
            size = np.abs(loads.price * loads.flow).sum()
            caught_up = paid - least <= np.clip(mismatch / 2, 1e-14 * size, 0.03 * size)
            if (mismatch or not feasible) and (caught_up or self.cyclic_rounds):
                if not feasible and (overload := self.overload()):
                    return tracker.infeasible(overload)
                penalties.tighten(response)
            paths = merge(paths, new_paths, problem.demand.amount)
            self.equilibrate(paths)
        return tracker.result("iteration_limit")

    def price(self, paths: Paths) -> tuple[Floats, Floats, NewPaths]:
        """The link prices, and shortest paths. A passing negative cycle is priced at zero."""
        price = self.task.link_prices(self.loads.price)
        try:
            found = self.oracle.paths(price, paths)
            self.cyclic_rounds = 0
        except NegativeCycleError:
            self.cyclic_rounds += 1
            if self.cyclic_rounds > _MOST_CYCLIC_ROUNDS:
                links = np.flatnonzero(price < 0)
                names = some_of((f"flow[{link}]" for link in links), len(links), most=3)
                raise UnsupportedError(
                    f"the model rewards {names} so much that flow would go round in circles"
                ) from None
            price = np.maximum(price, 0)
            found = self.oracle.paths(price, paths)
        return price, *found

    def equilibrate(self, paths: Paths) -> None:
        """Shift flow among the known paths, with a second choice of basic paths if need be."""
        loads = self.loads
        for cycle in range(2):
            swaps, members = find_swaps(paths, self.task.problem.network.link_count)
            swaps = self.task.extend(swaps)
            excess = bound_swaps(paths, members, swaps, loads.price)
            if cycle == 0:
                # Where a sweep is cheap beside pricing, more of them save whole rounds.
                thrift = (self.oracle.work + _OVERHEAD) / (_THRIFT * len(swaps.link) + 1)
                thrift = min(max(thrift, 1), 10)
                goal, tolerated = _AIM / thrift**3 * excess, _TOLERATED * excess
            excess = sweep(swaps, loads, goal, int(_SWEEPS * thrift))
            if self.coupled and excess > tolerated:
                newton_step(swaps, loads, tolerated / 2)
                excess = sweep(swaps, loads, goal, 2)
            commit(swaps, members, paths.flow)
            if excess <= goal or self.tracker.status:
                return

    def overload(self) -> Overload | None:
        """What the stand-ins add to the prices points at the resources that cannot cope."""
        loads, bent, costs = self.loads, self.penalties.bent(), self.task.problem.costs
        pressure, free = np.zeros((2, len(loads.flow)))
        free[: len(costs.limit)] = costs.marginal(np.zeros(len(costs.limit)))
        pressure[bent] = loads.price[bent] - free[bent]
        return find_overload(self.task, self.oracle, loads.flow, pressure)
