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
    """The problem as a Pyomo model that is yours to edit.

    In `arc` form a commodity is the traffic of one `origin`, the default, or of one `pair`. In
    `path` form it is one pair. Its paths are all simple ones, up to `max_paths` in total, or else
    the given `paths`: a number K for each pair's K shortest, or sequences of link positions. A
    problem with allowed paths is always in path form. A design is `strong` or `weak`.
    """
    if not isinstance(problem, BaseProblem):
        raise InputError(f"formulate takes a problem from read or from_tables, not {problem!r}")
    with PauseGC():  # None of the many new objects is garbage.
        model = problem.finished_model(Form(form, commodities, paths, max_paths))
        if (declaration := Declaration.of(model)) is not None:
            declaration.build_if_small()
    return model
