"""What stands between a flow program and a method or a shortcut."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple, ParamSpec

from manyflow.errors import UnsupportedError

P = ParamSpec("P")


class Cause(Enum):
    NONCONVEX = auto()
    INTEGER = auto()
    NONLINEAR = auto()
    """A row that must be linear, or a term that must be separable, is not."""
    EDITED = auto()
    """A commodity or a link's row differs from its declaration."""
    STRUCTURE = auto()
    """The program has a part that the method does not take, or lacks one that it needs."""
    SIZE = auto()


@dataclass(frozen=True)
class Obstacle:
    cause: Cause
    component: str
    """By its name in the Pyomo model."""
    fault: str
    """A clause with {} in place of the component."""

    def __str__(self) -> str:
        return self.fault.replace("{}", self.component)


class Refusal(UnsupportedError):
    """Carries an obstacle up from where it was met."""

    def __init__(self, obstacle: Obstacle) -> None:
        super().__init__(obstacle)
        self.obstacle = obstacle


def refusal(cause: Cause, component: str, fault: str) -> Refusal:
    return Refusal(Obstacle(cause, component, fault))


def refuse_if(obstacle: Obstacle | None) -> None:
    """Raise a `Refusal` if there is an obstacle."""
    if obstacle is not None:
        raise Refusal(obstacle)


def obstacle_to(
    work: Callable[P, object], *arguments: P.args, **options: P.kwargs
) -> Obstacle | None:
    """The obstacle with which a call is refused, or None if it goes through."""
    try:
        work(*arguments, **options)
    except Refusal as refused:
        return refused.obstacle
    return None


class Unproved(NamedTuple):
    """A limit in a formulation that may cut off solutions, none of which costs less than this."""

    least_beyond: float
    message: str
