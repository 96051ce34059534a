"""The way back from a method's solution to the user's: the inverses, with the audit among them."""

from collections.abc import Callable

from manyflow.program.program import FlowProgram
from manyflow.program.reduction import Reduction, inverted
from manyflow.program.solution import Solution
from manyflow.search.repair import Audited, audited


class WayBack:
    """A solution goes through `reductions` to the flow program, is audited there, and goes on to
    the user's problem or model."""

    def __init__(self) -> None:
        self.program: FlowProgram | None = None
        """What the audit checks solutions against. A run within a run may have none."""
        self.reductions: tuple[Reduction, ...] = ()
        """From the program to the form in which the method offers solutions."""
        self.best: Audited | None = None
        """The best point that has passed the audit, which may be an earlier method's."""

    def invert(self, solution: Solution) -> Solution:
        """A method's solution in the terms of the program."""
        return inverted(self.reductions, solution)

    def audit(self, solution: Solution, seconds: float, threaded: Callable, is_final: bool) -> str:
        """Keep a solution of the program if it passes and is the best, or `is_final`.

        Returns why it was withheld, if it was.
        """
        assert self.program is not None
        found = audited(self.program, solution, seconds, threaded)
        if not found.verdict.is_feasible:
            amount, component = found.verdict.violation
            return f"a solution was withheld: it violates {component} by {amount:.1e}"
        if self.best is None or is_final or found.verdict.objective <= self.best.verdict.objective:
            self.best = found
        return ""

    def load(self, last: Solution) -> tuple[Solution, float | None]:
        """The best solution in the user's terms, and its violation.

        Without one there are still the prices of the method's `last` point.
        """
        if self.program is None:
            return last, None
        if self.best is None:
            return self.program.load(Solution(prices=last.prices, row_duals=last.row_duals)), None
        return self.best.program.load(self.best.solution), self.best.verdict.violation.amount
