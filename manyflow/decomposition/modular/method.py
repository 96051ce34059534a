"""`modular`: cutting planes and HiGHS's tree for the bound, beside a search for designs."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from itertools import count, islice

import numpy as np
from scipy import sparse

from manyflow.arrays import Bools, moving
from manyflow.deadline import in_this_run
from manyflow.decomposition.method import Method
from manyflow.decomposition.modular.annealing import Annealing
from manyflow.decomposition.modular.designs import Designs
from manyflow.decomposition.modular.epigraph import nonconvex_terms
from manyflow.decomposition.modular.search import Search
from manyflow.decomposition.modular.separation import Separator
from manyflow.errors import InputError
from manyflow.instances.assembly import matching
from manyflow.program.design_rows import check_link_rows
from manyflow.program.network_loading import NetworkLoading
from manyflow.program.obstacle import Cause, Obstacle, attempted
from manyflow.program.program import FlowProgram
from manyflow.program.solution import Infeasible, Solution
from manyflow.search.result import Result, Status
from manyflow.search.tracker import Tracker
from manyflow.solvers.base import Outcome, Request
from manyflow.solvers.program import Program
from manyflow.solvers.registry import open_solver

_MOST_CUT_ROUNDS = 60
_TAILING_OFF = 2e-3  # Of what the cuts have gained so far, in three rounds.
_PATIENCE = 3  # Rounds of search without a better design, before a lone thread turns to the tree.


@dataclass(frozen=True)
class ModularSearch(Method):
    """Good modular designs soon and, given time, a proof of optimality."""

    seed: int = 0
    max_iterations: int = 1_000_000
    """Rounds of the search."""
    max_nodes: int = 1_000_000_000
    """Of the tree. With none, the bound is that of the cuts."""
    cuts: bool = True

    name = "modular"
    calls_blas = True

    def obstacle(self, program: FlowProgram) -> Obstacle | None:
        commodities = program.commodities
        if commodities is None or not program.is_modular:
            return Obstacle(Cause.STRUCTURE, "modules", "the model has no {} to install")
        terms = program.outer
        found = next(iter(commodities.refused.values()), None) or commodities.too_large
        found = found or attempted(lambda: check_link_rows(terms))
        found = found or terms.nonlinear_row or terms.nonconvexity
        if found is None and terms.program.nonlinear and nonconvex_terms(terms.program):
            name = terms.compiled.objective.name
            return Obstacle(Cause.NONLINEAR, name, "a term of {} is not convex on its own")
        return found

    def solve(self, program: FlowProgram, tracker: Tracker) -> Result:
        return _Run(self, program, tracker).run()


class _Run:
    """Only the calling thread talks to the tracker."""

    def __init__(self, method: ModularSearch, program: FlowProgram, tracker: Tracker) -> None:
        commodities, problem = program.commodities, program.problem
        assert commodities is not None and problem is not None and problem.catalogue is not None
        outer = tracker.declared(program, shortcuts=False).outer
        self._method, self._tracker = method, tracker
        self._loading = loading = NetworkLoading.of(commodities, problem.catalogue, outer)
        self._designs = Designs(loading, outer, tracker)
        self._objective, self._flow_columns = outer.compiled.objective.name, outer.flow_columns
        self._has_choice = bool(len(loading.size) and len(loading.demand))
        self._annealing = None
        if self._has_choice and commodities.paths is None:
            unit_cost = np.append(outer.program.cost, 0.0)[outer.flow_columns]
            self._annealing = Annealing(loading, outer.program, unit_cost)

    def run(self) -> Result:
        tracker = self._tracker
        self._take_start()
        first, *others = (self._search(turn) for turn in range(tracker.settings.workers))
        with ThreadPoolExecutor(max(len(others), 1)) as pool:
            try:
                rounds = first.rounds() if self._has_choice else iter(())
                rounds = islice(rounds, self._method.max_iterations)
                searches = [pool.submit(in_this_run(self._search_on), search) for search in others]
                next(rounds, None)
                self._report()
                self._cut()
                idle = 0
                while not others and idle < _PATIENCE and not self._report():
                    before, is_over = tracker.objective, next(rounds, True)
                    idle = _PATIENCE if is_over else (idle + 1) * (self._designs.best[0] >= before)
                status = self._branch()
                while status == "iteration_limit" and not all(s.done() for s in searches):
                    if self._designs.done.wait(0.1) or self._report():
                        break
            finally:
                self._designs.done.set()
        for search in searches:
            search.result()
        return tracker.result(self._report() or status)

    def _search(self, turn: int) -> Search:
        seed = 1000 * self._method.seed + turn
        return Search(self._designs, self._annealing, seed)

    def _search_on(self, search: Search) -> None:
        for _ in islice(search.rounds(), self._method.max_iterations * self._has_choice):
            if self._designs.done.wait(1e-3):
                return

    def _report(self) -> Status | None:
        cost, x = self._designs.best
        if cost < self._tracker.objective:
            self._tracker.offer(cost, Solution(values=x))
        return self._tracker.step()

    def _take_start(self) -> None:
        """An earlier design's capacities, with whatever must be added to them."""
        loading, start = self._loading, self._tracker.earlier()
        if start is None or start.problem is None or start.modules is None:
            return self._tracker.decline_start()
        place, counts = matching(start.problem.network, loading.network), 0 * loading.size
        for link, size, number in start.modules[["link", "capacity", "count"]].to_numpy():
            if (own := place[int(link)]) >= 0:
                same = (loading.circuit == loading.circuit_of_link[own]) & (loading.size == size)
                counts[np.flatnonzero(same)[:1]] += number
        for upper in (counts, counts + np.inf):
            if self._designs.best[1] is None:
                self._designs.solve_within(counts, upper, 1)
        return None

    def _cut(self) -> None:
        """Rounds of cuts on the linear relaxation. Those that bind in the end go to the tree."""
        designs, loading, tracker = self._designs, self._loading, self._tracker
        plain = designs.relaxation
        solver = open_solver(replace(plain, integer=np.zeros_like(plain.integer)))
        separator = Separator(loading, np.random.default_rng(self._method.seed))
        spread, bounds = moving(loading.column, len(plain.cost)), list[float]()
        for turn in count():
            request = Request(time_limit=tracker.remaining, watch=lambda _: self._designs.stopped())
            found = solver.solve(request)
            if found.status == "infeasible":
                raise Infeasible("no choice of modules carries the demand")
            if found.status != "optimal" or found.x is None:
                return
            tracker.raise_bound(found.bound)
            designs.note(found.x)
            bounds.append(found.objective)
            counts = found.x[loading.column]
            gains = bounds[-1] - bounds[max(turn - 3, 0)] > _TAILING_OFF * (bounds[-1] - bounds[0])
            if self._report() or turn == _MOST_CUT_ROUNDS or (turn > 5 and not gains):
                break
            new = designs.epigraph.tangents(found.x)
            if self._method.cuts and self._has_choice:
                cuts = [separator.by_shrinking(counts, found.x[self._flow_columns])]
                if len(cuts[0][1]) < 10:
                    cuts.append(separator.by_routing(counts, tracker))
                new += [
                    (sparse.csr_array(rows) @ spread, least, least + np.inf)
                    for rows, least in cuts
                    if len(least)
                ]
            if not new:
                break
            if turn % 4 == 3:
                solver.delete_rows(
                    plain.row_count
                    + np.flatnonzero(~_binding(solver.program, found)[plain.row_count :])
                )
            for rows in new:
                solver.add_rows(*rows)
        designs.fractional = counts
        kept = plain.row_count + np.flatnonzero(_binding(solver.program, found)[plain.row_count :])
        cut = solver.program.only_rows(kept)
        designs.add_rows(cut.matrix, cut.row_lower, cut.row_upper)

    def _branch(self) -> Status:
        """Under a convex cost, the tree is grown again whenever its design adds tangents."""
        designs, tracker = self._designs, self._tracker

        def watch(best: Outcome) -> bool:
            if best.x is not None:
                designs.offer(best.x)
            tracker.raise_bound(min(best.bound, designs.best[0]))
            return self._report() is not None

        while not self._designs.stopped() and self._method.max_nodes:
            gap, nodes = 0.9 * tracker.settings.gap, self._method.max_nodes
            request = Request(gap, tracker.remaining, 1, designs.start(), watch, node_limit=nodes)
            found = open_solver(designs.relaxation).solve(replace(request, better=designs.start))
            if found.status == "unbounded":
                raise InputError(f"the model is unbounded: nothing limits {self._objective}")
            if found.status == "infeasible":
                raise Infeasible("no choice of modules carries the demand")
            if watch(found) or found.status != "optimal" or found.x is None:
                return "iteration_limit" if found.status == "iteration_limit" else "stalled"
            if not designs.refine(found.x):
                return "stalled"
            counts = np.round(found.x[self._loading.column])
            designs.solve_within(counts, counts, 1)
        return "iteration_limit"


def _binding(program: Program, found: Outcome) -> Bools:
    """Of the rows that have a lower side."""
    slack = program.matrix @ found.x - program.row_lower
    return slack <= 0.02 * np.minimum(np.abs(program.row_lower), 1) + 1e-7
