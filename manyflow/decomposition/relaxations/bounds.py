"""Lower bounds on a design: a relaxation's dual by some method, or the linear program itself."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from manyflow.arrays import Floats
from manyflow.deadline import Stopped
from manyflow.decomposition.path_newton import require_fit
from manyflow.decomposition.relaxations.flow_relaxation import (
    FlowRelaxation,
    offer_rounded,
    recover,
)
from manyflow.decomposition.relaxations.knapsack import Knapsack
from manyflow.decomposition.relaxations.subgradient import Iterate, Oracle
from manyflow.program.design_rows import fixed_charge_of
from manyflow.program.fixed_charge import FixedCharge, strong_rows
from manyflow.program.obstacle import Cause, refusal
from manyflow.program.program import FlowProgram
from manyflow.program.solution import Infeasible
from manyflow.rounding import round_down, round_up
from manyflow.search.result import Result
from manyflow.search.tracker import Tracker
from manyflow.solvers.base import Request
from manyflow.solvers.highs import Highs
from manyflow.solvers.registry import solver_class
from manyflow.solvers.tightening import without_idle_ranges

DesignDual = Knapsack | FlowRelaxation


def design_of(program: FlowProgram, tracker: Tracker) -> FixedCharge:
    """The design that the run goes on to solve. Raises `Infeasible` if its demand cannot fit."""
    design = tracker.reduced(fixed_charge_of(program))
    if (design.lower > design.upper).any():
        raise Infeasible("a link can be neither open nor closed")
    if design.is_plain:
        require_fit(design.routing(), tracker)
    return design if np.isfinite(design.upper - design.lower).all() else _bounded(design, tracker)


def _bounded(design: FixedCharge, tracker: Tracker) -> FixedCharge:
    """A Lagrangian bound needs finite bounds on y. No better design than a first one is beyond
    those that its cost implies."""
    program, width = design.program(design.usable, strong=False), len(design.fixed)
    request = Request(1.0, tracker.remaining, 1, watch=lambda _: bool(tracker.limit_reached))
    first = Highs(program).solve(request)
    if first.status == "infeasible":
        raise Infeasible("no design meets the constraints")
    if first.x is None and tracker.limit_reached:
        raise Stopped("it stopped while looking for a first design")
    most = first.objective - program.offset + 1e-6 * abs(first.objective)
    cheaper = program.with_rows(program.cost[None], np.array([-np.inf]), np.array([most]))
    narrowed = without_idle_ranges(cheaper, np.arange(width)[design.added])
    lower, upper = design.lower.copy(), design.upper.copy()
    lower[design.added] = narrowed.lower[:width][design.added]
    upper[design.added] = narrowed.upper[:width][design.added]
    if not np.isfinite(upper - lower).all():
        raise refusal(
            Cause.STRUCTURE, "added variable", "nothing limits an {}; give each one bounds"
        )
    lower, upper = np.where(design.integer, [round_up(lower), round_down(upper)], [lower, upper])
    return replace(design, lower=lower, upper=upper)


def relaxation_of(design: FixedCharge, tracker: Tracker) -> DesignDual:
    kind = _kind(tracker)
    oracle = Knapsack(design) if kind == "knapsack" else FlowRelaxation(design, kind)
    recall(oracle, tracker, kind)
    return oracle


def recall(oracle: Oracle, tracker: Tracker, kind: str) -> None:
    """Start from an earlier run's multipliers, if those fit and give a better bound."""
    start = tracker.earlier()
    u = np.asarray(() if start is None else start.memory.get(kind, ()), float)
    if (
        isinstance(oracle, Knapsack)
        and len(u) != len(oracle.start)
        and len(u) >= oracle.supply.size
    ):
        u = np.r_[u[: oracle.supply.size], oracle.start[oracle.supply.size :]]  # Other side rows.
    if u.shape == oracle.start.shape:
        earlier = np.clip(u, oracle.lower, oracle.upper)
        oracle.start = max(earlier, oracle.start, key=lambda u: oracle(u).value)


def remember(u: Floats, tracker: Tracker, kind: str) -> None:
    tracker.memory = lambda: {kind: u}


def _kind(tracker: Tracker) -> str:
    return (tracker.settings.relaxation or "knapsack").lower()


def raise_bound(bound: float, design: FixedCharge, tracker: Tracker) -> None:
    """Raises `Infeasible` if the bound proves that there is no design."""
    tracker.raise_bound(bound)
    if bound > design.most + 1e-9 * (1 + abs(design.most)):
        raise Infeasible("the bound exceeds what any design could cost")


def follow(
    iterates: Iterator[Iterate],
    design: FixedCharge,
    oracle: DesignDual | None,
    tracker: Tracker,
    most: int,
) -> Result:
    """There is no `oracle` where the model's blocks stand in for it."""
    for _, best in zip(range(most), iterates, strict=False):
        raise_bound(best.value, design, tracker)
        remember(best.u, tracker, _kind(tracker))
        if status := tracker.step():
            return tracker.result(status)
    if isinstance(oracle, FlowRelaxation) and _kind(tracker) == "weak":
        recover(design, oracle.used, tracker)
    if len(tracker.history) >= most:
        return tracker.result(tracker.status or "iteration_limit")
    return _converged(tracker)


def _converged(tracker: Tracker) -> Result:
    if tracker.status == "optimal":
        return tracker.result("optimal")
    if tracker.objective < np.inf:
        gives = "the design opens the links that its flows use"
    else:
        gives = "it gives a bound and no design"
    return tracker.result("stalled", f"the relaxation has converged; {gives}")


def linear_program(design: FixedCharge, tracker: Tracker) -> Result:
    """The weak program and then, unless it is the one asked for, the strong rows it violates."""
    usable = design.usable
    program = design.program(usable, strong=False, integer=False)
    opener = design.opener[np.nonzero(usable)[1]]
    solver, links = solver_class(tracker.settings.linear_solver)(program), len(design.fixed)
    while True:
        request = Request(
            time_limit=tracker.remaining, watch=lambda _: bool(tracker.status), tolerance=1e-9
        )
        outcome = solver.solve(request)
        if outcome.status == "infeasible":
            return tracker.result("infeasible", "the linear relaxation has no solution")
        tracker.raise_bound(outcome.bound)
        if (status := tracker.step()) or outcome.status != "optimal" or outcome.x is None:
            return tracker.result(status or "stalled", outcome.message)
        if _kind(tracker) == "weak":
            offer_rounded(design, usable, outcome.x, tracker)
            return _converged(tracker)
        violated = np.flatnonzero(
            outcome.x[links:] > program.upper[links:] * (outcome.x[opener] + 1e-8)
        )
        if not len(violated):
            return _converged(tracker)
        solver.add_rows(*strong_rows(program, links + violated, opener[violated]))
