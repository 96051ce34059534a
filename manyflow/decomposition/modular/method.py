"""`modular`: cutting planes and a tree for the bound, beside a search for designs."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import count

import numpy as np
from scipy import sparse

from manyflow.arrays import Bools, selection_matrix
from manyflow.decomposition.modular.annealing import Annealing
from manyflow.decomposition.modular.choices import Choices
from manyflow.decomposition.modular.heuristics import NO_DESIGN, Designs, Heuristics, counts_in
from manyflow.decomposition.modular.level_tree import LevelTree
from manyflow.decomposition.modular.queue_search import QueueRun
from manyflow.decomposition.modular.queues import unedited_limits
from manyflow.decomposition.modular.separation import CutSetSeparator
from manyflow.decomposition.modular.solver_tree import SolverRelaxation
from manyflow.plugins import Extend, Method, later_option
from manyflow.program.commodities import Commodities
from manyflow.program.coupled import own_blocks
from manyflow.program.design_rows import check_link_rows
from manyflow.program.network_loading import NetworkLoading
from manyflow.program.obstacle import Cause, Obstacle, obstacle_to, refuse_if
from manyflow.program.outer import Outer
from manyflow.program.program import FlowProgram
from manyflow.program.solution import Infeasible, Solution
from manyflow.search.anytime import BRANCH, Search
from manyflow.search.result import Result, Status
from manyflow.search.tracker import Tracker
from manyflow.solvers.base import Outcome, Request
from manyflow.solvers.epigraph import nonconvex_terms
from manyflow.solvers.program import Program
from manyflow.solvers.registry import open_solver

_MOST_CUT_ROUNDS = 60
_TAILING_OFF = 2e-3  # Of what the cuts have gained so far, in three rounds.
_TRIAL = 4.0  # Seconds before the bounds of the two trees are compared.
_PATIENCE = 3  # Rounds of search without a better design, before a lone thread turns to the tree.


@dataclass(frozen=True)
class ModularSearch(Method):
    """Modular design: good designs soon and, given time, a proof of optimality.

    Cut-set inequalities and a tree give the bound, beside annealing and sub-MIPs.

    Parameters
    ----------
    seed : int
        Of the heuristics and the separation.
    max_iterations : int
        The most moves of each thread.
    max_nodes : int
        Of the tree. With 0 the bound is that of the cuts.
    cuts : bool
        Whether to add the inequalities.
    extend : function, optional
        Gets the outer program, a Pyomo block, once before the run. What it adds is part of the
        problem.
    separators, heuristics : functions, optional
        Your own cuts and solutions: see `Method`.

    Examples
    --------
    >>> links, sizes = {"tail": ["a"], "head": ["b"]}, {"capacity": [4, 10], "cost": [5, 9]}
    >>> problem = mf.from_tables(links, {("a", "b"): 13}, modules="any", module_table=sizes)
    >>> round(mf.solve(problem, mf.ModularSearch()).objective)
    14
    """

    seed: int = 0
    max_iterations: int = 1_000_000
    max_nodes: int = 1_000_000_000
    cuts: bool = True
    extend: Extend | None = later_option(None)

    name = "modular"
    extends_outer_program = True
    calls_blas = True

    def obstacle(self, program: FlowProgram) -> Obstacle | None:
        if (block := program.block) is None or block.catalogue is None:
            return Obstacle(Cause.STRUCTURE, "modules", "the model has no {} to install")
        terms, commodities = program.outer, block.commodities
        found = obstacle_to(_with_whole_demand, commodities, terms) or commodities.too_large
        found = found or obstacle_to(check_link_rows, terms)
        found = found or terms.nonconvexity
        if found is None and terms.program.nonlinear and nonconvex_terms(terms.program):
            name = terms.compiled.objective.name
            return Obstacle(Cause.NONLINEAR, name, "a term of {} is not convex on its own")
        return found

    def solve(self, program: FlowProgram, tracker: Tracker) -> Result:
        if (limits := unedited_limits(program)) is not None:
            run = QueueRun(program, limits, tracker, 1000 * self.seed)
            return run.run(self.max_iterations, self.max_nodes)
        return _ModularRun(self, program, tracker).run()


def _with_whole_demand(commodities: Commodities, outer: Outer) -> Commodities:
    """The inequalities hold beside any edit to a commodity that still has to carry its demand."""
    if not commodities.refused:
        return commodities
    own = own_blocks(commodities, outer)
    refuse_if(commodities.first_refusal if len(own.bypass_columns) else None)
    return own.commodities


class _ModularRun:
    """The first thread cuts at the root and then takes a tree. The others run heuristics.

    That is HiGHS's tree, unless the tree on the levels leaves it behind in a trial.
    """

    def __init__(self, method: ModularSearch, program: FlowProgram, tracker: Tracker) -> None:
        assert program.block is not None and program.block.catalogue is not None
        commodities = _with_whole_demand(program.block.commodities, program.outer)
        whole = program.whole and tracker.declared(program.whole)
        outer = (whole or tracker.declared(program, shortcuts=False)).outer
        self._method, self._tracker = method, tracker
        self._loading = loading = NetworkLoading.of(commodities, program.block.catalogue, outer)
        self._search = Search(tracker, True, self._take_up)
        self._designs = Designs(loading, outer, self._search)
        self._status: Status = "iteration_limit"
        self._objective, self._flow_columns = outer.compiled.objective.name, outer.flow_columns
        self._has_choice = bool(len(loading.size) and len(loading.demand))
        self._levels: LevelTree | None = None
        self._choices = self._annealing = None
        if self._has_choice and commodities.paths is None:
            ample = 2 * loading.demand.amount.sum()
            self._choices = Choices(loading, self._designs.relaxation, outer.flow_columns, ample)
            self._annealing = Annealing(self._choices)

    def run(self) -> Result:
        tracker, search, seed = self._tracker, self._search, 1000 * self._method.seed
        if (start := tracker.earlier()) is not None and not self._take_up(start):
            tracker.decline_start()
        first, *others = (
            Heuristics(self._designs, self._annealing, seed + turn)
            for turn in range(tracker.settings.workers)
        )
        with search.workers() as start_worker:
            for heuristics in others:
                start_worker(partial(self._improve, heuristics))
            if self._has_moves(first):
                first.make_move({})
            tracker.step()
            self._cut()
            start_worker(partial(self._lead, first, is_alone=not others))
        return tracker.result(tracker.step() or self._status)

    def _has_moves(self, heuristics: Heuristics) -> bool:
        return self._has_choice and heuristics.moves < self._method.max_iterations

    def _improve(self, heuristics: Heuristics, patience: float = math.inf) -> None:
        """Make moves until so many in a row have found no better design."""
        search = self._search
        while self._has_moves(heuristics) and search.schedule.non_improving < patience:
            if search.done.wait(1e-3) or search.must_stop():  # A move may have nothing to try.
                return
            levels = self._levels
            heuristics.make_move({BRANCH: levels.branch} if levels and levels.is_of_use else {})

    def _lead(self, heuristics: Heuristics, is_alone: bool) -> None:
        if is_alone:
            self._improve(heuristics, _PATIENCE)
        if not self._method.max_nodes or self._search.must_stop():
            return
        if (levels := self._level_tree()) is not None:
            self._levels, trial = levels, self._tracker.seconds + _TRIAL

            def is_behind(bound: float) -> bool:
                return self._tracker.seconds > trial and levels.is_ahead_of(bound)

            if not is_alone and self._solve_whole(is_behind):
                return
            self._levels = levels if levels.has_room_for_threads else None
            while levels.is_of_use and not self._search.must_stop():
                levels.branch()
            if levels.is_spent:
                return
        if not self._search.must_stop():
            self._solve_whole(lambda _: False)

    def _level_tree(self) -> LevelTree | None:
        """With its root solved, if it promises more than HiGHS's tree."""
        if self._choices is None or not LevelTree.suits(self._choices, self._designs):
            return None
        levels = LevelTree(self._choices, self._designs, self._method.max_nodes)
        return levels if levels.solve_root() else None

    def _solve_whole(self, is_behind: Callable[[float], bool]) -> bool:
        """HiGHS's tree on the whole model. Returns False if it gave up, since it fell behind."""
        relaxation = SolverRelaxation(
            self._designs, self._method.max_nodes, self._objective, is_behind
        )
        (tree := relaxation.tree()).visit(relaxation)
        if tree.is_infeasible:
            raise Infeasible(NO_DESIGN)
        tree.raise_bound()
        if not (relaxation.is_spent or relaxation.has_given_up):
            self._status = "stalled"
            self._search.done.set()
        return not relaxation.has_given_up

    def _take_up(self, result: Result) -> bool:
        """An earlier design's capacities, with whatever must be added. Returns if it has any."""
        if (counts := counts_in(result, self._loading, len(self._designs.program.cost))) is None:
            return False
        self._designs.solve_within(counts, counts, 1)
        if not self._search.incumbents.kept:
            self._designs.solve_within(counts, counts + np.inf, 1)
        return True

    def _cut(self) -> None:
        """Rounds of cuts on the linear relaxation. Those that bind in the end go to the tree."""
        designs, loading, tracker = self._designs, self._loading, self._tracker
        plain = designs.relaxation
        solver = open_solver(replace(plain, integer=np.zeros_like(plain.integer)))
        separator = CutSetSeparator(loading, np.random.default_rng(self._method.seed))
        spread, bounds = selection_matrix(loading.column, len(plain.cost)), list[float]()
        for turn in count():
            request = Request(
                time_limit=tracker.remaining, watch=lambda _: self._search.must_stop()
            )
            found = solver.solve(request)
            if found.status == "infeasible":
                raise Infeasible(NO_DESIGN)
            if found.status != "optimal" or found.x is None:
                return
            tracker.raise_bound(found.bound)
            designs.note(found.x)
            bounds.append(found.objective)
            counts = found.x[loading.column]
            gains = bounds[-1] - bounds[max(turn - 3, 0)] > _TAILING_OFF * (bounds[-1] - bounds[0])
            tracker.relaxed = partial(
                Solution, values=designs.epigraph.point(found.x), is_relaxed=True
            )
            if tracker.step() or turn == _MOST_CUT_ROUNDS or (turn > 5 and not gains):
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
        is_on_counts = abs(cut.matrix) @ (spread.sum(axis=0) == 0) == 0  # It is no tangent.
        designs.cuts = cut.only_rows(np.flatnonzero(is_on_counts))
        designs.add_rows(cut.matrix, cut.row_lower, cut.row_upper)


def _binding(program: Program, found: Outcome) -> Bools:
    """Of the rows that have a lower side."""
    slack = program.matrix @ found.x - program.row_lower
    return slack <= 0.02 * np.minimum(np.abs(program.row_lower), 1) + 1e-7
