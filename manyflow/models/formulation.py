"""`formulate`: any problem as a Pyomo model."""

from collections.abc import Iterable, Sequence

import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC

from manyflow.errors import InputError
from manyflow.models.base import BaseProblem
from manyflow.models.forms import MAX_PATHS, Form
from manyflow.option_types import typed_options
from manyflow.program.declaration import Declaration


@typed_options
def formulate(
    problem: BaseProblem,
    form: str = "arc",
    *,
    commodities: str | None = None,
    paths: int | Iterable[Sequence[int]] | None = None,
    max_paths: int = MAX_PATHS,
) -> pyo.ConcreteModel:
    """A problem as a Pyomo model that is yours to edit.

    Parameters
    ----------
    problem : problem
        From `read` or `from_tables`. One with allowed paths is always in path form.
    form : {"arc", "path", "strong", "weak"}
        The last two are for a fixed-charge design.
    commodities : {"origin", "pair"}, optional
        What a commodity is in arc form, by default one origin's traffic. In path form it is a pair.
    paths : int or sequences of link positions, optional
        Each pair's K shortest, or those listed. By default a path form has all simple paths.
    max_paths : int
        The most of those in total.

    Returns
    -------
    pyomo.ConcreteModel
        Its commodities are built when they are first touched.

    Examples
    --------
    >>> model = mf.formulate(mf.read("braess"))
    >>> model.flow[0].setub(3.5)
    >>> round(float(mf.solve(model).flow[0]), 4)
    3.5
    """
    if not isinstance(problem, BaseProblem):
        raise InputError(f"formulate takes a problem from read or from_tables, not {problem!r}")
    with PauseGC():  # None of the many new objects is garbage.
        model = problem.finished_model(Form(form, commodities, paths, max_paths))
        if (declaration := Declaration.of(model)) is not None:
            declaration.build_if_small()
    return model
