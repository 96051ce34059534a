"""What selfish routing costs, and the tolls that undo it."""

from typing import NamedTuple

from manyflow.api.running import run
from manyflow.arrays import Floats
from manyflow.decomposition.methods import Auto
from manyflow.errors import InputError, SolverError
from manyflow.models.base import BaseProblem
from manyflow.option_types import typed_options
from manyflow.search.result import Result
from manyflow.search.settings import Settings


class Anarchy(NamedTuple):
    ratio: float
    """The total cost at user equilibrium over that at system optimum."""
    tolls: Floats
    """For each link, in units of delay. With them the system optimum is an equilibrium."""
    user: Result
    system: Result


@typed_options
def price_of_anarchy(problem: BaseProblem, gap: float = 1e-10) -> Anarchy:
    """Solve a routing problem at user equilibrium and at the system optimum.

    Parameters
    ----------
    problem : problem
        From `read` or `from_tables`.
    gap : float
        For both solves.

    Returns
    -------
    Anarchy
        Both results, the ratio of their total costs, and the tolls that undo it.

    Examples
    --------
    >>> round(mf.price_of_anarchy(mf.read("braess")).ratio, 3)
    1.108
    """
    if not isinstance(problem, BaseProblem):
        raise InputError(f"the price of anarchy is for a routing problem, not {problem!r:.80}")
    user, system = (
        run(Auto(), problem.under(objective), Settings(gap)) for objective in ("user", "system")
    )
    if user.total_cost is None or system.total_cost is None or system.prices is None:
        raise SolverError(f"no flow to compare: {user} and {system}")
    tolls = (system.prices - system.unit_costs).clip(0)
    return Anarchy(
        user.total_cost / system.total_cost if system.total_cost else 1.0, tolls, user, system
    )
