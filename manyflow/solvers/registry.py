"""The choice of a solver for a program."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from importlib import import_module

import numpy as np

from manyflow.errors import InputError, UnsupportedError, choose
from manyflow.solvers import SOLVERS
from manyflow.solvers.base import Namer, Solver
from manyflow.solvers.checked import Checked
from manyflow.solvers.convexity import nonconvex_rows
from manyflow.solvers.options import SolverOptions
from manyflow.solvers.program import Program
from manyflow.solvers.smoothed import smoothed


def _unnamed(rows: Iterable[int]) -> str:
    return "a row"


def solver_class(name: str) -> type[Checked]:
    adapter = choose(SOLVERS, name, "solver")
    return getattr(import_module(f"manyflow.solvers.{name.lower()}"), adapter)


def checked_options(solver: str | None, options: Mapping[str, object]) -> SolverOptions:
    """They are for the named solver. Without one, each is for HiGHS or else for Ipopt."""
    if solver is not None and solver.lower() not in SOLVERS:
        return SolverOptions({solver.lower(): options})
    names, by_solver = (
        [solver.lower()] if solver else ["highs", "ipopt"],
        defaultdict[str, dict](dict),
    )
    for option, value in options.items():
        takers = (name for name in names if solver_class(name).backend.check_option(option, value))
        if not isinstance(option, str) or (taker := next(takers, None)) is None:
            raise InputError(
                f"solver_options: {option}={value!r} is no option of {' or '.join(names)}"
            )
        by_solver[taker][option] = value
    return SolverOptions(dict(by_solver))


def open_solver(
    program: Program,
    name: str | None = None,
    name_rows: Namer = _unnamed,
    name_columns: Namer = lambda columns: "a column",
) -> Solver:
    """The named solver or, by default, HiGHS for a linear program and Ipopt for any other."""
    if name is not None and name.lower() not in SOLVERS:
        from manyflow.solvers.foreign import Foreign

        return Foreign(program, name)

    def name_lifted(rows: Iterable[int]) -> str:  # The rows that a lifting adds have no names.
        own = [row for row in rows if row < program.row_count]
        return name_rows(own or np.unique(program.nonlinear.row))

    namer = name_rows if name_rows is _unnamed else name_lifted
    return smoothed(program, lambda smooth: _open(smooth, name, namer, name_columns))


def _open(program: Program, name: str | None, name_rows: Namer, name_columns: Namer) -> Solver:
    integer = bool(program.integer.any())
    adapter = solver_class(name or ("ipopt" if program.nonlinear else "highs"))
    namer = None if name_rows is _unnamed else name_rows
    if adapter.name == "ipopt":
        return adapter(program, namer)
    kind = ""
    if program.nonlinear:
        convex_quadratic = program.is_quadratic and not len(nonconvex_rows(program))
        kind = "quadratic" if convex_quadratic else "nonlinear"
    if integer:
        kind = f"integer {kind}".strip()
    if not kind or kind in adapter.takes:
        return adapter(program, namer)
    causes = []
    if integer:
        causes.append(f"{name_columns(np.flatnonzero(program.integer))} must be whole")
    if program.nonlinear:
        causes.append(f"{name_rows(np.unique(program.nonlinear.row))} is not linear")
    raise UnsupportedError(
        f"{adapter.name} does not take {kind} programs, and here {' and '.join(causes)}; "
        f"use solver='{'highs' if kind == 'integer' else 'ipopt'}'"
    )
