"""The most likely way in which an equilibrium's link flows split into paths."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from manyflow.api.running import run
from manyflow.decomposition.methods import as_method
from manyflow.decomposition.routing.proportional import equilibrium_paths, most_likely
from manyflow.errors import UnsupportedError
from manyflow.graph.path_flows import PathFlows
from manyflow.models.base import BaseProblem
from manyflow.option_types import typed_options
from manyflow.program.turning import paths_on_streets, paths_through, turn_flows_of
from manyflow.reports.tables import solved
from manyflow.search.result import Result
from manyflow.search.settings import Settings

_GAP, _MOST_ROUNDS = 1e-14, 100
_NEGLIGIBLE = 1e-9  # Of a pair's demand.


@typed_options
def proportional(result: Result, threads: int | None = None) -> Result:
    """The path flows of the greatest entropy among all equilibrium paths.

    Paths, select-link analysis, flows by origin and turning flows then no longer depend on the
    method. Which paths tie shows only in an exact equilibrium, so the result of a problem is first
    refined by `path-newton`. That of a model or a file is split as it is.

    Parameters
    ----------
    result : Result
        One with flows.
    threads : int, optional
        By default all cores.

    Returns
    -------
    Result
        With those paths.

    Examples
    --------
    >>> mf.proportional(mf.solve(mf.read("city:4,4"))).split
    'proportional'
    """
    streets, _ = solved(result)
    problem = result.problem
    assert problem is not None
    if (tolls := problem.class_tolls) is None or result.edits == "commodities":
        raise UnsupportedError(
            "a proportional split is for routing and classes of traffic, with no allowed paths and "
            "no edits to single commodities. Classes need the result of their problem"
        )
    result, junctions = _refined(result, threads), problem.junctions
    network, paths, flow = streets, result.path_flows, result.flow
    assert flow is not None
    if (prices := result.prices) is None:
        raise UnsupportedError(
            f"a proportional split needs link prices, and {result.method} gave none"
        )
    if not len(paths.flow):
        return replace(result, split="proportional")
    lengths = np.where(flow > 0, prices.clip(0) + tolls, np.inf)
    if junctions is not None:
        network, lengths = junctions.network, junctions.with_penalties(lengths)
        paths = paths_through(junctions, paths)[0]
    user_class = paths.commodity if len(tolls) > 1 else np.zeros(len(paths.flow), int)
    paths, pair = equilibrium_paths(network, paths, user_class, lengths)

    # A model may restrict its turning flows. A problem leaves them as free as its paths.
    held = streets.link_count if result.edits == "none" else network.link_count
    likely = most_likely(pair, paths.incidence(network.link_count)[:, :held], paths.flow)
    demand = np.bincount(pair, likely)[pair]
    kept = np.flatnonzero(likely > _NEGLIGIBLE * demand)
    likely = likely * demand / np.bincount(pair[kept], likely[kept])[pair]
    kept = kept[np.lexsort((-likely[kept], pair[kept]))]
    return _with_paths(result, paths._replace(flow=likely).take(kept))


def _refined(result: Result, threads: int | None) -> Result:
    problem = result.problem
    if result.edits != "none" or not isinstance(problem, BaseProblem):
        return result
    if result.gap is not None and result.gap <= _GAP:
        return result
    method = as_method("path-newton").with_options({"max_iterations": str(_MOST_ROUNDS)})
    start = result if result.basis is not None else None
    exact = run(method, problem, Settings(_GAP, threads=threads, start=start))
    if exact.gap is None or (result.gap is not None and exact.gap > result.gap):
        return result
    note = f"refined by path-newton to the gap {exact.gap:.0e} for the proportional split"
    kept = {name: getattr(result, name) for name in ("status", "method", "iterations", "progress")}
    message = "; ".join(filter(None, [result.message, note]))
    return replace(exact, **kept, seconds=result.seconds + exact.seconds, message=message)


def _with_paths(result: Result, paths: PathFlows) -> Result:
    """With the flows of the turns and the classes that go with them."""
    problem, solution = result.problem, result.solution
    assert problem is not None
    count = problem.network.link_count
    if (junctions := problem.junctions) is not None:
        paths = paths_on_streets(junctions, paths)
        at_junction = junctions.is_junction[problem.network.head]
        solution = replace(
            solution, turn_flow=sparse.csr_array(turn_flows_of(paths, count) * at_junction[:, None])
        )
    if solution.by_commodity is not None and len(solution.by_commodity) > 1:
        parts = paths.vehicles_by_class(count, problem.class_equivalents)
        solution = replace(solution, by_commodity=parts)
    solution = replace(solution, paths=None, split=partial(PathFlows, *paths), retraced=False)
    return replace(result, solution=solution, split="proportional")
