"""`monolith`: the whole Pyomo model handed to one solver. It is the baseline."""

from dataclasses import dataclass, replace

from manyflow.arrays import Floats
from manyflow.decomposition.path_newton import check_fits
from manyflow.errors import UnboundedError
from manyflow.graph.oracles import path_oracle
from manyflow.plugins import Method, later_option
from manyflow.program.node_arc import NodeArc
from manyflow.program.obstacle import Obstacle
from manyflow.program.program import FlowProgram
from manyflow.program.solution import Excess, Solution
from manyflow.search.result import Result
from manyflow.search.tracker import Tracker
from manyflow.solvers.base import Outcome, Request
from manyflow.solvers.registry import open_solver

_SIMPLEX_COLUMNS = 7_000  # Beyond this, an interior-point method is faster on several commodities.


@dataclass(frozen=True)
class Monolith(Method):
    """The baseline: the whole Pyomo model on one solver.

    That is HiGHS for a linear model and Ipopt for any other, unless the run names a solver. A model
    is solved as it stands. One with a `Leader` gets the optimality conditions of the rest as rows.

    Parameters
    ----------
    form, commodities : str
        How a problem is formulated, as in `formulate`.
    arrays : bool
        Whether the LP of an unedited Mnetgen or DIMACS problem is built without Pyomo.
    separators, heuristics : functions, optional
        Your own cuts and solutions: see `Method`.

    Examples
    --------
    >>> mf.solve(mf.read("braess"), mf.Monolith(form="path"), gap=1e-4).status
    'optimal'
    """

    form: str = "arc"
    commodities: str | None = None
    arrays: bool = later_option(False)

    name = "monolith"
    takes_leader = takes_single_paths = True

    @property
    def uses_shortcuts(self) -> bool:
        return False

    def prefers_source(self, program: FlowProgram) -> bool:
        return program.leader is None and (
            program.has_single_paths or super().prefers_source(program)
        )

    def obstacle(self, program: FlowProgram) -> Obstacle | None:
        if program.commodities is None or (self.arrays and NodeArc.of(program)):
            return None
        return program.commodities.too_large

    def solve(self, program: FlowProgram, tracker: Tracker) -> Result:
        tracker.decline_start()
        if program.leader is not None:
            from manyflow.decomposition.bilevel.conditions import solve_by_conditions

            return solve_by_conditions(program.leader, tracker, Monolith().attempt)
        if self.arrays and (node_arc := NodeArc.of(program)):
            return _solve_arrays(node_arc, tracker)
        check_fits(program, tracker)  # An interior-point method proves nothing if it does not.
        has_forms = program.commodities is not None and program.commodities.supply is None
        form = {"form": self.form, "commodities": self.commodities} if has_forms else {}
        if program.terms.has_forcing_rows and self.form == "weak":
            form = {"form": self.form}
        whole = tracker.declared(program, shortcuts=False, **form)
        compiled, outcome = whole.outer.compiled, _run(whole, tracker)
        if outcome.x is not None:
            excess = _excess(program, outcome.x[whole.outer.flow_columns])
            last = Solution(excess=excess, values=outcome.x, row_duals=outcome.duals)
            tracker.settle_for(outcome.objective, last)
        return _result(outcome, tracker, compiled.objective.name)


def _solve_arrays(node_arc: NodeArc, tracker: Tracker) -> Result:
    def watch(best: Outcome) -> bool:
        if best.x is not None:
            tracker.offer(best.objective, node_arc.solution(best.x, best.duals))
        tracker.raise_bound(best.bound)
        return tracker.step() not in (None, "optimal")

    settings, program = tracker.settings, node_arc.program
    interior = node_arc.commodity_count > 1 and len(program.cost) > _SIMPLEX_COLUMNS
    request = Request(settings.gap, tracker.remaining, settings.threads, watch=watch)
    request = replace(request, afresh=interior, presolve=interior)
    outcome = open_solver(program, settings.solver).solve(request)
    watch(outcome)
    return _result(outcome, tracker, "cost")


def _result(outcome: Outcome, tracker: Tracker, objective: str) -> Result:
    if outcome.status == "unbounded":
        raise UnboundedError(f"the model is unbounded: nothing limits {objective}")
    if outcome.status in ("optimal", "interrupted"):
        return tracker.result(tracker.status or "stalled")
    return tracker.result(outcome.status, outcome.message)


def _run(whole: FlowProgram, tracker: Tracker) -> Outcome:
    def watch(best: Outcome) -> bool:
        tracker.offer(best.objective, Solution(values=best.x))
        tracker.raise_bound(best.bound)
        return tracker.step() not in (None, "optimal")

    settings, compiled = tracker.settings, whole.outer.compiled
    solver = open_solver(
        compiled.program, settings.solver, compiled.name_rows, compiled.name_columns
    )
    # A warm start does an interior-point method little good, and would make timings depend on
    # what ran before. So the variables' values matter only where they may be needed.
    start = None if whole.problem is not None and solver.convex else compiled.values()
    request = Request(settings.gap, tracker.remaining, settings.threads, start, watch)
    outcome = solver.solve(request)
    if outcome.status == "local":
        outcome = replace(outcome, message=f"{compiled.name_rows(solver.nonconvex)} is not convex")
    if outcome.objective < tracker.objective or outcome.bound > tracker.bound:
        watch(outcome)
    return outcome


def _excess(program: FlowProgram, flow: Floats) -> Excess | None:
    """For unedited routing, marginal costs are the prices, unless a hard limit may add to them."""
    commodities, separable = program.commodities, program.separable
    if separable is None or separable.investment or not (commodities and commodities.are_plain):
        return None
    price = separable.costs.marginal(flow)
    if (flow > 0.999 * separable.costs.limit).any() or not (price >= 0).all():
        return None
    least = path_oracle(commodities.network, commodities.demand).least(price)
    return Excess(float((price * flow).sum()), least)
