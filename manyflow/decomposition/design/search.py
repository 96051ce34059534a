"""The anytime search for a design. Workers make moves while the main thread keeps the record.

The knapsack relaxation, with cut-set inequalities, gives the first bound and guides the rest.
Dives, annealing and small integer programs improve the design, and branch and bound raises the
bound. The whole program on HiGHS has a thread for as long as its bound keeps up.
"""

import math
import threading
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from dataclasses import dataclass, replace

import numpy as np

from manyflow.deadline import in_this_run
from manyflow.decomposition.design import neighbourhoods
from manyflow.decomposition.design.annealing import anneal
from manyflow.decomposition.design.guidance import dive, slope_scaling
from manyflow.decomposition.design.incumbents import Incumbents
from manyflow.decomposition.design.node_bounds import NodeBounds
from manyflow.decomposition.design.proof import prove
from manyflow.decomposition.design.root import solve_root
from manyflow.decomposition.design.schedule import Schedule
from manyflow.decomposition.design.tree import Tree
from manyflow.instances.assembly import matching
from manyflow.program.fixed_charge import FixedCharge
from manyflow.search.result import Result
from manyflow.search.tracker import Tracker
from manyflow.solvers.base import Request

_SMALL = 15_000  # Flow variables, up to which the whole program gets a thread at once.
_PATIENCE = 150  # Moves without a gain, after which it gets one whatever its size.
_TRIAL = 5.0  # Seconds before its bound is compared with the tree's.
_SLICE, _SLICE_NODES = 4.0, 200  # For one neighbourhood: seconds or, in a counted run, nodes.
_TREE_WORK = 3e6  # Nodes times flow variables, in one move.
_ANNEALING_WORK, _MOST_ANNEALING_WORK = 1.5e4, 1.5e8  # For each flow variable, and in all.
_HOT, _WARM = (1.0, 0.2), (0.35, 0.08)


@dataclass(frozen=True)
class Limits:
    moves: float = math.inf
    nodes: float = math.inf


class Search:
    def __init__(self, design: FixedCharge, tracker: Tracker, seed: int, limits: Limits) -> None:
        self.design, self.tracker, self.seed, self.limits = design, tracker, seed, limits
        self.incumbents, self.done = Incumbents(design, tracker), threading.Event()
        self.is_counted = tracker.settings.workers == 1 and limits != Limits()
        """If so, no decision depends on the clock."""
        moves = ["dive", "anneal", "branch", "reroute", "recombine"]
        self.schedule = Schedule(m for m in moves if m != "anneal" or not len(design.limit))
        self._lock, self._proving, self._next_proof = threading.Lock(), False, 0.0
        self._proof_bound, self._is_infeasible = -math.inf, False

    def stop(self) -> bool:
        return self.done.is_set() or self.tracker.status is not None

    def cutoff(self) -> float:
        """What a node must be able to beat. No design costs more than the last."""
        best, most = self.incumbents.best, self.design.most
        if best == math.inf:
            return most + 1e-6 * (1 + abs(most))
        return best - 0.999 * self.tracker.settings.gap * abs(best)

    def run(self) -> Result:
        design, tracker, incumbents = self.design, self.tracker, self.incumbents
        incumbents.offer(design.upper)
        if (start := tracker.earlier()) and start.problem and start.solution.open is not None:
            opened = np.zeros(len(design.upper) + 1)
            opened[matching(start.problem.network, design.network)] = start.solution.open
            incumbents.offer(opened[:-1].clip(design.lower, design.upper))
        self.relaxed, self.guide = solve_root(design, tracker)
        self.tree = Tree(self.relaxed, self.guide, self.cutoff, incumbents)

        workers = tracker.settings.workers
        with ThreadPoolExecutor(workers) as pool:
            running = [pool.submit(in_this_run(self.work), number) for number in range(workers)]
            try:
                while not self.stop() and not wait(running, 0.05, FIRST_EXCEPTION).done:
                    self.record()
            finally:
                self.done.set()
        for worker in running:
            worker.result()
        if self._is_infeasible and not incumbents.kept:
            return tracker.result("infeasible", "no design meets the constraints")
        self.record()
        return tracker.result(tracker.status or ("iteration_limit" if self.is_spent else "stalled"))

    @property
    def is_spent(self) -> bool:
        return self.schedule.moves >= self.limits.moves or self.tree.nodes >= self.limits.nodes

    def record(self) -> None:
        tracker = self.tracker
        last = tracker.history[-1] if tracker.history else None
        if (
            last is None
            or tracker.seconds > last.seconds + 1
            or (last.gap or np.inf) != tracker.gap
        ):
            tracker.step()

    def work(self, number: int) -> None:
        design, tracker, incumbents = self.design, self.tracker, self.incumbents
        random, oracle = np.random.default_rng([self.seed, number]), NodeBounds(self.relaxed)
        if number == tracker.settings.workers - 1:
            for y in slope_scaling(
                design, incumbents.flows, self.guide.y, lambda: tracker.remaining
            ):
                incumbents.offer(y)
        self.dive(oracle, random, noise=0.1 * number, keep=0)
        sizes = {"reroute": min(20.0, len(design.demand)), "recombine": 40.0}
        while not self.stop():
            if self.claim_proof():
                self.prove()
                continue
            (move, advance), began, before = self.schedule.take(), tracker.seconds, incumbents.best
            weight = 1.0
            if move == "branch":
                weight = self.branch(oracle)
            elif move == "dive" or not incumbents.kept:
                self.dive(oracle, random, noise=0.15, keep=random.uniform(0.5, 1))
            elif move == "anneal":
                weight = self.anneal(random)
            else:
                sizes[move] = self.explore(move, random, sizes[move])
            spent = 1.0 if self.is_counted else tracker.seconds - began
            self.schedule.charge(move, advance, weight * spent, incumbents.best < before)
            if self.is_spent:
                self.done.set()

    def branch(self, oracle: NodeBounds) -> float:
        """Returns the weight of its time: it gets more as the design settles, and little while
        HiGHS has the better bound."""
        tree = self.tree
        for _ in range(math.ceil(min(_TREE_WORK / (self.design.cost.size + 1), 100))):
            if self.stop() or self.is_spent or not tree.visit(oracle):
                break
        self.tracker.raise_bound(min(tree.bound, self.incumbents.best))
        if tree.is_done:
            self._is_infeasible = tree.bound >= self.cutoff() and not self.incumbents.kept
            self.done.set()
        if self._proof_bound > tree.bound:
            return 5.0
        return 1 / (1.5 + self.schedule.non_improving / 10)

    def dive(
        self, oracle: NodeBounds, random: np.random.Generator, noise: float, keep: float
    ) -> None:
        """Keep about this share of the best design's links open: those outside a random region."""
        network, incumbents = self.design.network, self.incumbents
        lower, upper = self.guide.fixings(self.design, incumbents.best)
        if incumbents.kept and keep:
            outside = random.random(network.node_count) < keep**0.5 * 0.95
            kept = (
                outside[network.tail] & outside[network.head] & (random.random(len(lower)) < 0.95)
            )
            lower = np.maximum(lower, incumbents.kept[0].y * kept * upper)
        for y in dive(
            oracle, self.guide, (lower, upper), incumbents.best, random, noise, self.stop
        ):
            incumbents.offer(y)

    def anneal(self, random: np.random.Generator) -> float:
        """Returns the weight of its time, which grows with how far it ended from the best design,
        beside the gap at the root."""
        design, incumbents = self.design, self.incumbents
        work = min(_ANNEALING_WORK * design.cost.size, _MOST_ANNEALING_WORK)
        work = min(work, 3e7 * self.tracker.remaining)
        is_hot = random.random() < 0.7
        start = incumbents.kept[-1 if is_hot else 0]
        x = anneal(design, start.x, _HOT if is_hot else _WARM, work, random)
        y = np.maximum(x.any(axis=0) | (design.fixed < 0) * design.upper.astype(bool), design.lower)
        incumbents.offer(y)
        best, gap = incumbents.best, incumbents.best - self.guide.bound
        return 0.2 + (3 * max(design.value(y, x) - best, 0) / gap) ** 2 if gap > 0 else 1.0

    def explore(self, move: str, random: np.random.Generator, size: float) -> float:
        """Solve a neighbourhood of this size, and return the size of the next."""
        kept, guide = self.incumbents.kept, self.guide
        lower, upper = guide.fixings(self.design, self.incumbents.best)
        lower, upper = np.minimum(lower, kept[0].y), np.maximum(upper, kept[0].y)
        design = replace(self.design, lower=lower, upper=upper)
        request = Request(1e-4, self.tracker.remaining, 1, watch=lambda _: self.stop())
        if self.is_counted:
            request = replace(request, node_limit=_SLICE_NODES)
        else:
            request = replace(request, time_limit=min(_SLICE, request.time_limit))
        if move == "reroute":
            outcome = neighbourhoods.reroute(design, kept[0], guide, random, size, request)
        else:
            other = kept[random.integers(len(kept))]
            outcome = neighbourhoods.recombine(design, kept[0], other, guide, random, size, request)
        if outcome.x is not None:
            self.incumbents.offer(outcome.x[: len(guide.y)])
        is_too_large = outcome.status in ("time_limit", "iteration_limit")
        return min(size * (0.8 if is_too_large else 1.15), max(design.cost.shape))

    def claim_proof(self) -> bool:
        """One worker takes the whole program. A lone one waits until the moves have run dry."""
        tracker, idle, best = self.tracker, self.schedule.non_improving, self.incumbents.best
        if self.limits != Limits() or tracker.seconds < self._next_proof:
            return False
        size = np.count_nonzero(self.design.bound[:, self.guide.fixings(self.design, best)[1] > 0])
        is_small = size <= _SMALL and (tracker.settings.workers > 1 or idle > 10)
        with self._lock:
            claimed = not self._proving and (is_small or idle > _PATIENCE or best == math.inf)
            self._proving |= claimed
        return claimed

    def prove(self) -> None:
        """After a trial, HiGHS gives up its thread if it leaves a much wider gap than the tree."""
        tracker, incumbents = self.tracker, self.incumbents
        judged_from = max(2 * tracker.seconds, tracker.seconds + _TRIAL)

        def gives_up(bound: float) -> bool:
            self._proof_bound, best = bound, incumbents.best
            is_behind = best - bound > 1.2 * (best - self.tree.bound)
            return self.stop() or (tracker.seconds > judged_from and is_behind)

        outcome = prove(self.design, self.guide, incumbents, tracker, gives_up)
        self._is_infeasible |= outcome.status == "infeasible"
        self._next_proof, self._proving = 4 * tracker.seconds, False
        if outcome.status in ("optimal", "infeasible"):
            self.done.set()
