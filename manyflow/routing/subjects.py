"""The routing task in a problem or a model."""

from typing import Any

from manyflow.errors import UnsupportedError, some_of
from manyflow.models.extension import Extension
from manyflow.models.problem import Problem
from manyflow.models.traffic import Traffic
from manyflow.runs.tracker import Tracker
from manyflow.structure.layers import Layers
from manyflow.structure.task import Task


def task_of(subject: Any, tracker: Tracker) -> Task:
    """Sets the tracker up to map solutions back. Raises `UnsupportedError` if there is none."""
    if isinstance(subject, Problem):
        if len(links := subject.nonconvex_links):
            names = some_of(map(subject.network.describe, links), len(links), most=3)
            raise UnsupportedError(f"the cost is not convex on {names}")
        tracker.problem = subject
        return Task(subject)
    if isinstance(subject, Traffic):
        if len(subject.costs.nonconvex_links(sum(users.demand.total for users in subject.classes))):
            raise UnsupportedError("a link's cost is not convex")
        layers = Layers(subject)
        tracker.problem, tracker.load = subject, layers.load
        return layers.task
    if isinstance(subject, Extension):
        raise UnsupportedError("it is not routing")
    from manyflow.structure.reading import read_model
    from manyflow.structure.routing import Routing

    routing = Routing.of(read_model(subject, tracker))
    tracker.load = routing.load
    return routing.task
