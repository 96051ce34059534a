"""The table of methods, and `auto`, which picks one."""

from dataclasses import dataclass
from typing import Any

from manyflow.decomposition.method import Method
from manyflow.decomposition.monolith import Monolith
from manyflow.decomposition.path_newton.method import PathNewton
from manyflow.decomposition.result import Result
from manyflow.decomposition.tracker import Settings, Tracker
from manyflow.errors import InputError, choose
from manyflow.models.problem import Problem


def pick(subject: Any) -> Method:
    """The fastest method that takes the subject."""
    if isinstance(subject, Problem) and not len(subject.nonconvex_links):
        return PathNewton()
    return Monolith()


@dataclass(frozen=True)
class Auto(Method):
    name = "auto"

    def solve(self, subject: Any, tracker: Tracker) -> Result:
        method = pick(subject)
        tracker.method = method.name
        return method.solve(subject, tracker)


METHODS: dict[str, type[Method]] = {method.name: method for method in (Auto, Monolith, PathNewton)}


def as_method(method: str | Method) -> Method:
    return method if isinstance(method, Method) else choose(METHODS, method, "method")()


def run(method: Method, subject: Any, settings: Settings) -> Result:
    check_subject(subject)
    tracker = Tracker(method.name, settings)
    try:
        with tracker.catching_interrupts():
            return method.solve(subject, tracker)
    except KeyboardInterrupt:
        return tracker.result("interrupted")


def check_subject(subject: Any) -> None:
    if isinstance(subject, Problem):
        return
    if not hasattr(subject, "component_data_objects"):
        raise InputError(f"expected a problem from read, or a Pyomo model, not {subject!r:.80}")
    if not subject.parent_component().is_constructed():
        raise InputError("the model is abstract; solve the result of its create_instance()")
