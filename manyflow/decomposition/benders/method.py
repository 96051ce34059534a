"""`benders` as a method."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from manyflow.decomposition.method import Method
from manyflow.errors import InputError
from manyflow.runs.result import Result
from manyflow.runs.tracker import Tracker

STARTS = ("quadratic", "linear", "values")


@dataclass(frozen=True, eq=False)
class Benders(Method):
    """Generalized Benders decomposition, for convex models with or without integers."""

    complicating: Any = None
    """The master's variables, or their names or blocks. Integer variables are always among them."""
    split: bool = True
    """A cut for each subproblem, or one for all of them."""
    start: str = "quadratic"
    """`quadratic`, `linear`, or `values` for the variables' present values."""
    form: str = "path"
    """`path` prices paths in for recognised commodities. `arc` keeps the model's own variables."""
    stabilise: bool = True
    patience: int = 10
    """A cut that has been slack for this many iterations is removed. With 0, none is."""
    shortcuts: bool = True
    """If false, a solver does the work of the analytic cuts, and no path is priced."""
    extend: Callable[[Any], object] | None = None
    """Gets the master, a Pyomo block, before the run."""
    max_iterations: int = 10_000

    name = "benders"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_choice("start", STARTS)
        self._check_choice("form", ("path", "arc"))
        if self.extend is not None and not callable(self.extend):
            raise InputError(f"extend must be a function of the master, not {self.extend!r}")

    def solve(self, subject: Any, tracker: Tracker) -> Result:
        from manyflow.decomposition.benders import setup  # It imports Pyomo.

        if isinstance(start := tracker.settings.start, str) and start not in STARTS:
            raise InputError(f"unknown start {start!r}; choose from {', '.join(STARTS)}")
        return setup.solve(self, subject, tracker)
