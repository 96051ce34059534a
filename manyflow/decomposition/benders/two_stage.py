"""The integer L-shaped method: Benders for one design and many scenarios.

The master has the design, an estimate of each scenario's cost, and the flows of a mean scenario.
Its linear relaxation is cut first, by in-out separation from a core point. Then each solution of
the integer master gives cuts, and is repaired to a design that fits every scenario.
"""

import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo
from scipy import sparse

from manyflow.arrays import Floats, Ints, selection_matrix
from manyflow.deadline import Stopped
from manyflow.decomposition.benders.cuts import ALL, FEASIBILITY_CUT, Cuts, MasterUnits
from manyflow.decomposition.benders.declaration import BendersBlock
from manyflow.decomposition.benders.master import Master, with_estimates
from manyflow.decomposition.design.flows import ByOrigin
from manyflow.decomposition.design.root import with_cuts
from manyflow.decomposition.design.scenarios import Cut, ScenarioFlows, ruined
from manyflow.program.design_rows import DesignColumns, fixed_charge_of
from manyflow.program.fixed_charge import FixedCharge
from manyflow.program.obstacle import obstacle_to
from manyflow.program.program import FlowProgram
from manyflow.program.solution import Infeasible, Solution
from manyflow.rounding import most_violated_rounding, round_down, round_up
from manyflow.search.anytime import Incumbent, Incumbents
from manyflow.search.result import Result, Status
from manyflow.search.team import Team
from manyflow.search.tracker import Tracker
from manyflow.solvers.base import Outcome, Request
from manyflow.solvers.compile import Compiled
from manyflow.solvers.program import Program
from manyflow.solvers.registry import open_solver

_NO_DESIGN = "no design meets the constraints"
_ENOUGH_BROKEN = 8  # Scenarios, after which the others wait for the next point.
_SETTLED = 2e-4  # The rise of the bound in five rounds, below which the relaxation is solved.
_RELAXATION_SHARE, _HEURISTIC_SHARE = 0.4, 0.3  # Of the time.
_FIRST_NODES, _CANDIDATES = 30, 4
_VIOLATED = 1e-3  # As a distance from the point, for a rounded cut.


def is_two_stage(program: FlowProgram) -> bool:
    """Whether it is a linear design with scenarios, which only the design joins."""
    if program.compiled is None or obstacle_to(fixed_charge_of, program):
        return False
    design = fixed_charge_of(program)
    joins = design.side.has_flows & (design.part_of_row == design.part_count)
    return not design.is_plain and not joins.any()


class FirstStage(NamedTuple):
    """The columns and rows of a compiled program that the master has."""

    compiled: Compiled
    columns: Ints
    rows: Ints


@dataclass(frozen=True)
class Options:
    split: bool
    stabilise: bool
    patience: int
    max_iterations: int
    extend: Callable[[pyo.ConcreteModel], object] | None


def solve_two_stage(program: FlowProgram, tracker: Tracker, options: Options, team: Team) -> Result:
    """The first rank has the master. The others route their scenarios, and get its result."""
    design = tracker.reduced(fixed_charge_of(program))
    flows = ScenarioFlows(design, tracker, tracker.threaded, team)
    if team.rank:
        flows.serve()
        status, message, tracker.bound, objective, solution = team.first(None)
        tracker.offer(objective, solution)
    else:
        status, message = "stalled", ""
        try:
            with flows.leading():
                status = LShaped(program, design, flows, tracker, options).run()
        except Infeasible as error:
            status, message = "infeasible", str(error.proof)
        except Stopped as reason:
            status, message = tracker.status or "stalled", "" if tracker.status else str(reason)
        finally:
            team.first((status, message, tracker.bound, tracker.objective, tracker.solution))
    return tracker.result(status, message)


class LShaped:
    def __init__(
        self,
        program: FlowProgram,
        design: FixedCharge,
        flows: ScenarioFlows,
        tracker: Tracker,
        options: Options,
    ) -> None:
        self._design, self._flows, self._tracker, self._options = design, flows, tracker, options
        self._incumbents, self._random = Incumbents(tracker), np.random.default_rng(0)
        self._width, self._relaxed = len(design.fixed), design.lower
        self._has_costs = np.array([scenario.has_costs for scenario in flows.scenarios])
        self._heuristic_seconds = 0.0
        self._best: Floats | None = None
        """The best design as a point of the master, less the mean scenario."""
        self._master = self._declare(program)

    def _declare(self, program: FlowProgram) -> Master:
        design, options, tracker, outer = self._design, self._options, self._tracker, program.outer
        (columns,) = design.reductions
        assert isinstance(columns, DesignColumns)
        is_other = ~np.isin(np.arange(len(outer.program.cost)), columns.y)
        rows = np.flatnonzero(abs(outer.program.matrix) @ is_other == 0)
        first = FirstStage(outer.compiled, columns.y, np.setdiff1d(rows, outer.link_rows))
        own = outer.program.only_rows(first.rows).only_columns(first.columns)
        count = design.part_count if options.split else 1
        plain = with_estimates(replace(own, lower=design.lower, upper=design.upper), count)
        least = [float((part.cost.clip(max=0) * part.bound).sum()) for part, *_ in design.parts]
        plain.lower[self._width :] = least if options.split else sum(least)
        plain.upper[self._width :][~self._has_costs if options.split else []] = 0
        self._own, block = plain, None
        if options.extend is not None:
            block = BendersBlock(first, plain, count)
            self._own = block.extend(options.extend)[0]
            tracker.way_back.program = block.audited(program)
            tracker.way_back.reductions = (_WithMasterColumns(columns),)
        stated = self._own
        if options.stabilise:
            stated = _with_mean_scenario(stated, design, self._width + np.arange(count))
        sizes = np.where(design.integer, 1.0, outer.program.column_scale[columns.y])
        cost = np.abs(design.fixed * sizes)
        units = MasterUnits(1.0, float(np.median(cost[cost > 0])) if cost.any() else 1.0)
        master = Master(stated, sizes, count, tracker.settings.linear_solver, units)
        tracker.master = lambda: (block or BendersBlock(first, plain, count)).write_back(
            master, None, self._best
        )
        return master

    def run(self) -> Status:
        tracker, design = self._tracker, self._design
        if (start := tracker.earlier()) is not None:
            self._take_up(start)
        self._repair(design.lower, np.ones(self._width))
        if not self._incumbents.kept:
            self._flows.require_fit()
        tracker.step()
        try:
            if self._options.stabilise:
                self._cut_relaxation()
            return self._branch_and_cut()
        finally:
            if self._incumbents.kept and self._options.extend is None:
                with suppress(Stopped):
                    self._keep(self._flows.tidied(self._incumbents.kept[0]))

    @property
    def _status(self) -> Status | None:
        is_spent = len(self._tracker.history) >= self._options.max_iterations
        return self._tracker.status or ("iteration_limit" if is_spent else None)

    def _cut_relaxation(self) -> None:
        """The core point moves towards the master's solutions for as long as it fits."""
        master, tracker, design = self._master, self._tracker, self._design
        best = self._incumbents.kept[0].y if self._incumbents.kept else design.lower + 1
        core = np.where(
            design.upper - design.lower <= 1, design.upper, best + 0.25 * design.integer
        )
        bounds, weight = list[float](), 0.3
        with master.continuous():
            while not self._status and tracker.seconds < _RELAXATION_SHARE * (
                tracker.seconds + tracker.remaining
            ):
                found = self._solve(Request(time_limit=tracker.remaining, threads=1))
                if found.x is None:
                    return
                self._relaxed = y = found.x[: self._width].clip(design.lower, design.upper)
                bounds.append(found.objective)
                if self._options.patience:
                    master.remove_stale(found, found.objective, self._options.patience)
                point = np.where(design.integer, core + weight * (y - core), y)
                cuts, fits = self._cuts_at(point)
                added = master.add(cuts, found.x) + master.add(self._rounded(cuts, y), found.x)
                core = core + (point - core) * (fits or not added)
                has_settled = len(bounds) > 5 and bounds[-1] - bounds[-6] <= _SETTLED * abs(
                    bounds[-1]
                )
                if weight == 1:
                    added += master.add(self._cut_sets(y), found.x)
                tracker.step()
                if weight == 1 and (has_settled or not added):
                    return
                if has_settled or (not added and len(bounds) > 3):
                    weight, bounds = min(2 * weight, 1.0), []
                self._improve()

    def _branch_and_cut(self) -> Status:
        """The master gets more nodes whenever its solutions add no cut."""
        tracker, nodes = self._tracker, _FIRST_NODES
        self._repair(round_down(self._relaxed + 0.2), np.ones(self._width))
        while not (status := self._status):
            points: list[Floats] = []
            gap = max(
                tracker.settings.gap / 2, min(tracker.gap / 10, 0.01) * self._options.stabilise
            )
            found = self._solve(self._request(gap, nodes, points))
            if found.status == "infeasible":
                return "stalled"
            if found.x is not None and not (points and np.array_equal(points[-1], found.x)):
                points.append(found.x)
            added = 0
            for point in points[::-1][:_CANDIDATES]:
                added += self._visit(point)
            if status := tracker.step():
                return status
            if found.status == "iteration_limit" and not added:
                nodes *= 4
            elif found.status == "iteration_limit":
                nodes = int(1.3 * nodes)
            elif not added and gap <= tracker.settings.gap / 2:
                return "stalled"
            self._improve()
        return status

    def _request(self, gap: float, nodes: int, points: list[Floats]) -> Request:
        tracker = self._tracker

        def watch(best: Outcome) -> bool:
            if best.x is not None and not (points and np.array_equal(points[-1], best.x)):
                points.append(best.x)
            tracker.raise_bound(min(best.bound, tracker.objective))
            return bool(tracker.status)

        start = None
        if self._best is not None:
            start = np.full(len(self._master.program.cost), np.nan)
            start[: len(self._best)] = self._best
        return Request(
            gap, tracker.remaining, tracker.settings.threads, start, watch, node_limit=nodes
        )

    def _solve(self, request: Request) -> Outcome:
        found = self._master.solve(request)
        if found.status == "infeasible" and not self._incumbents.kept:
            raise Infeasible(_NO_DESIGN)
        self._tracker.raise_bound(min(found.bound, self._tracker.objective))
        return found

    def _visit(self, point: Floats) -> int:
        """Cut off a solution of the integer master, and make a design of it."""
        design, master = self._design, self._master
        y = np.where(design.integer, np.round(point[: self._width]), point[: self._width])
        cuts, fits = self._cuts_at(y.clip(design.lower, design.upper))
        added = master.add(cuts, master.widened(point))
        master.add(self._rounded(cuts, self._relaxed))
        if self._offer(y) is None and not fits:
            self._repair(y, np.ones(self._width))
        return added

    def _cuts_at(self, y: Floats) -> tuple[Cuts, bool]:
        """Those of the scenarios, and whether all of them fit."""
        flows, found, broken = self._flows, dict[int, Cut](), list[int]()
        for batch in flows.batches():
            answers = zip(batch, flows.each("cut", y, batch), strict=True)
            found |= {number: cut for number, cut in answers if cut is not None}
            broken = [number for number, cut in found.items() if cut.value == math.inf]
            if len(broken) >= _ENOUGH_BROKEN and not self._has_costs.all():
                break
        flows.note_broken(broken)
        fitting = [number for number in found if found[number].value < math.inf]
        owners, cuts = [FEASIBILITY_CUT] * len(broken), [found[number] for number in broken]
        if self._options.split:
            owners, cuts = [*owners, *fitting], [*cuts, *(found[number] for number in fitting)]
        elif fitting and len(fitting) == self._has_costs.sum():
            own = [found[number] for number in fitting]
            total = Cut(
                0, sum(cut.constant for cut in own), np.sum([cut.slope for cut in own], axis=0)
            )
            owners, cuts = [*owners, 0], [*cuts, total]
        return self._as_cuts(owners, ((cut.constant, cut.slope) for cut in cuts)), not broken

    def _as_cuts(self, owners: list[int], rows: Iterable[tuple[float, Floats]]) -> Cuts:
        constants, slopes = zip(*rows, strict=True) if owners else ((), ())
        matrix = sparse.csr_array(np.reshape(slopes, (len(owners), self._width)))
        return Cuts.of(owners, constants, matrix, ALL)

    def _rounded(self, cuts: Cuts, y: Floats) -> Cuts:
        """The roundings of the metric inequalities that y violates."""
        design, found = self._design, []
        is_whole = design.integer & (design.lower >= 0)
        for cut in np.flatnonzero(cuts.owner == FEASIBILITY_CUT).tolist():
            room = -cuts.slope[[cut]].toarray()[0]
            if not room[~is_whole].any():
                need = float(cuts.constant[cut])
                violation, row, side = most_violated_rounding(room, need, y, design.upper == 1)
                found += [(side, -row)] * (violation > _VIOLATED)
        return self._as_cuts([FEASIBILITY_CUT] * len(found), found)

    def _cut_sets(self, y: Floats) -> Cuts:
        known, side = len(self._design.side.limit), with_cuts(self._design, y).side
        rows = list(zip(-side.limit[known:], side.on_y[known:].toarray(), strict=True))
        return self._as_cuts([FEASIBILITY_CUT] * len(rows), rows)

    def _improve(self) -> None:
        """Ruin and repair good designs, within a share of the time."""
        tracker, kept = self._tracker, self._incumbents.kept
        while (
            kept
            and not tracker.status
            and self._heuristic_seconds < _HEURISTIC_SHARE * tracker.seconds
        ):
            began, kept = tracker.seconds, self._incumbents.kept
            start = (
                kept[0] if self._random.random() < 0.6 else kept[self._random.integers(len(kept))]
            )
            self._repair(*ruined(self._design, start.y, self._relaxed, self._random))
            self._heuristic_seconds += tracker.seconds - began + 1e-3
        if (proposal := tracker.proposal) is not None:
            tracker.proposal = None
            self._take_up(proposal)

    def _take_up(self, result: Result) -> None:
        (columns,), values = self._design.reductions, result.solution.values
        assert isinstance(columns, DesignColumns)
        if values is not None and len(values) == columns.width:
            self._repair(
                np.clip(round_up(values[columns.y]), self._design.lower, self._design.upper),
                np.ones(self._width),
            )
        else:
            self._tracker.decline_start()

    def _repair(self, y: Floats, dearness: Floats) -> None:
        design = self._design
        y = np.where(design.integer, y, np.clip(0, design.lower, design.upper))
        self._flows.repair(y, dearness, self._offer)

    def _offer(self, y: Floats) -> float | None:
        def evaluate() -> float | None:
            found = self._flows.value(y, max(self._tracker.remaining, 1.0))
            return None if found is None else self._keep(found)

        return self._incumbents.once(y[self._design.integer], evaluate)

    def _keep(self, found: Incumbent) -> float | None:
        """With the best values of whatever an extension has added to the master."""
        design, own = self._design, self._own
        paid = np.array([(part.cost * found.x[:, links]).sum() for part, links, *_ in design.parts])
        point = np.r_[found.y, paid if self._options.split else paid.sum()]
        solution = Solution(found.x.sum(axis=0), open=found.y, by_commodity=found.x)
        if self._options.extend is not None:
            lower, upper = (np.r_[point, bound[len(point) :]] for bound in (own.lower, own.upper))
            held = replace(
                own, lower=np.maximum(lower, own.lower), upper=np.minimum(upper, own.upper)
            )
            if (best := open_solver(held).solve(Request(1e-9))).x is None:
                return None
            point, found = best.x, found._replace(value=best.objective)
            solution = replace(solution, values=point[self._width :])
        if self._incumbents.add(found, solution):
            self._best = point
        return found.value


@dataclass(frozen=True, eq=False)
class _WithMasterColumns:
    """The way back for a solution whose `values` are those of an extended master's own columns."""

    columns: DesignColumns

    def invert(self, solution: Solution) -> Solution:
        whole = self.columns.invert(solution)
        if whole.values is None or solution.values is None:
            return whole
        return replace(whole, values=np.r_[whole.values, solution.values])


def _with_mean_scenario(master: Program, design: FixedCharge, estimates: Ints) -> Program:
    """Jensen's inequality: the scenarios together cost at least what their mean does.

    It needs scenarios that are alike but for their numbers. Costs count at their least.
    """
    parts = [part for part, *_ in design.parts if part.cost.any()]
    if len(parts) < 2 or not all(_are_alike(parts[0], other) for other in parts):
        return master
    weights = np.array([np.abs(part.cost).sum() for part in parts])
    weights /= weights.sum()

    def mean(name: str) -> Floats:
        return np.tensordot(weights, [getattr(part, name) for part in parts], 1)

    own = zip(weights, parts, strict=True)
    cost = np.min(
        [np.where(part.bound > 0, part.cost / weight, np.inf) for weight, part in own], axis=0
    )
    limit = weights @ [part.side.limit for part in parts]
    scenario = replace(
        parts[0],
        supply=mean("supply"),
        bound=mean("bound"),
        capacity=mean("capacity"),
        cost=np.where(np.isfinite(cost), cost, 0),
        side=parts[0].side._replace(limit=limit),
    )
    scenario = ByOrigin(scenario).design
    flows, width = scenario.program(scenario.usable, strong=False), len(design.fixed)
    count, known = len(flows.cost) - width, len(master.cost)
    nothing = sparse.csr_array((master.row_count, count))
    master = master.with_columns(np.zeros(count), flows.lower[width:], flows.upper[width:], nothing)
    spread = selection_matrix(np.r_[np.arange(width), known + np.arange(count)], known + count)
    jensen = np.r_[np.zeros(known), -flows.cost[width:]]
    jensen[estimates] = 1
    master = master.with_rows(flows.matrix @ spread, flows.row_lower, flows.row_upper)
    return master.with_rows(jensen[None], np.zeros(1), np.full(1, np.inf))


def _are_alike(first: FixedCharge, second: FixedCharge) -> bool:
    if not first.has_links_of(second) or first.side.on_y.shape != second.side.on_y.shape:
        return False
    return not any(
        (own != other).nnz for own, other in zip(first.side[:3], second.side[:3], strict=True)
    )
