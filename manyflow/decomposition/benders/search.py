"""The iterations: the master proposes a point, and the subproblems answer with cuts."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from manyflow.arrays import Floats, Ints
from manyflow.decomposition.benders.cuts import Answer
from manyflow.decomposition.benders.master import Master
from manyflow.decomposition.benders.partition import Partition
from manyflow.decomposition.benders.pricing import Pricing
from manyflow.program.solution import Solution
from manyflow.search.result import Status
from manyflow.search.tracker import Tracker
from manyflow.solvers.base import Outcome, Request
from manyflow.tolerances import MASTER

_PATIENCE = 500
_MOST_POLISHING = 100
_FAN = np.outer([1, -1], 2.0 ** np.arange(-2, 3)).ravel()  # In square roots of the gap.
_WIDEST_GAP, _FAN_MARGIN = 0.01, 0.01


@dataclass
class Bracket:
    """What is known of one version of the problem: as given, relaxed, or with integers held."""

    lower: float = -math.inf
    upper: float = math.inf
    point: Floats | None = None

    def closed(self, gap: float) -> bool:
        return self.point is not None and self.upper - self.lower <= gap * abs(self.upper)


@dataclass
class CutLoop:
    partition: Partition
    master: Master
    pricing: Pricing | None
    tracker: Tracker
    split: bool
    stabilise: bool
    patience: int
    max_iterations: int
    own_columns: Ints
    """Those of an extended master that its solutions are audited with."""

    def __post_init__(self) -> None:
        self.best = Bracket()
        self.trouble = ""

    def add_first_cuts(self) -> None:
        """The tangents at zero, which cost nothing and bound the master."""
        if len(self.partition.tangents) and (self.split or not self.partition.subproblems):
            self.master.add(self.merge(self.partition.tangents.first_cuts(), np.zeros(0)).cuts)

    def run(self, start: Floats | None) -> Status:
        master, gap = self.master, self.tracker.settings.gap
        if start is not None:
            self.visit(start, self.best)
            self.surround(start)
        if len(master.integer) and self.stabilise:
            with master.continuous():  # Linear programs are the cheap way to the first cuts.
                status = self.converge(Bracket(), max(gap, 1e-4), _PATIENCE)
            if status == "infeasible":
                return status
        return self.tracker.status or self.converge(self.best, 0.0, self.max_iterations)

    def converge(self, bracket: Bracket, gap: float, most: int, proving: bool = True) -> Status:
        """Iterate on the master as it stands. Unless `proving`, its bound is not the model's."""
        tracker = self.tracker
        for _ in range(most):
            if len(tracker.history) >= self.max_iterations:
                break
            request = self.request()
            proposal = self.propose(request)
            if proposal.x is None or (self.pricing and proposal.duals is None):
                self.trouble = proposal.message
                proved = proposal.status == "infeasible" and bracket.point is None
                return tracker.status or ("infeasible" if proved else "stalled")
            moved = self.separate(proposal, bracket)
            if proving:
                tracker.raise_bound(bracket.lower)
            if status := tracker.step():
                return status
            if gap and bracket.closed(gap):
                return "optimal"
            moved |= self.surround(proposal.x) > 0
            if not moved and self.is_stuck(request, proposal):
                return "stalled"
            if proving and tracker.stalled(_PATIENCE):
                return "stalled"
            if self.is_integer and self.stabilise:
                self.polish(proposal.x)
        return tracker.status or "iteration_limit"

    def separate(self, proposal: Outcome, bracket: Bracket) -> bool:
        """Answer a proposal with paths and cuts. Returns whether the next answer may differ."""
        assert proposal.x is not None
        master, patience = self.master, self.patience
        bound, paths = self.pricing.price(proposal) if self.pricing else (proposal.bound, 0)
        if patience and self.pricing and bound > bracket.lower:  # So no path cycles.
            self.pricing.retire()
        bracket.lower = max(bracket.lower, bound)
        if patience and not len(master.integer):
            master.remove_stale(proposal, bracket.lower, patience)
        proposed, cuts, upper = master.widened(proposal.x), 0, bracket.upper
        for point in self.trials(proposed, bracket):
            cuts += self.visit(point, bracket, proposed)
            if cuts and self.partition.subproblems:  # Only analytic cuts are cheap enough for two.
                break
        return paths + cuts > 0 or (self.stabilise and bracket.upper < upper)

    def surround(self, point: Floats) -> int:
        """A fan of tangents on both sides of a point, for a master in which they are segments.

        A tangent's error grows with the square of the distance, so the fan narrows with the root
        of the gap. A tangent that lifts its estimate by too little of the gap is left out.
        The others are cheap to make again, so they go as soon as they are slack twice. Returns how
        many were added.
        """
        if not (self.pricing and self.stabilise and self.split and len(self.partition.tangents)):
            return 0
        master, partition = self.master, self.partition
        v, gap = point[: len(partition.columns)], np.clip(self.tracker.gap, MASTER, _WIDEST_GAP)
        bounds = master.program.lower[: len(v)], master.program.upper[: len(v)]
        slopes = partition.usual_slopes(master.units.cost)
        fan = np.clip(v * (1 + math.sqrt(gap) * _FAN[:, None]), *bounds)
        cuts, estimates = (
            partition.tangents.near(fan, slopes, centre=v),
            master.estimates(np.r_[fan, [v]]),
        )
        margin = _FAN_MARGIN * gap * np.abs(estimates[-1, : len(slopes)]).mean()
        step = np.arange(len(cuts.owner)) // len(slopes)
        heights = cuts.constant + (cuts.slope @ fan.T)[np.arange(len(step)), step]
        lifting = cuts.take(heights > estimates[step, cuts.owner] + margin)
        return master.add(lifting, idle=max(self.patience - 1, 0))

    def is_stuck(self, request: Request, proposal: Outcome) -> bool:
        """Without a new cut, only a tighter integer gap or a larger box can change the proposal."""
        loose = self.is_integer and request.gap > self.tracker.settings.gap / 2
        failing = any(subproblem.trouble for subproblem in self.partition.subproblems)
        return failing or not (loose or proposal.bound == -math.inf)

    def polish(self, point: Floats) -> None:
        """Hold the integers, and converge in the master's continuous columns by linear programs."""
        if len(self.master.integer) < len(self.partition.columns):
            gap = self.tracker.settings.gap / 4 or MASTER
            with self.master.continuous(fixed_at=point):
                self.converge(Bracket(), gap, _MOST_POLISHING, proving=False)

    @property
    def is_integer(self) -> bool:
        return bool(self.master.program.integer.any())

    def request(self) -> Request:
        """An integer master need not be solved much more closely than the gap that remains."""
        tracker = self.tracker
        loose = min(tracker.gap / 10, 0.01) if self.stabilise else 0.0
        gap, threads = max(tracker.settings.gap / 2, loose), tracker.settings.threads
        return Request(gap, tracker.remaining, threads, watch=lambda _: bool(tracker.status))

    def propose(self, request: Request) -> Outcome:
        if self.pricing is None:
            return self.master.solve(request)
        outcome = self.master.solve(request, self.pricing.solve)
        if outcome.status == "infeasible":  # It may only lack paths.
            outcome = self.pricing.find_feasible(self.request)
            if outcome.status != "optimal":
                return Outcome(outcome.status, message=outcome.message)
            outcome = self.master.solve(self.request(), self.pricing.solve)
            return Outcome("stalled") if outcome.status == "infeasible" else outcome
        return outcome

    def trials(self, proposed: Floats, bracket: Bracket) -> Iterator[Floats]:
        """In-out stabilisation: first halfway to the best point, where cuts are of more use."""
        if self.stabilise and bracket.point is not None and not self.is_integer:
            yield (proposed + self.master.widened(bracket.point)) / 2
        yield proposed

    def visit(self, point: Floats, bracket: Bracket, proposed: Floats | None = None) -> int:
        """Solve the subproblems at a point, and keep it if it is the best.

        Adds their cuts, or those that cut off the `proposed` point, and returns how many.
        """
        master, partition, tracker = self.master, self.partition, self.tracker
        point = self.pricing.settle(point) if self.pricing else point
        inside = np.clip(point, master.program.lower, master.program.upper)
        point = np.where(master.program.integer, np.round(inside), inside)
        v = point[: len(partition.columns)]
        request = Request(max(tracker.settings.gap / 100, 1e-11), tolerance=MASTER)
        answer = partition.answer(v, master.units.cost, request, tracker)
        values, cuts = self.merge(answer, v)
        size = min(abs(bracket.upper), abs(bracket.lower)) if bracket.closed(1.0) else 0.0
        added = master.add(
            cuts, proposed, margin=tracker.settings.gap * size / (20 * len(values) or 1)
        )

        point[master.theta] = values
        if np.isfinite(values).all() and master.admits(point):
            objective = master.program.evaluate(point)[0]
            if objective < bracket.upper:
                bracket.upper, bracket.point = objective, point
            whole = np.abs(point - np.round(point))[master.integer].max(initial=0) <= 1e-10
            if whole and objective < tracker.objective:
                paths = self.pricing.paths(point) if self.pricing else None
                values = np.r_[partition.values(v), point[self.own_columns]]
                tracker.offer(objective, Solution(paths=paths, values=values))
                self.best.upper, self.best.point = objective, point
        return added

    def visit_flows(self, v: Floats) -> None:
        """Cuts at a point that has link flows but no paths to bring them."""
        pricing, self.pricing = self.pricing, None
        self.visit(self.master.widened(v), Bracket())
        self.pricing = pricing
        self.surround(v)

    def merge(self, answer: Answer, v: Floats) -> Answer:
        return answer if self.split else answer.merged(v)
