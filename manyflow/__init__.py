"""Multicommodity flow models in Pyomo, solved by decomposition with a certificate."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from manyflow.api.reading import from_graph, from_tables, read
    from manyflow.api.solving import bound, compare, solve
    from manyflow.api.varying import vary
    from manyflow.decomposition.anarchy import price_of_anarchy
    from manyflow.decomposition.benders.method import Benders
    from manyflow.decomposition.bilevel import Bilevel
    from manyflow.decomposition.design.methods import DesignSearch, Lp, Subgradient, Volume
    from manyflow.decomposition.frank_wolfe.methods import FrankWolfe, Simplicial
    from manyflow.decomposition.lagrangian.methods import AlBundle, Bundle, ColumnGeneration, Ncp
    from manyflow.decomposition.lagrangian.relax import relax
    from manyflow.decomposition.monolith import Monolith
    from manyflow.decomposition.path_newton.method import PathNewton
    from manyflow.decomposition.result import Progress, Result
    from manyflow.errors import InputError, ManyflowError, SolverError, UnsupportedError
    from manyflow.models.costs import BPR, Kleinrock, Linear, Polynomial
    from manyflow.models.custom_cost import CustomCost
    from manyflow.models.problem import Problem
    from manyflow.models.pyomo_model import formulate
    from manyflow.models.road_tables import capacity_design, traffic
    from manyflow.models.supply_tables import (
        competing_customers,
        intermediary,
        stochastic_transport,
    )
    from manyflow.reports.archive import save
    from manyflow.reports.checking import check
    from manyflow.reports.explanation import explain
    from manyflow.reports.exports import export
    from manyflow.reports.page import report
    from manyflow.reports.plots import plot_convergence, plot_network
    from manyflow.reports.stored import load
    from manyflow.reports.tables import commodity_flows, paths, select_link, skims
    from manyflow.sweeps.sweep import sweep

__version__ = "0.1.0"

__all__ = [
    "BPR",
    "AlBundle",
    "Benders",
    "Bilevel",
    "Bundle",
    "ColumnGeneration",
    "CustomCost",
    "DesignSearch",
    "FrankWolfe",
    "InputError",
    "Kleinrock",
    "Linear",
    "Lp",
    "ManyflowError",
    "Monolith",
    "Ncp",
    "PathNewton",
    "Polynomial",
    "Problem",
    "Progress",
    "Result",
    "Simplicial",
    "SolverError",
    "Subgradient",
    "UnsupportedError",
    "Volume",
    "bound",
    "capacity_design",
    "check",
    "commodity_flows",
    "compare",
    "competing_customers",
    "explain",
    "export",
    "formulate",
    "from_graph",
    "from_tables",
    "intermediary",
    "load",
    "paths",
    "plot_convergence",
    "plot_network",
    "price_of_anarchy",
    "read",
    "relax",
    "report",
    "save",
    "select_link",
    "skims",
    "solve",
    "stochastic_transport",
    "sweep",
    "traffic",
    "vary",
]

# A name is imported on first use. So `import manyflow` is instant, and Pyomo, Numba and pandas
# load only when they are needed.
_HOMES = {
    "api.reading": "read from_tables from_graph",
    "api.solving": "solve bound compare",
    "api.varying": "vary",
    "decomposition.anarchy": "price_of_anarchy",
    "decomposition.lagrangian.relax": "relax",
    "decomposition.methods": "AlBundle Benders Bilevel Bundle ColumnGeneration DesignSearch "
    "FrankWolfe Lp Monolith Ncp PathNewton Simplicial Subgradient Volume",
    "decomposition.result": "Progress Result",
    "errors": "InputError ManyflowError SolverError UnsupportedError",
    "models.costs": "BPR Kleinrock Linear Polynomial",
    "models.custom_cost": "CustomCost",
    "models.problem": "Problem",
    "models.pyomo_model": "formulate",
    "models.road_tables": "capacity_design traffic",
    "models.supply_tables": "competing_customers intermediary stochastic_transport",
    "reports.archive": "save",
    "reports.checking": "check",
    "reports.explanation": "explain",
    "reports.exports": "export",
    "reports.page": "report",
    "reports.plots": "plot_convergence plot_network",
    "reports.stored": "load",
    "reports.tables": "commodity_flows paths select_link skims",
    "sweeps.sweep": "sweep",
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names.split():
            return globals().setdefault(name, getattr(import_module(f"manyflow.{home}"), name))
    raise AttributeError(f"module 'manyflow' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
