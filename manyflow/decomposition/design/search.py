"""The anytime search for a design. Workers make moves while the main thread keeps the record.

The knapsack relaxation, with cut-set inequalities, gives the first bound and guides the rest.
Dives, annealing and small integer programs improve the design, and branch and bound raises the
bound. The whole program on HiGHS has a thread for as long as its bound keeps up.
"""

import math
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from manyflow.arrays import Floats, selection_matrix
from manyflow.deadline import Stopped
from manyflow.decomposition.design import heuristics
from manyflow.decomposition.design.annealing import anneal
from manyflow.decomposition.design.flow_cuts import cut_rounds
from manyflow.decomposition.design.flows import Flows
from manyflow.decomposition.design.heuristics import PricedRows, consult, dive, slope_scaling
from manyflow.decomposition.design.node_bounds import CompiledVolume, VolumeState
from manyflow.decomposition.design.root import solve_root
from manyflow.decomposition.design.scenarios import ScenarioFlows, ruined
from manyflow.decomposition.relaxations.knapsack import Knapsack
from manyflow.instances.assembly import matching
from manyflow.program.fixed_charge import FixedCharge
from manyflow.program.solution import Solution
from manyflow.search.anytime import BRANCH, Incumbent, Move, Search
from manyflow.search.result import Result
from manyflow.search.tracker import Tracker
from manyflow.search.tree import Node, NodeBound, PseudoCosts, Tree, rows_on_integers
from manyflow.solvers.base import Outcome, Request
from manyflow.solvers.program import Program

_SMALL = 15_000  # Flow variables, up to which the whole program gets a thread at once.
_PATIENCE = 150  # Moves without a gain, after which it gets one whatever its size.
_TRIAL = 5.0  # Seconds before its bound is compared with the tree's.
_WIDE, _TAILING_OFF = 0.02, 0.01  # The gap that is worth cuts, and three rounds' least share of it.
_VERY_WIDE = 0.1  # At the root. The cuts then do not wait for the design to settle.
_SLICE, _SLICE_NODES = 4.0, 200  # For one neighbourhood: seconds or, in a counted run, nodes.
_TREE_WORK = 3e6  # Nodes times flow variables, in one move.
_ANNEALING_WORK, _MOST_ANNEALING_WORK = 1.5e4, 1.5e8  # For each flow variable, and in all.
_NODE_STEPS = 600  # Of the volume algorithm.
_NEARLY_WHOLE, _ROUNDING_SHARE = 0.1, 0.25
_LEAST_TIME = 0.2  # Seconds to value a design, even after the time limit.
_NO_DESIGN = "no design meets the constraints"
_HASTE = 0.1  # The share of that work, and of its charge, until there is a first design.
_FIRST_EFFORT = 0.25  # The share of that work in a first cooling. It doubles with each.
_HOT, _WARM = (1.0, 0.2), (0.35, 0.08)


@dataclass(frozen=True)
class Limits:
    moves: float = math.inf
    nodes: float = math.inf


class KnapsackRelaxation:
    """The volume algorithm on the knapsack dual, as the tree's relaxation."""

    def __init__(self, design: FixedCharge, settle: Callable[[Floats, Floats], float]) -> None:
        self.bounds, self._design, self._settle = CompiledVolume(design), design, settle

    def solve(self, node: Node[VolumeState], cutoff: float) -> NodeBound[VolumeState]:
        found = self.bounds.solve(*self._box(node), node.start, cutoff, _NODE_STEPS)
        integer = self._design.integer
        # Kept off its bounds, every free integer stays a candidate to branch on.
        values = np.clip(found.y[integer], node.lower + 0.001, node.upper - 0.001)
        return NodeBound(found.bound, values, found.ascent, (found.bound, found.gain[integer]))

    def settle(self, leaf: Node[VolumeState]) -> float:
        return self._settle(*self._box(leaf))

    def _box(self, node: Node[VolumeState]) -> tuple[Floats, Floats]:
        """The node's bounds on the integers, as bounds on all of y."""
        lower, upper = self._design.lower.copy(), self._design.upper.copy()
        lower[self._design.integer], upper[self._design.integer] = node.lower, node.upper
        return lower, upper


class FixedChargeSearch:
    """What the workers share: the design, the root's relaxation, the tree and the incumbents."""

    def __init__(self, design: FixedCharge, tracker: Tracker, seed: int, limits: Limits) -> None:
        self.design, self.tracker, self.seed, self.limits = design, tracker, seed, limits
        is_counted = tracker.settings.workers == 1 and limits != Limits()
        self.search = Search(tracker, is_counted, self.take_up)
        self.flows = Flows(design) if design.is_plain else ScenarioFlows(design, tracker)
        self.incumbents = self.search.incumbents
        self._lock, self._proving, self._next_proof = threading.Lock(), False, 0.0
        self._rounding, self._random = 0.0, np.random.default_rng(seed)
        self._proof_bound, self._is_infeasible = -math.inf, False

    def run(self) -> Result:
        design, tracker, search = self.design, self.tracker, self.search
        if self.offer(design.upper) == math.inf and isinstance(self.flows, ScenarioFlows):
            self.flows.require_fit()
        if (start := tracker.earlier()) is not None:
            self.take_up(start)
        if (design.lower == design.upper)[design.integer].all():
            if (bound := self.settle(design.lower, design.upper)) == math.inf:
                return tracker.infeasible(_NO_DESIGN)
            tracker.raise_bound(bound)
            return tracker.result(tracker.step() or "stalled")
        self.relaxed, self.guide = solve_root(design, tracker)
        self.tree = self._plant_tree()
        tracker.relaxed = self.guide.point
        tracker.step()
        with search.workers() as start_worker:
            for number in range(tracker.settings.workers):
                start_worker(partial(self.work, number))
        if (self._is_infeasible or self.tree.is_infeasible) and not self.incumbents.kept:
            return tracker.infeasible(_NO_DESIGN)
        if isinstance(self.flows, ScenarioFlows) and self.incumbents.kept:
            with suppress(Stopped):
                self._keep(self.flows.tidied(self.incumbents.kept[0]))
        search.record()
        return tracker.result(tracker.status or ("iteration_limit" if self.is_spent else "stalled"))

    def _plant_tree(self) -> Tree[VolumeState]:
        design, guide, integer = self.relaxed, self.guide, self.design.integer
        lower, upper = design.lower[integer], design.upper[integer]
        kind = np.int8 if np.abs([lower, upper]).max() < 127 else float
        start = VolumeState(guide.u.astype(np.float32), None, guide.y)
        root = Node(guide.bound, lower.astype(kind), upper.astype(kind), start)
        side, prior = design.side.take(~design.side.has_flows), np.abs(design.fixed[integer])
        on_y = Program.of(0, (0, 0), side.on_y, (-np.inf, side.limit))
        return Tree(
            root,
            self.tracker,
            PseudoCosts(prior + (0.01 * prior.mean() or 1.0)),
            rows_on_integers(replace(on_y, integer=integer)),
            [self.round_off, self.show_point],
            ceiling=design.most + 1e-6 * (1 + abs(design.most)),
        )

    @property
    def is_spent(self) -> bool:
        return (
            self.search.schedule.moves >= self.limits.moves or self.tree.nodes >= self.limits.nodes
        )

    def take_up(self, result: Result) -> None:
        """The open links of an earlier result, which may be for another network."""
        design, opened = self.design, result.solution.open
        if opened is not None and result.problem is not None and design.is_plain:
            place = matching(result.problem.network, design.network)
            opened = opened @ selection_matrix(place, design.network.link_count)
        if opened is not None and len(opened) <= design.network.link_count:
            y = design.upper.copy()
            y[design.opener[: len(opened)]] = opened  # Those of a first scenario stand for all.
            self.offer(y.clip(design.lower, design.upper))

    def offer(self, y: Floats) -> float:
        """Value the design with these links open, and keep it if it is among the best."""
        opened = np.round(y[self.design.opens])

        def evaluate() -> float | None:
            return self._keep(self.flows.evaluate(opened, max(self.tracker.remaining, _LEAST_TIME)))

        value = self.incumbents.once(opened, evaluate)
        return math.inf if value is None else value

    def settle(self, lower: Floats, upper: Floats) -> float:
        """With every integer fixed: keep the cheapest solution, and return a bound on its cost."""
        bound, found = self.flows.settle(lower, upper, max(self.tracker.remaining, _LEAST_TIME))
        if found is not None:
            self._keep(found)
            self.offer(found.y)  # It may have idle links to close.
        return bound

    def _keep(self, found: Incumbent | None) -> float | None:
        if found is None:
            return None
        self.incumbents.add(
            found, Solution(found.x.sum(axis=0), open=found.y, by_commodity=found.x)
        )
        return found.value

    def round_off(self, node: Node, values: Floats) -> None:
        """At a node whose relaxation is nearly whole or, where designs can be repaired, at any."""
        design, began = self.design, self.tracker.seconds
        if np.abs(values - np.round(values)).max() < _NEARLY_WHOLE:
            self.offer(np.clip(np.round(values), node.lower, node.upper))
        elif not design.is_plain and self._rounding < _ROUNDING_SHARE * began:
            relaxed = design.lower.copy()
            relaxed[design.integer] = values
            self.repair(np.floor(relaxed + self._random.uniform(0.3, 0.7)), relaxed)
            self._rounding += self.tracker.seconds - began

    def repair(self, y: Floats, relaxed: Floats, dearness: Floats | float = 1.0) -> None:
        """Offer a design for scenarios with the links that it lacks, as a relaxation wants them."""
        design = self.design
        if isinstance(self.flows, ScenarioFlows):
            y = np.r_[y[design.opens], design.lower[design.added]]
            self.flows.repair(y, dearness * (1.1 - relaxed.clip(0, 1)), self.offer)

    def show_point(self, node: Node[VolumeState], values: Floats) -> None:
        """For the user's heuristics. The flows are estimated only if one of those asks."""

        def point() -> Solution:
            oracle, integer = Knapsack(self.relaxed), self.design.integer
            oracle.lower_y[integer], oracle.upper_y[integer] = node.lower, node.upper
            return consult(oracle, node.start.u.astype(float), 0.003, 100).point()

        self.tracker.relaxed = point

    def work(self, number: int) -> None:
        design, tracker, search = self.design, self.tracker, self.search
        worker = _Worker(self, np.random.default_rng([self.seed, number]))
        if number == tracker.settings.workers - 1:
            for y in slope_scaling(
                worker.rows.design(), self.flows, self.guide.y, lambda: tracker.remaining
            ):
                self.offer(y)
        worker.dive(noise=0.1 * number, keep=0)
        sizes = {"reroute": min(20.0, len(design.demand)), "recombine": 40.0}
        moves: dict[str, Move] = {
            "dive": worker.dive,
            "anneal": worker.anneal,
            BRANCH: worker.branch,
        }
        moves |= {name: partial(worker.explore, name, sizes) for name in sizes}
        if not design.is_plain:  # These two move single commodities over single links.
            del moves["anneal"], moves["reroute"]
            moves["exchange"] = worker.exchange
        while not search.must_stop():
            if self.claim_proof():
                self.prove()
                continue
            search.make_move(moves)
            if self.is_spent:
                search.done.set()

    def promising(self) -> FixedCharge:
        """The design less the choices that the relaxation rules out, but with the best one's."""
        design = self.guide.fixings(self.design, self.tracker.objective)
        if not (kept := self.incumbents.kept):
            return design
        return replace(
            design,
            lower=np.minimum(design.lower, kept[0].y),
            upper=np.maximum(design.upper, kept[0].y),
        )

    def claim_proof(self) -> bool:
        """One worker takes the whole program. A lone one waits until the moves have run dry."""
        tracker, idle = self.tracker, self.search.schedule.non_improving
        if self.limits != Limits() or tracker.seconds < self._next_proof:
            return False
        size = np.count_nonzero(self.guide.fixings(self.design, tracker.objective).usable)
        needs_cuts = self.guide.bound < (1 - _VERY_WIDE) * tracker.objective < math.inf
        is_due = idle > 10 if tracker.settings.workers == 1 else idle > 1 or needs_cuts
        is_small = size <= _SMALL and is_due
        with self._lock:
            claimed = not self._proving and (
                is_small or idle > (_PATIENCE if self.incumbents.kept else _PATIENCE / 3)
            )
            self._proving |= claimed
        return claimed

    def prove(self) -> None:
        """The whole program on HiGHS, whose cuts lift the bound where commodities are few.

        After a trial, HiGHS gives up its thread if it leaves a much wider gap than the tree.
        """
        tracker, incumbents, known = self.tracker, self.incumbents, self.tracker.objective
        design = self.promising()
        cuts = self._flow_cuts(design, known)
        judged_from = max(2 * tracker.seconds, tracker.seconds + _TRIAL)

        def watch(found: Outcome) -> bool:
            if found.x is not None and found.objective < incumbents.best:
                self.offer_point(found.x)
            tracker.raise_bound(min(found.bound, known))
            self._proof_bound, best = found.bound, tracker.objective
            is_behind = best - found.bound > 1.2 * (best - self.tree.bound)
            return self.search.must_stop() or (tracker.seconds > judged_from and is_behind)

        def better(objective: float) -> Floats | None:
            best = next(iter(incumbents.kept), None)
            if best is None or best.x[~design.usable].any():
                return None
            improves = best.value < objective - 1e-9 * abs(best.value)
            return np.r_[best.y, best.x[design.usable]] if improves else None

        request = Request(
            0.99 * tracker.settings.gap, tracker.remaining, 1, watch=watch, better=better
        )
        first = next(iter(incumbents.kept), None)
        watch(outcome := heuristics.solve_part(design, design.usable, first, request, cuts))
        self._is_infeasible |= outcome.status == "infeasible"
        self._next_proof, self._proving = 4 * tracker.seconds, False
        if outcome.status in ("optimal", "infeasible"):
            self.search.done.set()

    def _flow_cuts(self, design: FixedCharge, known: float) -> Program | None:
        """Rounds of these on a small design with a wide gap, until they gain little of it.

        The `design` has every solution that costs less than `known`.
        """
        tracker, cuts, bounds = self.tracker, None, list[float]()
        if np.count_nonzero(design.usable) > _SMALL or not _WIDE < tracker.gap < math.inf:
            return None
        until = tracker.seconds + tracker.remaining / 3

        def request() -> Request:
            return Request(time_limit=tracker.remaining, watch=lambda _: self.search.must_stop())

        for bound, cuts in cut_rounds(design, request, np.random.default_rng(self.seed)):  # noqa: B007
            tracker.raise_bound(min(bound, known))
            bounds.append(bound)
            self._proof_bound = bound
            is_slow = len(bounds) > 3 and bound - bounds[-4] < _TAILING_OFF * (
                tracker.objective - bound
            )
            if (
                is_slow
                or tracker.gap < _WIDE / 2
                or tracker.seconds > until
                or self.search.must_stop()
            ):
                break
        return cuts

    def offer_point(self, point: Floats) -> None:
        """The integers of a solver's point of `FixedCharge.program`."""
        design = self.design
        y = np.round(point[: len(design.fixed)])
        if design.integer[design.added].any():
            self.settle(*np.where(design.integer, y, [design.lower, design.upper]))
        else:
            self.offer(y)

    @property
    def tree_weight(self) -> float:
        """The tree gets more time as the design settles, and little while HiGHS is ahead of it."""
        if self._proof_bound > self.tree.bound:
            return 5.0
        return 1 / (3 + self.search.schedule.non_improving / 5)


class _Worker:
    """One thread's moves. Until there is a design, a dive stands in for the neighbourhoods."""

    def __init__(self, shared: FixedChargeSearch, random: np.random.Generator) -> None:
        self._shared, self._design, self._random = shared, shared.design, random
        self._search, self._tracker, self._guide = shared.search, shared.tracker, shared.guide
        self._relaxation = KnapsackRelaxation(shared.relaxed, shared.settle)
        self.rows = PricedRows(shared.design, shared.guide.prices(shared.design))
        self._effort = _FIRST_EFFORT
        self._unfit: Incumbent | None = None
        """Flows that break some side row, for annealing to start from until there is a design."""

    def branch(self) -> float:
        shared, tree = self._shared, self._shared.tree
        for _ in range(math.ceil(min(_TREE_WORK / (self._design.cost.size + 1), 100))):
            if self._search.must_stop() or shared.is_spent or not tree.visit(self._relaxation):
                break
        tree.raise_bound()
        if tree.is_done:
            self._search.done.set()
        return shared.tree_weight

    def dive(self, noise: float = 0.15, keep: float | None = None) -> None:
        """Keep about this share of the best design's links open: those outside a random region."""
        random, best = self._random, self._tracker.objective
        keep = random.uniform(0.5, 1) if keep is None else keep
        design, links = self._guide.fixings(self._design, best), self._design.opens
        if (kept := self._search.incumbents.kept) and keep:
            first = self._design.parts[0].design
            outside = random.random(first.network.node_count) < keep**0.5 * 0.95
            stays = (
                first.by_opener(~(outside[first.network.tail] & outside[first.network.head])) == 0
            )
            stays &= random.random(len(stays)) < 0.95
            upper = design.upper[links]
            design = design.with_open(
                np.maximum(design.lower[links], kept[0].y[links] * stays * upper), upper
            )
        bounds, stop = self._relaxation.bounds, self._search.must_stop
        for y in dive(bounds, self._guide, design, best, random, noise, stop):
            if self._shared.offer(y) == math.inf:
                self._shared.repair(y, self._guide.y)

    def exchange(self) -> None:
        """Close a few links of a good design, and open what the scenarios then lack."""
        if not (kept := self._search.incumbents.kept):
            return self.dive()
        start = kept[0] if self._random.random() < 0.6 else kept[self._random.integers(len(kept))]
        y, dearness = ruined(self._design, start.y, self._guide.y, self._random)
        return self._shared.repair(y, self._guide.y, dearness)

    def anneal(self) -> float | None:
        """Returns the weight of its time, which grows with how far it ended from the best design,
        beside the gap at the root."""
        design, links, kept = self._design, self._design.opens, self._search.incumbents.kept
        work = min(_ANNEALING_WORK * design.cost.size, _MOST_ANNEALING_WORK)
        work = min(self._effort * work, 3e7 * self._tracker.remaining)
        self._effort = min(2 * self._effort, 1.0)
        if not kept:
            self._unfit = self._unfit or self._shared.flows.without_rows(self._tracker.remaining)
            if self._unfit is None:
                return None
            start, heat, priced, work = self._unfit, _HOT, self.rows.design(), _HASTE * work
        else:
            start, heat = (kept[-1], _HOT) if self._random.random() < 0.7 else (kept[0], _WARM)
            priced = self.rows.design(start)
        x = anneal(priced, start.x, heat, work, self._random)
        is_wanted = x.any(axis=0) | ((design.fixed < 0) & (design.upper > 0))[links]
        opened = np.maximum(is_wanted, design.lower[links])
        value = self._shared.offer(opened)
        self.rows.learn(opened, x)
        if not kept:
            self._unfit = start._replace(x=x)
            return _HASTE
        best = self._tracker.objective
        if not (gap := best - self._guide.bound) > 0:
            return 1.0
        least = 1.0 if len(design.side.limit) else 0.2  # It sees side rows only in part.
        return least + (3 * min(max(value - best, 0) / gap, 1)) ** 2

    def explore(self, move: str, sizes: dict[str, float]) -> float | None:
        """Solve a neighbourhood on HiGHS. The next is larger if this one was easy."""
        if not (kept := self._search.incumbents.kept):
            self.dive()
            return None
        if not self._design.is_plain and np.count_nonzero(kept[0].x) > _SMALL / 10:
            self.exchange()
            return None
        design, guide, random, size = (
            self._shared.promising(),
            self._guide,
            self._random,
            sizes[move],
        )
        request = Request(
            1e-4, self._tracker.remaining, 1, watch=lambda _: self._search.must_stop()
        )
        if self._search.is_counted:
            request = replace(request, node_limit=_SLICE_NODES)
        else:
            request = replace(request, time_limit=min(_SLICE, request.time_limit))
        if move == "reroute":
            outcome = heuristics.reroute(design, kept[0], guide, random, size, request)
        else:
            other = kept[random.integers(len(kept))]
            outcome = heuristics.recombine(design, kept[0], other, guide, random, size, request)
        if outcome.x is not None:
            self._shared.offer_point(outcome.x)
        is_too_large = outcome.status in ("time_limit", "iteration_limit")
        sizes[move] = min(size * (0.8 if is_too_large else 1.15), max(design.cost.shape))
        return 5.0 if is_too_large and not design.is_plain else None
