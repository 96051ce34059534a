"""`benders` as a method: from a flow program to the partition, the master and the search."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pyomo.environ as pyo

from manyflow.arrays import Floats, Ints
from manyflow.decomposition.benders import starts
from manyflow.decomposition.benders.cuts import MasterUnits
from manyflow.decomposition.benders.declaration import BendersBlock
from manyflow.decomposition.benders.master import Master, with_estimates
from manyflow.decomposition.benders.partition import Partition, complicating_columns
from manyflow.decomposition.benders.pricing import Pricing
from manyflow.decomposition.benders.search import CutLoop
from manyflow.decomposition.benders.two_stage import Options, is_two_stage, solve_two_stage
from manyflow.decomposition.path_newton import check_fits
from manyflow.decomposition.routing.warm_start import WarmStart
from manyflow.decomposition.sizes import cost_size
from manyflow.errors import InputError
from manyflow.graph.oracles import path_oracle
from manyflow.plugins import Method, later_option
from manyflow.program.obstacle import Cause, Obstacle
from manyflow.program.outer_routing import favours_flow, obstacle_to_pricing, pricing_of
from manyflow.program.program import FlowProgram
from manyflow.search.result import Result
from manyflow.search.settings import STARTS
from manyflow.search.team import Team
from manyflow.search.tracker import Tracker
from manyflow.solvers.program import Program

_ORDERS = {"linear": 1, "quadratic": 2}


class _NeedsBlocks(Exception):
    """The user's extension rules out pricing."""


@dataclass(frozen=True, eq=False)
class Benders(Method):
    """Generalized Benders decomposition, for convex models with or without integers.

    Parameters
    ----------
    complicating : variables, blocks or their names, optional
        The master's variables. Integer variables are always among them.
    split : bool
        A cut for each subproblem, or one for all of them.
    start : {"quadratic", "linear", "values"}
        The first point: the optimum of the costs' series of that order, or the variables' values.
    form : {"path", "arc"}
        Whether paths are priced in for the recognised commodities, or their own variables kept.
    stabilise : bool
        Whether to use in-out separation and further cuts.
    patience : int
        A cut that has been slack for this many iterations is removed. With 0, none is.
    shortcuts : bool
        If false, every subproblem and start goes to HiGHS or Ipopt, and no path is priced.
    extend : function, optional
        Gets the master, a Pyomo block, once before the run.
    max_iterations : int
        The most solves of the master.
    printed : bool
        The paper's algorithm: paths are listed, and there is no stabilisation or removal of cuts.
    comm : MPI communicator, optional
        Its ranks share the scenarios of a design. Each must call `solve` alike.
    separators, heuristics : functions, optional
        Your own cuts and solutions: see `Method`.

    Examples
    --------
    >>> mf.solve(mf.read("braess"), mf.Benders(split=False), gap=1e-4).status
    'optimal'
    """

    complicating: object = None
    split: bool = True
    start: str = "quadratic"
    form: str = "path"
    stabilise: bool = True
    patience: int = 10
    shortcuts: bool = True
    extend: Callable[[pyo.ConcreteModel], object] | None = None
    max_iterations: int = 10_000
    printed: bool = later_option(False)
    comm: object = later_option(None)

    name = "benders"
    alternatives = "monolith"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_choice("start", STARTS)
        self._check_choice("form", ("path", "arc"))
        if self.printed and self.patience not in (0, Benders.patience):
            raise InputError("benders: printed=True keeps every cut, so it takes no patience")

    @property
    def uses_shortcuts(self) -> bool:
        return self.form == "path" and not self._lists_paths and self.complicating is None

    @property
    def _lists_paths(self) -> bool:
        return self.form == "path" and (self.printed or not self.shortcuts)

    @property
    def runs_alone(self) -> bool:
        return Team(self.comm).size == 1

    def obstacle(self, program: FlowProgram) -> Obstacle | None:
        if not (self.runs_alone or (self.uses_shortcuts and is_two_stage(program))):
            fault = "over several ranks of {} it takes only a linear design with scenarios"
            return Obstacle(Cause.STRUCTURE, "comm", fault)
        return program.terms.nonconvexity

    def solve(self, program: FlowProgram, tracker: Tracker) -> Result:
        if isinstance(start := tracker.settings.start, str) and start not in STARTS:
            raise InputError(f"unknown start {start!r}; choose from {', '.join(STARTS)}")
        if self.uses_shortcuts and is_two_stage(program):
            options = Options(
                self.split, self.stabilise, self.patience, self.max_iterations, self.extend
            )
            return solve_two_stage(program, tracker, options, Team(self.comm))
        if self.shortcuts and not self.printed:
            check_fits(program, tracker)
        if self.uses_shortcuts and not obstacle_to_pricing(program := tracker.declared(program)):
            with suppress(_NeedsBlocks):
                return _run(self, program, tracker)
        is_routing = program.commodities is not None and program.commodities.are_plain
        form = {"form": "path"} if is_routing and self._lists_paths else {}
        return _run(self, tracker.declared(program, shortcuts=False, **form), tracker)


def _run(options: Benders, program: FlowProgram, tracker: Tracker) -> Result:
    with tracker.clock.abandonable():
        sizes = program.column_sizes()
        complicating = complicating_columns(program, options.complicating, options.shortcuts)
        partition = Partition(program.outer.compiled, complicating, sizes)
    count = len(partition) if options.split else 1
    plain = extended = with_estimates(partition.program, count)
    declaration, own = None, np.zeros(0, int)
    rows: Ints = np.arange(plain.row_count)
    if options.extend is not None:
        declaration = _block(partition, plain, count)
        extended, rows = declaration.extend(options.extend)
        tracker.way_back.program = declaration.audited(program)
        own = np.arange(len(partition.columns), len(extended.cost))
    solver = tracker.settings.linear_solver
    master = Master(extended, partition.sizes, count, solver, _units(program, sizes))
    pricing = None
    if program.has_shortcuts:
        pricing = _pricing(program, partition, master, rows, options.split, tracker)
    search = CutLoop(
        partition,
        master,
        pricing,
        tracker,
        split=options.split,
        stabilise=options.stabilise and not options.printed,
        patience=0 if options.printed else options.patience,
        max_iterations=options.max_iterations,
        own_columns=own,
    )
    if not options.printed:
        search.add_first_cuts()
    tracker.master = lambda: (declaration or _block(partition, plain, count)).write_back(
        master, pricing, search.best.point
    )
    earlier = tracker.settings.start
    if isinstance(earlier, Result) and (
        cuts := starts.recall(partition, earlier.memory, options.split)
    ):
        master.add(cuts)
    tracker.memory = lambda: starts.remember(partition, master.cuts, search.best.point)
    start = _start(options, program, search)
    if isinstance(start, Result):
        return tracker.result(start.status, start.message, start.overload)
    status = search.run(start)
    troubles = [search.trouble, *(subproblem.trouble for subproblem in partition.subproblems)]
    reason = next(filter(None, troubles), "the cuts no longer move the master")
    return tracker.result(status, reason if status == "stalled" else "")


def _block(partition: Partition, program: Program, estimates: int) -> BendersBlock:
    declaration, arguments = BendersBlock(partition, program, estimates), partition.arguments()
    if estimates != len(arguments):
        arguments = [list({id(own): own for some in arguments for own in some}.values())]
    declaration.block.arguments = dict(enumerate(arguments))
    return declaration


def _pricing(
    program: FlowProgram,
    partition: Partition,
    master: Master,
    rows: Ints,
    split: bool,
    tracker: Tracker,
) -> Pricing:
    """`rows` says where the partition's rows are in the master, after any extension."""
    outer, routing, extended = program.outer, pricing_of(program), master.program
    present = outer.flow_columns >= 0
    columns = np.where(present, np.searchsorted(partition.columns, outer.flow_columns), -1)
    link_rows = rows[np.searchsorted(partition.rows, outer.link_rows)]
    extension = replace(extended, cost=extended.cost - master.widened(partition.program.cost))
    if extended.integer.any() or len(favours_flow(extension, columns, link_rows)):
        raise _NeedsBlocks
    oracle = path_oracle(routing.network, routing.demand, tracker.threaded, routing.bars)
    arguments = np.full(len(master.theta), -1)
    if split:
        arguments[: len(partition.tangents)] = partition.tangents.arguments
    return Pricing(master, routing.demand.amount, oracle, columns, link_rows, arguments)


def _units(program: FlowProgram, sizes: Floats) -> MasterUnits:
    commodities, flow = program.commodities, 1.0  # Without demand no path has flow.
    if commodities is not None and commodities.supply is None and commodities.pairs.amount.any():
        flow = float(commodities.pairs.amount.mean())
    return MasterUnits(flow, cost_size(program.outer.program, sizes))


def _start(options: Benders, program: FlowProgram, search: CutLoop) -> Floats | Result | None:
    """The master's first point, or a result that makes the search needless."""
    pricing, partition, tracker = search.pricing, search.partition, search.tracker
    start = options.start if tracker.settings.start is None else tracker.settings.start
    order = _ORDERS.get(start) if isinstance(start, str) else None
    if pricing is None and order is None:
        return search.master.widened(starts.given(program, partition, start))
    if pricing is None:
        v = starts.approximate(program, partition, order or 2, tracker, options.shortcuts)
        return None if v is None else search.master.widened(v)
    routing = pricing_of(program)
    if (
        isinstance(start, Result)
        and start.flow is not None
        and (warm := WarmStart.of(start, routing))
    ):
        paths = warm.completed(pricing.oracle, routing.costs.marginal)
        if np.diff(paths.first_path).all():
            return pricing.seed(paths)
    if order is None:  # Link flows alone give cuts, and the prices for each pair's first path.
        v = starts.given(program, partition, start)
        search.visit_flows(v)
        flow = np.maximum(pricing.link_flows(v), 0)
        pricing.seed_shortest(routing.costs.marginal(np.minimum(flow, 0.99 * routing.pole)))
        return None
    found = starts.approximate_by_paths(program, order, tracker)
    if found.status in ("infeasible", "interrupted", "time_limit"):
        return found
    return None if found.solution.paths is None else pricing.seed(found.solution.paths)
