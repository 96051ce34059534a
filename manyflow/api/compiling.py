"""Compiling every kernel ahead of time, by solving a tiny problem that needs it."""

from collections.abc import Callable, Mapping

import numpy as np

from manyflow.api.planning import best_tolls
from manyflow.api.reading import from_tables, read
from manyflow.api.solving import bound, solve
from manyflow.api.splitting import proportional
from manyflow.decomposition.design.flow_cuts import separate
from manyflow.decomposition.frank_wolfe.methods import FrankWolfe, Simplicial
from manyflow.decomposition.path_newton.method import PathNewton, saturated_example
from manyflow.errors import choose
from manyflow.graph.compiling import compilation
from manyflow.instances import generators
from manyflow.models.formulation import formulate
from manyflow.models.problem import Problem
from manyflow.program.design_rows import fixed_charge_of
from manyflow.reports.tables import skims

_RING = {"tail": [1, 2, 3, 4, 1], "head": [2, 3, 4, 1, 3], "two_way": [1] * 5}
_TRIPS = {(1, 3): 7, (2, 4): 5, (1, 2): 3, (4, 3): 6}
_SUPPLIES = {"node": [1, 2, 3], "supply": [4, 3, -7]}
_MODULES = {"capacity": [4, 10], "cost": [5, 9]}


def _routing() -> None:
    city = Problem.of(generators.city(4, 4))
    skims(proportional(today := solve(city)))
    solve(city, start=today)
    solve(saturated_example())
    solve(read("city:16,64"), gap=1e-2)  # It has enough origins for a hierarchy.
    best_tolls(city, [0, 1])
    solve(formulate(read("city:4,4", ban_u_turns=True)))
    for options in ({"paths": 2}, {"max_hops": 3}, {"objective": "utilisation"}):
        solve(from_tables(_RING, _TRIPS, fill={"capacity": 12}, **options))
    solve(from_tables(_RING, _TRIPS, fill={"capacity": 3}, objective="throughput"))


def _large_routing() -> None:
    """With so many pairs, paths hold their links in two bytes."""
    solve(read("city:27,710"), PathNewton(max_iterations=3))


def _other_methods() -> None:
    problem = from_tables(_RING, _TRIPS, fill={"capacity": 12})
    for method in ("benders", "ncp", "al-bundle", "bundle", "simplicial"):
        solve(problem, method, gap=1e-3)
    solve(problem, Simplicial("origin", master="rfw"), gap=1e-3)
    solve(from_tables(_RING, _SUPPLIES, fill={"capacity": 5, "cost": 1}), "bundle")
    solve(problem, FrankWolfe("by-commodity"), gap=1e-3)
    solve(read("city:12,24"), "ncp", gap=1e-3, time_limit=1)


def _design() -> None:
    solve(read("design:20,120,40"), gap=1e-6, time_limit=2)
    design = fixed_charge_of(read("design:5,12,4").flow_program())
    separate(
        design, np.full(len(design.fixed) + design.usable.sum(), 0.5), np.random.default_rng(0)
    )
    for relaxation in ("knapsack", "shortest-path", "projected", "weak"):
        bound(read("design:5,12,4"), relaxation=relaxation)


def _modular() -> None:
    for cost in ("linear", "kleinrock"):
        solve(
            from_tables(_RING, _TRIPS, cost=cost, modules="any", module_table=_MODULES),
            time_limit=1,
        )


def _single_paths() -> None:
    solve(from_tables(_RING, _TRIPS, fill={"capacity": 12}, single_path=True), time_limit=1)
    solve(read("design:5,12,4", single_path=True), time_limit=1)


FAMILIES: Mapping[str, Callable[[], None]] = {
    "routing": _routing,
    "large-routing": _large_routing,
    "other-methods": _other_methods,
    "design": _design,
    "modular": _modular,
    "single-paths": _single_paths,
}


def compile_kernels(*families: str) -> int:
    """Compile the kernels now, so that no later solve waits for them.

    This is for images and CI. The kernels are kept on disk, and a wheel already carries them.

    Parameters
    ----------
    *families : str
        Any of "routing", "large-routing", "other-methods", "design", "modular" and
        "single-paths". By default all.

    Returns
    -------
    int
        How many functions had to be compiled: 0 if all were there.

    Examples
    --------
    >>> compiled = mf.compile_kernels("routing")
    """
    before = compilation.count
    for family in [choose(FAMILIES, name, "family") for name in families or FAMILIES]:
        family()
    return compilation.count - before
