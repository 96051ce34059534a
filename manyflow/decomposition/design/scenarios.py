"""A design under all of its scenarios: what it costs, where it breaks, and how it is repaired.

Each scenario is a linear program of its own. One without costs, such as a failure state, is solved
only when no known flow fits the design.
"""

import math
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from manyflow.arrays import Bools, Floats
from manyflow.deadline import Stopped
from manyflow.decomposition.design.flows import ByOrigin, Flows, solved
from manyflow.decomposition.design.recourse import Recourse, Routed, cut_from, metric_inequality
from manyflow.program.fixed_charge import FixedCharge
from manyflow.program.solution import Infeasible
from manyflow.rounding import round_up
from manyflow.search.anytime import Incumbent
from manyflow.search.team import Team
from manyflow.search.tracker import Tracker
from manyflow.solvers.program import Program
from manyflow.tolerances import CANCELLATION

_LEAST_TIME = 0.5  # Seconds to finish valuing a design, after the time limit.
_TIDYING = 0.3  # Seconds.
_MOST_BASES = 64
_FIRST_BATCH, _HARDEST, _MOST_REPAIRS = 2, 4, 5
_DOUBT = 0.8  # How far an estimate from one scenario may overstate a change in the cost of routing.
_NEARLY = 1.003  # A design that costs more than this times the best is not worth keeping.


class Cut(NamedTuple):
    """A scenario costs at least `constant + slope @ y`. If its `value` at the present y is
    infinite, that must be at most zero instead."""

    value: float
    constant: float
    slope: Floats


@dataclass
class Shared:
    """What the scenarios of one design have in common."""

    tracker: Tracker
    programs: dict[tuple[str, bool, int], Recourse] = field(default_factory=dict)
    latest: dict[bytes, Floats] = field(default_factory=dict)
    """By their supplies: the latest flows, which may fit another failure state as they are."""


class Scenario:
    """One part of a design, and the linear programs that route it."""

    def __init__(self, design: FixedCharge, number: int, shared: Shared) -> None:
        self.design, self._number, self._shared = design, number, shared
        self.has_costs, side = bool(design.cost.any()), design.side
        is_free = ~design.integer & (design.lower < design.upper)
        self.is_rigid = np.r_[np.ones(len(design.capacity), bool), abs(side.on_y) @ is_free == 0]
        """The limits that the integers alone decide."""
        self.known: Floats | None = None
        """Flows by origin that fitted some design."""

    @cached_property
    def by_origin(self) -> ByOrigin:
        return ByOrigin(self.design)

    def limits(self, y: Floats) -> Floats:
        design = self.design
        return np.r_[design.capacity * y[design.opener], design.side.limit - design.side.on_y @ y]

    def usage(self, flows: Floats) -> Floats:
        """What some flows by origin take of each limit."""
        grouped = self.by_origin.design
        return np.r_[
            flows.sum(axis=0), grouped.side.flow_terms(flows) if len(grouped.side.limit) else []
        ]

    def _has_fitting_flows(self, limit: Floats) -> bool:
        """Whether its own last flows fit, or another's. Those become the `known` ones."""
        bound, most = self.by_origin.design.bound, limit + CANCELLATION * np.abs(limit)
        for flows in (self.known, self._shared.latest.get(self._supplies)):
            if flows is not None and (flows <= bound).all() and (self.usage(flows) <= most).all():
                self.known = flows
                return True
        return False

    @cached_property
    def _supplies(self) -> bytes:
        return self._structures[0].encode() + self.by_origin.design.supply.tobytes()

    def cost_of(self, flows: Floats) -> float:
        return float((self.by_origin.design.cost * flows).sum())

    def cheapest(self, y: Floats) -> Floats | None:
        """Flows by origin within the rigid limits of a whole y, if any fit."""
        if not self.has_costs:
            return None if self.overload(y).any() else self.known
        flows = self._routed(y, self.by_origin.design.cost)
        self.known = self.known if flows is None else flows
        return flows

    def tidy(self, y: Floats) -> Floats | None:
        """For a scenario without weight: the flows that are cheapest, or else shortest."""
        grouped = self.by_origin.design
        length = np.abs(grouped.network.columns.get("cost", np.zeros(len(grouped.capacity))))
        return self._routed(y, 0 * grouped.cost + length + (1e-7 * length.max() or 1.0))

    def _routed(self, y: Floats, cost: Floats) -> Floats | None:
        grouped, limit = self.by_origin.design, np.where(self.is_rigid, self.limits(y), np.inf)
        bound = np.where(y[grouped.opener] > 0, grouped.bound, 0)
        return (
            self._program(grouped).cheapest(grouped.supply, bound, limit, cost, self._seconds).flows
        )

    def overload(self, y: Floats, price: Floats | None = None) -> Floats:
        """The cheapest excess over the rigid limits with which the demand fits. The flows become
        the `known` ones."""
        limit = np.where(self.is_rigid, self.limits(y), np.inf)
        if self._has_fitting_flows(limit):
            return np.zeros(len(limit))
        excess = self._stretched(limit, np.ones(len(limit)) if price is None else price).excess
        return np.full(len(limit), np.inf) if excess is None else excess

    def _stretched(self, limit: Floats, price: Floats) -> Routed:
        grouped = self.by_origin.design
        program = self._program(grouped, elastic=True)
        found = program.least_excess(grouped.supply, grouped.bound, limit, price, self._seconds)
        if found.flows is not None:
            self.known = self._shared.latest[self._supplies] = found.flows
        return found

    def cut(self, y: Floats) -> Cut | None:
        """At any y, whole or not. A scenario without costs that fits gives none."""
        design, limit = self.design, self.limits(y)
        if self.has_costs:  # The strong rows are bounds, since y is given.
            program, bound = self._program(design), design.bound * y[design.opener]
            found = program.cheapest(design.supply, bound, limit, design.cost, self._seconds)
            if found.flows is not None:
                value = float((design.cost * found.flows).sum())
                return Cut(value, *cut_from(design, found.potentials, found.prices, True))
        elif self._has_fitting_flows(limit):
            return None
        stretched = self._stretched(limit, np.ones(len(limit)))
        if stretched.excess is None or stretched.excess.any():
            stretched = stretched._replace(potentials=stretched.potentials[self.by_origin.group])
            return Cut(math.inf, *metric_inequality(design, stretched, y))
        if not self.has_costs:
            return None
        return Cut(math.inf, *cut_from(design, found.potentials, found.prices, False))

    def _program(self, design: FixedCharge, elastic: bool = False) -> Recourse:
        """A scenario's own basis is the best start, but each takes a megabyte. For a failure state
        any other's is as good, so there each thread has one."""
        place = self._number % _MOST_BASES if self.has_costs else threading.get_ident()
        key, programs = (
            (self._structures[design is self.design], elastic, place),
            self._shared.programs,
        )
        if key not in programs:
            programs[key] = Recourse(design, elastic)
        return programs[key]

    @cached_property
    def _structures(self) -> tuple[str, str]:
        """By origin, and as it is."""
        return Recourse.structure(self.by_origin.design), Recourse.structure(self.design)

    @property
    def _seconds(self) -> float:
        tracker, limit = self._shared.tracker, self._shared.tracker.settings.time_limit
        is_late = limit is not None and tracker.seconds > limit + _LEAST_TIME
        if is_late or tracker.limit_reached == "interrupted":
            raise Stopped("it stopped while routing the scenarios")
        return max(tracker.remaining, _LEAST_TIME)


class ScenarioFlows(Flows):
    """`threaded` is the `map` over which scenarios spread. With a `team`, the first rank leads and
    the others must `serve`."""

    def __init__(
        self,
        design: FixedCharge,
        tracker: Tracker,
        threaded: Callable = map,
        team: Team | None = None,
    ) -> None:
        super().__init__(design)
        shared = Shared(tracker)
        self.scenarios = [Scenario(own.design, n, shared) for n, own in enumerate(design.parts)]
        self._threaded, self._team = threaded, team or Team()
        self._order = list(range(len(self.scenarios)))
        """Those that broke most recently come first."""
        self._usual: Floats | None = None
        """What each paid under the latest design that fitted."""
        self._tracker = tracker
        is_loose = design.side.has_flows & (design.part_of_row == design.part_count)
        self._is_separable = not is_loose.any() and all(s.is_rigid.all() for s in self.scenarios)

    def each(self, task: str, y: Floats, which: Sequence[int]) -> list[Any]:
        """The answers of a method of `Scenario` for some scenarios, from all ranks."""
        return self._share(*self._team.first((task, y, which)))

    def _share(self, task: str, y: Floats, which: Sequence[int]) -> list[Any]:
        team, answers = self._team, dict[int, Any]()
        own = [number for number in which if number % team.size == team.rank]
        try:
            found = self._threaded(lambda number: getattr(self.scenarios[number], task)(y), own)
            answers = dict(zip(own, found, strict=True))
        except Stopped:
            if team.size == 1:
                raise
        answers = {number: answer for own in team.gather(answers) for number, answer in own.items()}
        if len(answers) < len(which) and team.rank == 0:
            raise Stopped("it stopped while routing the scenarios")
        return [answers.get(number) for number in which]

    def serve(self) -> None:
        """On another rank: work for the first one, until it has finished `leading`."""
        while job := self._team.first(None):
            self._share(*job)

    @contextmanager
    def leading(self) -> Iterator[None]:
        try:
            yield
        finally:
            self._team.first(())

    def batches(self) -> Iterator[list[int]]:
        """All scenarios in growing batches, so that a design that breaks is seen to do so soon."""
        order, size = list(self._order), _FIRST_BATCH * self._team.size
        while order:
            batch, order, size = order[:size], order[size:], 2 * size
            yield batch

    def note_broken(self, numbers: Sequence[int]) -> None:
        self._order = list(dict.fromkeys([*numbers, *self._order]))

    def require_fit(self) -> None:
        """Raises `Infeasible`, with the name of a scenario that no design can carry."""
        design = self._design
        most = np.where(np.isfinite(design.upper), design.upper, 1e9)
        for scenario in self.scenarios:
            own = scenario.design
            if (own.side.on_y.data <= 0).all() and scenario.overload(most).any():
                name = str(own.network.names[0]).rpartition(".")[0] or "a scenario"
                raise Infeasible(f"the demand of {name} does not fit, whatever is built")

    def routed(self, y: Floats, to_beat: float = math.inf) -> Floats | None:
        """The flows of all commodities, if each scenario's cheapest fit within its rigid limits.

        It gives up on a design whose first scenarios suggest that it costs more than `to_beat`.
        """
        found, paid = dict[int, Floats](), np.full(len(self.scenarios), np.nan)
        for batch in self.batches():
            found |= zip(batch, self.each("cheapest", y, batch), strict=True)
            if broken := [number for number in batch if found[number] is None]:
                self.note_broken(broken)
                return None
            paid[batch] = [self.scenarios[number].cost_of(found[number]) for number in batch]
            if len(found) < len(paid) and self._estimate(y, paid) > to_beat:
                return None
        self._usual = paid
        return self._joined([found[number] for number in range(len(found))], y)

    def _estimate(self, y: Floats, paid: Floats) -> float:
        """A hopeful one of a design's cost, from what some scenarios have paid."""
        design, usual, is_known = self._design, self._usual, ~np.isnan(paid)
        if usual is None or design.has_added:
            return -math.inf
        ratio = paid[is_known].sum() / usual[is_known].sum() if usual[is_known].sum() > 0 else 1.0
        ratio -= _DOUBT * (abs(ratio - 1) + 0.02) / math.sqrt(is_known.sum())
        routing = paid[is_known].sum() + ratio * usual[~is_known].sum()
        return design.offset + float(design.fixed @ y + routing)

    def _joined(self, by_origin: Sequence[Any], y: Floats) -> Floats | None:
        x = np.zeros(self._design.cost.shape)
        for scenario, part, flows in zip(
            self.scenarios, self._design.parts, by_origin, strict=True
        ):
            if (own := scenario.by_origin.invert(flows, y)) is None:
                return None
            x[:, part.links] = own
        return x

    def tidied(self, found: Incumbent) -> Incumbent:
        """With short routes in the first scenarios without costs, as far as a moment allows."""
        x, parts, until = found.x.copy(), self._design.parts, time.perf_counter() + _TIDYING
        for number, scenario in enumerate(self.scenarios):
            if scenario.has_costs or time.perf_counter() > until:
                continue
            flows = scenario.tidy(found.y)
            if flows is not None and (own := scenario.by_origin.invert(flows, found.y)) is not None:
                x[:, parts[number].links] = own
        return found._replace(x=x) if self._design.allows(found.y, x) else found

    def loads(self, surcharge: Floats, seconds: float) -> Floats | None:
        return None

    def _within(
        self, lower: Floats, upper: Floats, rows: Bools, seconds: float
    ) -> tuple[float, Incumbent | None]:
        """Where rows join the scenarios, their cheapest flows are only tried, and prove nothing."""
        design = self._design
        if (lower != upper)[design.integer].any():
            return super()._within(lower, upper, rows, seconds)
        if (x := self.routed(lower)) is None:
            return math.inf, None
        y = self._cheapest_y(lower, upper, x, rows, seconds)
        if y is not None and (self._is_separable or not rows.all()):
            return design.value(y, x), Incumbent(design.value(y, x), y, x)
        return (
            (math.inf, None) if self._is_separable else super()._within(lower, upper, rows, seconds)
        )

    def value(self, y: Floats, seconds: float) -> Incumbent | None:
        """A solution with these integers, less any links that it leaves idle."""
        design = self._design
        if (x := self.routed(y, self._worth_keeping)) is None:
            return None
        is_used = np.zeros(len(y), bool)
        is_used[design.opens] = design.by_opener(x.any(axis=0)) > 0
        is_used[design.added] = True
        every = np.ones(len(design.side.limit), bool)
        for held in (np.where(is_used | (design.fixed < 0), y, design.lower), y):
            lower, upper = np.where(design.integer, held, [design.lower, design.upper])
            if (best := self._cheapest_y(lower, upper, x, every, seconds)) is not None:
                return Incumbent(design.value(best, x), best, x)
        return None if self._is_separable else super()._within(lower, upper, every, seconds)[1]

    @property
    def _worth_keeping(self) -> float:
        return self._tracker.objective + (_NEARLY - 1) * abs(self._tracker.objective)

    def evaluate(self, opened: Floats, seconds: float) -> Incumbent | None:
        """Blocks that rows join, and that share no links, are valued as one program."""
        design = self._design
        are_blocks = not self._is_separable and len(design.opener) == design.opens.stop
        if are_blocks or design.integer[design.added].any():
            return super().evaluate(opened, seconds)
        return self.value(np.r_[opened, design.lower[design.added]], seconds)

    def _cheapest_y(
        self, lower: Floats, upper: Floats, x: Floats, rows: Bools, seconds: float
    ) -> Floats | None:
        """Within these bounds, one under which some flows meet these side rows."""
        design, side = self._design, self._design.side.take(rows)
        if (lower == upper).all():
            return lower if side.hold(lower, x).all() else None
        room = side.limit - side.flow_terms(x)
        room += CANCELLATION * np.abs(room)
        program = Program.of(design.fixed, (lower, upper), side.on_y, (-np.inf, room))
        return solved(replace(program, integer=design.integer & (lower < upper)), seconds).x

    def repair(self, y: Floats, dearness: Floats, offer: Callable[[Floats], object]) -> None:
        """Offer a design with what it lacks, bought where its cost times `dearness` is least.

        Where links are opened, only the scenarios that have lately broken are repaired at first.
        """
        is_lazy = not self._design.side.has_flows.any() and self._tracker.objective < math.inf
        for _ in range(_MOST_REPAIRS if is_lazy else 1):
            hardest = self._order[: _HARDEST if is_lazy else None]
            if (repaired := self._repaired(y, dearness, hardest)) is None:
                return
            offer(y := repaired)
            if self._order[0] in hardest:
                return

    def _repaired(self, y: Floats, dearness: Floats, numbers: Sequence[int]) -> Floats | None:
        """For each of these scenarios in turn. None if the rows on y allow no such repair."""
        design, y = self._design, y.copy()
        cost = design.fixed.clip(0) * dearness
        cost += 1e-6 * (cost.mean() or 1.0)
        for number in numbers:
            scenario = self.scenarios[number]
            own, links = scenario.design, len(scenario.design.capacity)
            sizes = self._sizes(number)
            per_unit = np.divide(cost, sizes, out=np.full(sizes.shape, np.inf), where=sizes > 0)
            room = np.minimum(own.capacity, own.demand.sum()).clip(1e-300)
            price = np.r_[cost[own.opener] / room, per_unit.min(axis=1, initial=np.inf)]
            can_grow = np.r_[y[own.opener] < design.upper[own.opener], np.isfinite(price[links:])]
            price = np.where(
                can_grow & (price < 1e100),
                price,
                1e3 * np.median(price[can_grow]) if can_grow.any() else 1.0,
            )
            if not (excess := scenario.overload(y, price)).any():
                continue
            if excess[~can_grow].any():
                return None
            self.note_broken([number])
            assert scenario.known is not None
            y[own.opener[excess[:links] > 0]] = 1
            for row in np.flatnonzero(excess[links:]).tolist():
                if (lack := (scenario.usage(scenario.known) - scenario.limits(y))[links + row]) > 0:
                    counts = round_up(lack / np.where(sizes[row] > 0, sizes[row], np.inf))
                    best = np.argmin(np.where(sizes[row] > 0, counts * cost, np.inf))
                    y[best] += counts[best]
        return (
            self._covering(y) if len(design.side.limit) and len(numbers) == len(self._order) else y
        )

    def _sizes(self, number: int) -> Floats:
        """Side rows by y: how much room a unit of each integer makes."""
        design = self.scenarios[number].design
        return (-design.side.on_y.toarray()).clip(0) * (
            design.integer & (design.lower < design.upper)
        )

    def _covering(self, y: Floats) -> Floats | None:
        """The cheapest design under all side rows that holds the known flows."""
        design, lower = self._design, self._design.lower.copy()
        if (x := self._joined([scenario.known for scenario in self.scenarios], y)) is None:
            return None
        lower[design.opens], seconds = (
            np.maximum(lower, y)[design.opens],
            max(self._tracker.remaining, _LEAST_TIME),
        )
        return self._cheapest_y(
            lower, design.upper, x, np.ones(len(design.side.limit), bool), seconds
        )


def ruined(
    design: FixedCharge, y: Floats, relaxed: Floats, random: np.random.Generator
) -> tuple[Floats, Floats]:
    """A design less a few units that the relaxation doubts, and a `dearness` for its repair."""
    doubt = design.integer * (y > design.lower) * design.fixed.clip(0) * (y - relaxed).clip(0.05)
    y, dearness = y.copy(), random.lognormal(0, 0.2, len(y))
    if count := min(int(random.geometric(0.5)), int(np.count_nonzero(doubt))):
        dropped = random.choice(len(y), count, replace=False, p=doubt / doubt.sum())
        y[dropped] -= 1
        dearness[dropped] *= random.choice([1.5, 10], count)
    return y, dearness
