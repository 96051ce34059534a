"""`branch-and-price`: the tree over single paths, beside a search for solutions."""

import threading
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from manyflow.deadline import Stopped
from manyflow.decomposition.path_newton.method import PathNewton
from manyflow.decomposition.single_path.form import SinglePaths, single_paths_of
from manyflow.decomposition.single_path.heuristics import Guide, LocalSearch, Routings
from manyflow.decomposition.single_path.master import Point
from manyflow.decomposition.single_path.pricing import Columns
from manyflow.decomposition.single_path.relaxation import PathRelaxation
from manyflow.errors import UnsupportedError, some_of
from manyflow.graph.path_flows import PathFlows
from manyflow.instances.assembly import matching
from manyflow.plugins import Extend, Method
from manyflow.program.obstacle import Obstacle, obstacle_to
from manyflow.program.program import FlowProgram
from manyflow.program.solution import Infeasible, Solution
from manyflow.search.anytime import BRANCH, Move, Search
from manyflow.search.result import Result, Status
from manyflow.search.tracker import Tracker
from manyflow.solvers.base import Outcome, Request
from manyflow.solvers.registry import open_solver

_NODES_AT_ONCE = 10
_MIP_NODES = 300
_MOST_MIP_PATHS = 5_000


@dataclass(frozen=True)
class BranchAndPrice(Method):
    """Branch and price, for pairs that each take a single path.

    Column generation gives a bound over all paths, with cover cuts. Branching bars links to one
    pair, as in Barnhart, Hane and Vance. Rounding with local search gives early solutions.

    Parameters
    ----------
    seed : int
        Of the local search.
    max_nodes : int
        Of the tree. The run ends with them.
    cuts : bool
        Whether to add lifted covers and, in a design, each pair's own forcing rows.
    local_search : bool
        Without it, all solutions come from the tree.
    extend : function, optional
        Gets the outer program, a Pyomo block, once before the run. What it adds is part of the
        problem.
    separators, heuristics : functions, optional
        Your own cuts and solutions: see `Method`.

    Examples
    --------
    >>> links = {"tail": ["a", "a"], "head": ["b", "b"], "capacity": [8, 12], "cost": [1, 2]}
    >>> problem = mf.from_tables(links, {("a", "b"): 10}, single_path=True)
    >>> mf.solve(problem, mf.BranchAndPrice()).flow.tolist()
    [0.0, 10.0]
    """

    seed: int = 0
    max_nodes: int = 1_000_000_000
    cuts: bool = True
    local_search: bool = True
    extend: Extend | None = None

    name = "branch-and-price"
    alternatives = "auto or monolith"
    extends_outer_program = takes_single_paths = calls_blas = True

    def prefers_source(self, program: FlowProgram) -> bool:
        return False

    def obstacle(self, program: FlowProgram) -> Obstacle | None:
        return obstacle_to(single_paths_of, program)

    def solve(self, program: FlowProgram, tracker: Tracker) -> Result:
        form = single_paths_of(program)
        if len(lost := form.stranded()):
            network, demand = form.commodities.network, form.commodities.demand
            labels = map(network.label, demand.origin[lost], demand.destination[lost])
            named = (
                f"{text} ({d:.9g})" for text, d in zip(labels, demand.amount[lost], strict=True)
            )
            return tracker.infeasible(f"no single path has room for {some_of(named, len(lost))}")
        return _Run(self, program, form, tracker).run()


class _Run:
    """One thread at a time works on the tree. Any may search for solutions."""

    def __init__(
        self, method: BranchAndPrice, program: FlowProgram, form: SinglePaths, tracker: Tracker
    ) -> None:
        self._method, self._program, self._form, self._tracker = method, program, form, tracker
        self._search = search = Search(tracker, False, self._take_up)
        self._routings = Routings(form, search)
        outer, pairs = form.outer.program, form.pairs
        penalty = float(np.abs(outer.cost) @ program.column_sizes())
        penalty += pairs.amount.max() * pairs.cost.max(axis=0).sum()
        self._relaxation = PathRelaxation(
            form, search, penalty or 1.0, method.cuts, self._routings.offer
        )
        self._tree_lock = threading.Lock()
        self._status: Status = "iteration_limit"
        self._paths_in_mip = 0

    def run(self) -> Result:
        tracker, search = self._tracker, self._search
        if (start := tracker.earlier()) is not None and not self._take_up(start):
            tracker.decline_start()
        self._first_guide = self._split_optimum() or self._shortest_paths()
        self._routings.fresh.append(self._first_guide.paths)
        self._tree = self._relaxation.tree()
        with search.workers() as start_worker:
            for turn in range(tracker.settings.workers):
                start_worker(partial(self._work, 1000 * self._method.seed + turn))
        if self._tree.is_infeasible:
            return tracker.infeasible("no choice of single paths meets the capacities and rows")
        return tracker.result(tracker.step() or self._status)

    def _split_optimum(self) -> Guide | None:
        """The engine's bound and paths where pairs may split, if it takes the program."""
        program, form = self._program, self._form
        if form.outer.program.integer.any() or form.commodities.supply is not None:
            return None
        blocks = [replace(own, commodities=own.commodities.split()) for own in program.blocks]
        split = replace(program, blocks=blocks, reductions=(), source=None)
        inner = self._tracker.nested(gap=max(self._tracker.settings.gap / 10, 1e-6))
        try:
            found = PathNewton(max_iterations=200).attempt(split, inner)
        except UnsupportedError:
            return None
        if found.status == "infeasible":
            raise Infeasible(found.overload or found.message)
        self._tracker.raise_bound(min(inner.bound, self._tracker.objective))
        solution = split.require_commodities().invert(found.solution)
        if solution.split is None or solution.values is None or solution.row_duals is None:
            return None
        prices = np.nan_to_num(solution.row_duals[form.outer.link_rows]).clip(0)
        columns, shares = self._as_columns(solution.split())
        self._routings.fresh.append(columns)
        return Guide(columns.fullest(shares, len(form.pairs.amount)), solution.values, prices)

    def _shortest_paths(self) -> Guide:
        form = self._form
        program = form.outer.program
        prices = np.append(program.cost, 0.0)[form.outer.flow_columns]
        paths = form.pairs.cheapest(prices, form.room(), form.bars)[1]
        return Guide(paths, np.clip(0, program.lower, program.upper), 0 * prices)

    def _as_columns(self, paths: PathFlows) -> tuple[Columns, np.ndarray]:
        """Those that serve a routed pair, and the share of it that each carries."""
        routed = self._form.commodities.routed
        paths = paths.take(np.flatnonzero(np.isin(paths.commodity, routed)))
        owner = np.searchsorted(routed, paths.commodity)
        columns = Columns(owner, paths.first_link.astype(np.int64), paths.links.astype(np.int64))
        return columns, paths.flow / self._form.pairs.amount[owner]

    def _take_up(self, result: Result) -> bool:
        """An earlier result's fullest paths, if it has any on these links."""
        form, split = self._form, result.solution.split
        network, pairs = form.commodities.network, form.commodities.pairs
        if result.problem is None or split is None:
            return False
        old, paths = result.problem.network, split()
        if (
            old.link_count != network.link_count
            or (matching(old, network) != np.arange(old.link_count)).any()
        ):
            return False
        if form.commodities.supply is None:
            ends = (
                network.tail[paths.links[paths.first_link[:-1]]],
                network.head[paths.links[paths.first_link[1:] - 1]],
            )
            paths = paths._replace(commodity=pairs.find(*ends))
        columns, _ = self._as_columns(paths)
        kept = np.flatnonzero(form.admits(columns))
        flow = paths.flow[np.isin(paths.commodity, form.commodities.routed)][kept]
        chosen = columns.take(kept).fullest(1 + flow, len(form.pairs.amount))
        self._routings.offer(chosen)
        return True

    def _work(self, seed: int) -> None:
        search, local = self._search, LocalSearch(self._routings, seed)
        random = np.random.default_rng(seed)
        while not search.must_stop():
            moves: dict[str, Move] = {}
            if self._method.local_search:
                moves["local search"] = lambda: local.improve(self._guide(random))
            if self._method.local_search and self._has_new_mip():
                moves["master as MIP"] = self._solve_mip
            if self._tree_lock.locked() and not moves:
                return
            search.make_move(moves if self._tree_lock.locked() else moves | {BRANCH: self._branch})

    def _guide(self, random: np.random.Generator) -> Guide:
        relaxation = self._relaxation
        point = relaxation.latest if random.random() < 0.5 else relaxation.root or relaxation.latest
        if point is None:
            return self._first_guide
        return Guide(point.fullest, point.x * relaxation.master.unit, point.prices)

    def _branch(self) -> float:
        tree, relaxation, fresh = self._tree, self._relaxation, self._routings.fresh
        with self._tree_lock:
            for _ in range(_NODES_AT_ONCE):
                if tree.is_done or tree.nodes >= self._method.max_nodes:
                    self._status = "stalled" if tree.is_done else "iteration_limit"
                    self._search.done.set()
                if self._search.must_stop():
                    break
                while fresh:
                    relaxation.master.add_paths(fresh.pop())
                try:
                    tree.visit(relaxation)
                except Stopped:
                    if not self._search.must_stop():
                        raise
                tree.raise_bound()
                if (point := relaxation.latest) is not None:
                    self._tracker.relaxed = partial(self._relaxed, point)
        return 0.5

    def _relaxed(self, point: Point) -> Solution:
        form, master = self._form, self._relaxation.master
        flow = point.shares * form.pairs.amount[point.columns.owner]
        solution = form.solution(point.columns, flow, master.epigraph.point(point.x * master.unit))
        return replace(solution, is_relaxed=True)

    def _has_new_mip(self) -> bool:
        paths = len(self._relaxation.master.paths)
        is_small = (
            self._relaxation.root is not None and len(self._form.pairs.amount) < _MOST_MIP_PATHS / 2
        )
        return is_small and paths > 1.3 * self._paths_in_mip

    def _solve_mip(self) -> None:
        """HiGHS chooses among the known paths."""
        with self._tree_lock:
            master = self._relaxation.master
            self._paths_in_mip = len(master.paths)
            program, columns = master.as_mip()
        seconds = min(self._tracker.remaining, 1 + self._tracker.seconds / 3)
        request = Request(0.5 * self._tracker.settings.gap, seconds, 1)
        count = len(self._form.pairs.amount)

        def watch(best: Outcome) -> bool:
            if best.x is not None:
                self._routings.offer(columns.fullest(best.x[-len(columns.owner) :], count))
            return self._search.must_stop()

        watch(open_solver(program).solve(replace(request, watch=watch, node_limit=_MIP_NODES)))
