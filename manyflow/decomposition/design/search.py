"""The anytime search for a design. Workers improve it while the main thread keeps the record.

The knapsack relaxation gives the bound and guides the rest. Slope scaling and dives give the first
designs, and small integer programs around the best one improve it. The whole program, less the
links that the relaxation has decided, proves optimality once it is worth a core.
"""

import threading
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from dataclasses import replace

import numpy as np

from manyflow.arrays import Floats
from manyflow.decomposition.design import neighbourhoods
from manyflow.decomposition.design.flows import Flows, Incumbent
from manyflow.decomposition.design.guidance import Guidance, consult, dive, slope_scaling
from manyflow.decomposition.relaxations import bounds
from manyflow.decomposition.relaxations.knapsack import Knapsack
from manyflow.decomposition.relaxations.subgradient import volume
from manyflow.instances.assembly import matching
from manyflow.runs.result import Result
from manyflow.runs.tracker import Tracker
from manyflow.solvers.base import Outcome, Request
from manyflow.structure.fixed_charge import FixedCharge
from manyflow.structure.solution import Solution

_SMALL = 15_000  # Flow variables, up to which the whole program gets a core at once.
_PATIENCE = 150  # Attempts without a gain, after which it gets one whatever its size.
_SLICE = 4.0  # Seconds for one neighbourhood.
_POOL = 6


class Search:
    def __init__(self, design: FixedCharge, tracker: Tracker, seed: int) -> None:
        self.design, self.tracker, self.seed = design, tracker, seed
        self.flows, self.lock, self.done = Flows(design), threading.Lock(), threading.Event()
        self.incumbents: list[Incumbent] = []
        """The best few, best first."""
        self.non_improving = 0
        self.proving = self.infeasible = False

    @property
    def best(self) -> float:
        return self.incumbents[0].value if self.incumbents else np.inf

    def stop(self) -> bool:
        return self.done.is_set() or self.tracker.status is not None

    def run(self) -> Result:
        design, tracker = self.design, self.tracker
        self.offer(design.upper)
        if (start := tracker.earlier()) and start.problem and start.solution.open is not None:
            opened = np.zeros(len(design.upper) + 1)
            opened[matching(start.problem.network, design.network)] = start.solution.open
            self.offer(opened[:-1].clip(design.lower, design.upper))
        oracle = Knapsack(design)
        bounds.recall(oracle, tracker, "knapsack")
        for iteration, best in enumerate(volume(oracle, oracle.start)):
            bounds.raise_bound(best.value, design, tracker)
            if iteration % 100 == 99 and tracker.step():
                break
            if tracker.seconds > 2 * tracker.remaining:
                break
        guide = consult(
            oracle, best.u, 0.003, 200 if tracker.remaining > tracker.seconds / 2 else 1
        )
        tracker.raise_bound(guide.bound)
        bounds.remember(best.u, tracker, "knapsack")

        with ThreadPoolExecutor(tracker.settings.workers) as pool:
            workers = [
                pool.submit(self.work, number, guide) for number in range(tracker.settings.workers)
            ]
            try:
                while not self.stop() and not wait(workers, 0.05, FIRST_EXCEPTION).done:
                    self.record()
            finally:
                self.done.set()
        for worker in workers:
            worker.result()
        if self.infeasible:
            return tracker.result("infeasible", "no design meets the constraints")
        self.record()
        return tracker.result(tracker.status or "stalled")

    def record(self) -> None:
        tracker = self.tracker
        last = tracker.history[-1] if tracker.history else None
        if (
            last is None
            or tracker.seconds > last.seconds + 1
            or (last.gap or np.inf) != tracker.gap
        ):
            tracker.step()

    def offer(self, y: Floats) -> None:
        """Value a design by its cheapest flows, and keep it if it is among the best."""
        worst = self.incumbents[-1].value if len(self.incumbents) == _POOL else np.inf
        incumbent = self.flows.evaluate(np.round(y), max(self.tracker.remaining, 0.2), worst)
        with self.lock:
            if incumbent is None or any(
                np.array_equal(incumbent.y, other.y) for other in self.incumbents
            ):
                return
            if incumbent.value < self.best:
                self.non_improving = 0
            self.incumbents = sorted([*self.incumbents, incumbent], key=lambda kept: kept.value)[
                :_POOL
            ]
            found = Solution(incumbent.x.sum(axis=0), open=incumbent.y, by_commodity=incumbent.x)
            self.tracker.offer(incumbent.value, found)

    def work(self, number: int, guide: Guidance) -> None:
        design, tracker = self.design, self.tracker
        random, oracle = np.random.default_rng([self.seed, number]), Knapsack(design)
        if number == tracker.settings.workers - 1:
            for y in slope_scaling(design, self.flows, guide.y, lambda: tracker.remaining):
                self.offer(y)
        self.dive(oracle, guide, random, noise=0.1 * number, keep=0)
        sizes = {"reroute": min(20.0, len(design.demand)), "recombine": 40.0}
        spent = dict.fromkeys(["dive", *sizes], 0.0)
        while not self.stop():
            if self.claim_proof(guide):
                self.prove(guide)
                continue
            # Each kind of move gets the same time, and a move that pays gets its time back.
            move, began, before = min(spent, key=spent.__getitem__), tracker.seconds, self.best
            if move == "dive" or not self.incumbents:
                self.dive(oracle, guide, random, noise=0.15, keep=random.uniform(0.5, 1))
            else:
                outcome = self.explore(move, guide, random, sizes[move])
                sizes[move] *= 0.8 if outcome.status == "time_limit" else 1.15
                sizes[move] = min(sizes[move], max(design.cost.shape))
            spent[move] += (tracker.seconds - began) * (1 if self.best == before else 0.3)
            self.non_improving += 1

    def dive(
        self,
        oracle: Knapsack,
        guide: Guidance,
        random: np.random.Generator,
        noise: float,
        keep: float,
    ) -> None:
        """Keep about this share of the best design's links open: those outside a random region."""
        network, links = self.design.network, len(guide.y)
        lower, upper = guide.fixings(self.design, self.best)
        if self.incumbents and keep:
            outside = random.random(network.node_count) < keep**0.5 * 0.95
            kept = outside[network.tail] & outside[network.head] & (random.random(links) < 0.95)
            lower = np.maximum(lower, self.incumbents[0].y * kept * upper)
        oracle.lower_y[:], oracle.upper_y[:] = lower, upper
        if keep:
            guide = consult(oracle, guide.u, 0.01, 200)
        if (end := dive(oracle, guide, random, noise, self.stop)) is not None:
            self.offer(oracle.lower_y.copy())
            if end.bound < self.best:  # The links that were barely wanted may be what it lacks.
                self.offer(np.maximum(oracle.lower_y, oracle.upper_y * (end.y > 0.005)))

    def explore(
        self, move: str, guide: Guidance, random: np.random.Generator, size: float
    ) -> Outcome:
        incumbents = self.incumbents
        lower, upper = guide.fixings(self.design, self.best)
        design = replace(
            self.design,
            lower=np.minimum(lower, incumbents[0].y),
            upper=np.maximum(upper, incumbents[0].y),
        )
        request = Request(1e-4, min(_SLICE, self.tracker.remaining), 1, watch=lambda _: self.stop())
        if move == "reroute":
            outcome = neighbourhoods.reroute(design, incumbents[0], guide, random, size, request)
        else:
            other = incumbents[random.integers(len(incumbents))]
            outcome = neighbourhoods.recombine(
                design, incumbents[0], other, guide, random, size, request
            )
        if outcome.x is not None and not np.array_equal(
            y := np.round(outcome.x[: len(guide.y)]), incumbents[0].y
        ):
            self.offer(y)
        return outcome

    def claim_proof(self, guide: Guidance) -> bool:
        """One worker takes the whole program. A lone one waits until the moves have run dry."""
        size = np.count_nonzero(self.design.bound[:, guide.fixings(self.design, self.best)[1] > 0])
        small = size <= _SMALL and (self.tracker.settings.workers > 1 or self.non_improving > 10)
        with self.lock:
            claimed = not self.proving and (
                small or self.non_improving > _PATIENCE or not self.incumbents
            )
            self.proving |= claimed
        return claimed

    def prove(self, guide: Guidance) -> None:
        tracker = self.tracker
        incumbent = next(iter(self.incumbents), None)
        known = self.best
        lower, upper = guide.fixings(self.design, known)
        if incumbent is not None:
            lower, upper = np.minimum(lower, incumbent.y), np.maximum(upper, incumbent.y)
        usable, links, seen = (self.design.bound > 0) & (upper > 0), len(lower), [known]

        def watch(best: Outcome) -> bool:
            if best.x is not None and best.objective < min(seen[0], self.best):
                seen[0] = best.objective
                self.offer(best.x[:links])
            tracker.raise_bound(min(best.bound, known))
            return self.stop()

        def better(objective: float) -> Floats | None:
            best = self.incumbents[0] if self.incumbents else None
            if best is None or best.x[~usable].any():
                return None
            improves = best.value < objective - 1e-9 * abs(best.value)
            return np.r_[best.y, best.x[usable]] if improves else None

        request = Request(
            0.99 * tracker.settings.gap, tracker.remaining, 1, watch=watch, better=better
        )
        outcome = neighbourhoods.solve_part(
            replace(self.design, lower=lower, upper=upper), usable, incumbent, request
        )
        watch(outcome)
        self.infeasible = outcome.status == "infeasible" and not self.incumbents
        self.done.set()
