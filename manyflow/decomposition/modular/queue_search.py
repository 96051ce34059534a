"""A modular design with queues: the tree on the envelope's bound, beside a search for designs."""

from __future__ import annotations

import math
import threading
from functools import partial
from itertools import pairwise

import numpy as np

from manyflow.arrays import Floats, Ints
from manyflow.decomposition.modular.annealing import Annealing
from manyflow.decomposition.modular.envelope_tree import EnvelopeRelaxation
from manyflow.decomposition.modular.heuristics import NO_DESIGN, counts_in
from manyflow.decomposition.modular.queues import QueueingDesign, Routed
from manyflow.models.modular_limits import ModuleLimits
from manyflow.program.program import FlowProgram
from manyflow.search.anytime import BRANCH, Incumbent, Move, Search
from manyflow.search.result import Result, Status
from manyflow.search.tracker import Tracker
from manyflow.search.tree import Tree

_NODES_PER_GUESS = 20
_ROUGH = 1e-3  # The gap of a routing that only has to rank a design.
_FIRST_EFFORT, _MOST_EFFORT = 25, 800


class Designs:
    """An incumbent's y is the level of each circuit, and its x is the link flows."""

    def __init__(self, design: QueueingDesign, search: Search) -> None:
        self.design, self.search, self._tracker = design, search, search.tracker
        self.top = design.choices.top
        self.delay_price = 0.0
        """An estimate of the multiplier of the limit on the delay."""
        self._lock = threading.Lock()

    def routed(self, level: Ints, gap: float) -> Routed:
        """The routing of a design, which is offered."""
        design, incumbents = self.design, self.search.incumbents
        price = design.price(level)
        found = design.routed(level, self._tracker, gap, incumbents.best - price)
        if (
            gap > (exact := self._tracker.settings.gap / 10)
            and price + found.bound < incumbents.best
        ):
            found = design.routed(level, self._tracker, exact) if found.cost < math.inf else found
        if found.flow is not None and price + found.cost < incumbents.best:
            with self._lock:
                new = Incumbent(price + found.cost, level.astype(float), found.flow)
                incumbents.add(new, design.solution(level, found))
        return found

    def alternate(self, flow: Floats) -> None:
        """Capacities for the flows and flows for the capacities, in turn, until they repeat."""
        flows: list[Floats | None] = [flow]
        while (last := flows.pop()) is not None and not self.search.must_stop():
            flows.append(None)
            level = self.fitted(last)

            def route(level: Ints = level) -> None:
                flows[0] = self.routed(level, _ROUGH).flow

            self.search.incumbents.once(level, route)

    def fitted(self, flow: Floats) -> Ints:
        """The levels that suit some link flows. Under a limit, by a greedy knapsack."""
        design, ladders = self.design, self.design.ladders
        first, circuit = (
            ladders.first[:-1],
            np.repeat(np.arange(len(self.top)), np.diff(ladders.first)),
        )
        loads, capacity = design.loads(flow)[circuit], ladders.capacity[:, None]
        delay = np.divide(
            loads, capacity - loads, out=0 * loads, where=(loads > 0) & (loads < capacity)
        )
        is_out = ((loads >= capacity) & (loads > 0)).any(axis=1) | np.isinf(ladders.capacity)
        is_out[first + self.top] = False
        delay = delay.sum(axis=1)
        cost = np.where(is_out, np.inf, ladders.price + design.weight * delay)
        place = np.lexsort((cost, circuit))[first]
        if design.most_delay is None:
            return place - first
        spare = design.most_delay - design.fixed_delay @ flow
        while (excess := delay[place].sum() - spare) > 0:
            saved = np.minimum(delay[place][circuit] - delay, excess)
            rate = np.divide(
                cost - cost[place][circuit], saved, out=np.full(len(cost), np.inf), where=saved > 0
            )
            if rate.min() == np.inf:
                break
            place[circuit[rate.argmin()]] = rate.argmin()
        while True:
            fits = delay - delay[place][circuit] <= spare - delay[place].sum()
            if (gain := np.where(fits, cost[place][circuit] - cost, 0)).max() <= 0:
                return place - first
            place[circuit[gain.argmax()]] = gain.argmax()

    def begin(self) -> None:
        """From the routing of the widest design at each link's least cost for a unit."""
        design = self.design
        rates = design.envelope().rates()
        flow = self.routed(self.top, _ROUGH).flow
        if flow is not None and design.most_delay is not None:
            # Kleinrock's square root rule for the spare capacity gives the multiplier.
            spare = max(design.most_delay - design.fixed_delay @ flow, 1e-3 * design.most_delay)
            paid = np.nan_to_num(rates - design.unit_cost, posinf=0).clip(0) * flow
            self.delay_price = float(np.sqrt(paid).sum() / spare) ** 2
        if flow is not None:
            self.alternate(flow)

    def settle(self, level: Ints) -> float:
        """A bound on the cost with these levels. The design is offered, unless one is endless."""
        design, gap = self.design, self._tracker.settings.gap / 10
        is_endless = (level > self.top).any()
        found = design.routed(level, self._tracker, gap) if is_endless else self.routed(level, gap)
        return design.price(level) + found.bound

    @property
    def ceiling(self) -> float:
        """No design costs as much, if the capacities and the delay are limited."""
        design = self.design
        if np.isinf(design.ladders.capacity).any() or design.most_delay is None:
            return math.inf
        routing = design.unit_cost.sum() * design.loading.demand.amount.sum()
        return 2 * (design.price(self.top) + routing + design.weight * design.most_delay) + 1


class Heuristics:
    """One thread's."""

    def __init__(self, designs: Designs, annealing: Annealing, seed: int) -> None:
        self._designs, self._annealing = designs, annealing
        self._random, self._effort = np.random.default_rng(seed), _FIRST_EFFORT

    def anneal(self) -> None:
        designs, design = self._designs, self._designs.design
        weight = design.weight + designs.delay_price * self._random.lognormal(0, 0.3)
        level = self._annealing.levels_after(
            self._random, self._effort, weight, design.fixed_delay, designs.search.must_stop
        )
        self._effort = min(2 * self._effort, _MOST_EFFORT)
        if level is not None and (flow := designs.routed(level, _ROUGH).flow) is not None:
            designs.alternate(flow)

    def shift(self) -> float:
        """Take one circuit of a good design down, perhaps raise one or two, and route again."""
        designs, random = self._designs, self._random
        for _ in range(10):
            if not (kept := designs.search.incumbents.kept) or designs.search.must_stop():
                break
            level = kept[int(len(kept) * random.random() ** 3)].y.astype(int)
            if len(raised := np.flatnonzero(level)):
                lowered = random.choice(raised)
                level[random.integers(len(level), size=random.integers(3))] += 1
                level[lowered] = max(level[lowered] - random.choice([1, 1, 2, level[lowered]]), 0)
            designs.search.incumbents.once(
                level := np.minimum(level, designs.top), partial(self._try, level)
            )
        return 5.0  # It runs mostly in Python, and so holds up the tree.

    def _try(self, level: Ints) -> None:
        if (flow := self._designs.routed(level, _ROUGH).flow) is not None:
            self._designs.alternate(flow)


class QueueRun:
    """One thread at a time works on the tree, and any on designs."""

    def __init__(
        self, program: FlowProgram, limits: ModuleLimits, tracker: Tracker, seed: int
    ) -> None:
        design = QueueingDesign.of(program, limits)
        self._annealing = Annealing(design.choices)
        self._search, self._tracker = Search(tracker, False, self._take_up), tracker
        self._designs, self._seed = Designs(design, self._search), seed
        self._lock = threading.Lock()
        self._status: Status = "iteration_limit"

    def run(self, most_moves: int, most_nodes: int) -> Result:
        tracker, search, designs = self._tracker, self._search, self._designs
        if (start := tracker.earlier()) is not None and not self._take_up(start):
            tracker.decline_start()
        top = np.diff(designs.design.ladders.first) - 1
        if designs.design.routed(top, tracker, _ROUGH).bound == math.inf:
            return tracker.infeasible(NO_DESIGN)
        designs.begin()
        oracle = designs.design.envelope()
        oracle.start_from(designs.delay_price)
        relaxation = EnvelopeRelaxation(
            oracle,
            designs.design.sunk_cost,
            search,
            designs.settle,
            lambda _, flow: designs.alternate(flow) if tree.nodes % _NODES_PER_GUESS == 1 else None,
        )
        tree: Tree[tuple] = relaxation.tree(designs.ceiling)

        def branch() -> float:
            with self._lock:
                tree.visit(relaxation)
                tree.raise_bound()
                if tree.nodes == 1:
                    designs.delay_price = oracle.delay_price(oracle.start) or designs.delay_price
            if tree.is_done:
                self._status = "stalled"
                search.done.set()
            return 0.3

        def work(heuristics: Heuristics) -> None:
            while not search.must_stop():
                moves: dict[str, Move] = {}
                if tree.nodes <= most_nodes and not self._lock.locked():
                    moves[BRANCH] = branch
                if search.schedule.moves - tree.nodes < most_moves:
                    moves |= {"anneal": heuristics.anneal, "shift": heuristics.shift}
                if not moves:
                    return
                search.make_move(moves)

        with search.workers() as start_worker:
            for turn in range(tracker.settings.workers):
                start_worker(partial(work, Heuristics(designs, self._annealing, self._seed + turn)))
        if tree.is_infeasible:
            return tracker.infeasible(NO_DESIGN)
        return tracker.result(tracker.step() or self._status)

    def _take_up(self, result: Result) -> bool:
        """An earlier design's capacities, or the next that are on offer. Returns if it has any."""
        designs, loading = self._designs, self._designs.design.loading
        if (
            counts := counts_in(result, loading, len(designs.design.program.outer.program.cost))
        ) is None:
            return False
        ladders, capacity = designs.design.ladders, loading.capacity(counts)
        spans = (ladders.capacity[slice(*span)] for span in pairwise(ladders.first))
        level = [
            np.searchsorted(own, (1 - 1e-12) * c) for own, c in zip(spans, capacity, strict=True)
        ]
        if (flow := designs.routed(np.minimum(level, designs.top), _ROUGH).flow) is not None:
            designs.alternate(flow)
        return True
