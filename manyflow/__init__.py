"""Multicommodity flow models in Pyomo, solved by decomposition with a certificate."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from manyflow.api import bound, compare, from_tables, read, solve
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
    from manyflow.reports.explanation import explain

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
    "compare",
    "competing_customers",
    "explain",
    "formulate",
    "from_tables",
    "intermediary",
    "price_of_anarchy",
    "read",
    "relax",
    "solve",
    "stochastic_transport",
    "traffic",
]

# A name is imported on first use, from the first of these that has it. So `import manyflow` is
# instant, and Pyomo loads only when a model is wanted.
_HOMES = (
    "errors",
    "models.custom_cost",
    "models.costs",
    "api",
    "decomposition.methods",
    "models.pyomo_model",
    "reports.explanation",
    "decomposition.lagrangian.relax",
    "decomposition.anarchy",
    "models.road_tables",
    "models.supply_tables",
)


def __getattr__(name: str) -> Any:
    if name in __all__:
        for home in _HOMES:
            if hasattr(module := import_module(f"manyflow.{home}"), name):
                return globals().setdefault(name, getattr(module, name))
    raise AttributeError(f"module 'manyflow' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
