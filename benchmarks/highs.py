"""HiGHS as an expert would run it: on arrays, by its fastest algorithm for the accuracy wanted."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import highspy
import numpy as np
from scipy import sparse

from benchmarks import common
from manyflow.program.fixed_charge import balances
from manyflow.solvers.program import Program

ALGORITHMS = {"simplex": "dual simplex", "hipdlp": "PDLP", "ipm": "interior point"}
_TOLERANCES = (1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8)


class Timing(NamedTuple):
    seconds: float
    algorithm: str | None
    """None if every one ran out of time."""

    def __str__(self) -> str:
        return f"{self.seconds:.3g} ({self.algorithm})" if self.algorithm else self.over(1)

    def over(self, seconds: float) -> str:
        return f"{'over ' * (self.algorithm is None)}{self.seconds / seconds:.3g}"


def by_origin(problem: Any) -> Program:
    """The LP of a problem with linear costs. The columns are each origin's flows on links.

    The rows are one for each link's capacity, and then the balances.
    """
    network, demand, links = problem.network, problem.demand, problem.network.link_count
    origins, commodity = np.unique(demand.origin, return_inverse=True)
    supply = np.zeros((len(origins), network.node_count))
    np.add.at(supply, (commodity, demand.origin), demand.amount)
    np.add.at(supply, (commodity, demand.destination), -demand.amount)
    owner, link = np.nonzero(~network.closed[network.tail] | (network.tail == origins[:, None]))
    balance, net = balances(network, supply, owner, link)
    loads = sparse.csr_array((np.ones(len(link)), (link, np.arange(len(link)))), (links, len(link)))
    return Program.of(
        problem.costs.marginal(np.zeros(links))[link],
        (0, np.inf),
        sparse.vstack([loads, balance], format="csr"),
        (np.r_[np.full(links, -np.inf), net], np.r_[problem.costs.limit, net]),
    )


def least_utilisation(problem: Any) -> Program:
    """The LP by origin, with a last column for the worst utilisation, which is all that costs.

    Flow is in units of the mean demand, since HiGHS's tolerances are absolute.
    """
    flows, links = by_origin(problem), problem.network.link_count
    lower, upper = (
        side / problem.demand.amount.mean() for side in (flows.row_lower, flows.row_upper)
    )
    worst = np.r_[-upper[:links], np.zeros(flows.row_count - links)]
    upper[:links] = 0
    matrix = sparse.hstack([flows.matrix, sparse.csr_array(worst[:, None])], format="csr")
    return Program.of(np.r_[0 * flows.cost, 1], (0, np.inf), matrix, (lower, upper))


def fastest(
    program: Program,
    optimum: float,
    accuracy: float,
    limit: float,
    solvers: Iterable[str] = ALGORITHMS,
) -> Timing:
    """The least time in which an algorithm comes within a relative `accuracy` of the optimum.

    Hindsight is on HiGHS's side. The dual simplex method stops when its bound is near enough, and
    the others get the loosest tolerance that proves enough, with no crossover.
    """
    best = Timing(limit, None)
    for solver in solvers:
        algorithm = ALGORITHMS[solver]
        if solver == "simplex":  # Presolve would hide the bound at which to stop.
            tries = [{"presolve": "off", "objective_bound": optimum - accuracy * abs(optimum)}]
        else:
            loose = [tolerance for tolerance in _TOLERANCES if tolerance < 200 * accuracy]
            tries = [{"kkt_tolerance": tolerance, "run_crossover": "off"} for tolerance in loose]
        for options in tries:
            seconds, value = solve(program, solver=solver, time_limit=best.seconds, **options)
            common.log(f"  {algorithm}", options, seconds, f"{value:.9g}")
            if seconds >= best.seconds:
                break
            if abs(value - optimum) <= accuracy * abs(optimum):
                best = Timing(seconds, algorithm)
                break
    return best


def loaded(program: Program, **options: Any) -> Any:
    highs, rows, none = highspy.Highs(), program.matrix, np.zeros(0, np.int32)
    for name, value in {"output_flag": False, **options}.items():
        if highs.setOptionValue(name, value) != highspy.HighsStatus.kOk:
            raise common.Unavailable(f"this version of HiGHS does not take {name}={value}")
    highs.addCols(len(program.cost), program.cost, program.lower, program.upper, 0, none, none, [])
    sides = program.row_lower, program.row_upper
    highs.addRows(rows.shape[0], *sides, rows.nnz, rows.indptr[:-1], rows.indices, rows.data)
    highs.changeObjectiveOffset(program.offset)
    if len(whole := np.flatnonzero(program.integer)):
        highs.changeColsIntegrality(
            len(whole), whole.astype(np.int32), np.ones(len(whole), np.uint8)
        )
    return highs


def solve(program: Program, **options: Any) -> tuple[float, float]:
    """The seconds of HiGHS's run alone, and its objective, which is NaN if it has none."""
    highs = loaded(program, **options)
    seconds, _ = common.timed(highs.run)
    # An interior point is "unknown" to HiGHS if it misses the tolerances of a vertex.
    ended = highs.getModelStatus().name in ("kOptimal", "kObjectiveBound", "kUnknown")
    return seconds, highs.getInfo().objective_function_value if ended else math.nan
