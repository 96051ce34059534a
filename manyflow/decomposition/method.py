"""What a method is: a frozen dataclass of its options, with `obstacle` and `solve`."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, fields, replace
from numbers import Real
from typing import ClassVar, Self, TypeVar

from manyflow.deadline import Stopped
from manyflow.digest import LATER
from manyflow.errors import InputError, UnsupportedError, choose
from manyflow.graph.threads import oracle_threads
from manyflow.option_types import typed
from manyflow.program.obstacle import Cause, Obstacle, Refusal, refuse_if
from manyflow.program.program import FlowProgram
from manyflow.program.solution import Infeasible
from manyflow.search.result import Result
from manyflow.search.tracker import Tracker

T = TypeVar("T")

_ADVICE = {
    Cause.NONCONVEX: "use monolith, which finds a local optimum",
    Cause.SIZE: "path-newton and benders solve it without building its commodities",
}
_TRUTHS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


def later_option(default: T) -> T:
    """One that a method has gained since its release. At its default it stays out of the method's
    digest, which the names of a sweep's files hold."""
    return field(default=default, metadata={LATER: True})


@dataclass(frozen=True)
class Method(ABC):
    name: ClassVar[str]
    alternatives: ClassVar[str] = "benders or monolith"
    """What to use for a convex program that it refuses."""
    calls_blas: ClassVar[bool] = False

    def __post_init__(self) -> None:
        for option in fields(self):
            value = typed(f"{self.name}: {option.name}", getattr(self, option.name), option.type)
            object.__setattr__(self, option.name, value)
            if type(option.default) in (int, float) and not (
                isinstance(value, Real) and float(value) >= 0
            ):
                raise InputError(f"{self.name}: {option.name} must be zero or more, not {value!r}")
            if option.name == "extend" and not (value is None or callable(value)):
                raise InputError(f"extend must be a function of the master, not {value!r}")

    def _check_choice(self, option: str, choices: Sequence[str]) -> None:
        chosen = choose({choice: choice for choice in choices}, getattr(self, option), option)
        object.__setattr__(self, option, chosen)

    def obstacle(self, program: FlowProgram) -> Obstacle | None:
        """What stands in its way, as far as that shows without solving. It builds no commodity."""
        return None

    @abstractmethod
    def solve(self, program: FlowProgram, tracker: Tracker) -> Result:
        """For a program with no obstacle. One that shows only now is raised as a `Refusal`."""

    @property
    def uses_shortcuts(self) -> bool:
        """Whether it is worth recognising a model's commodities for it."""
        return True

    @property
    def runs_alone(self) -> bool:
        """False if other processes take part."""
        return True

    def attempt(self, program: FlowProgram, tracker: Tracker) -> Result:
        """Solve, or raise `UnsupportedError` with the component in the way and what to use."""
        tracker.begin(self.name, program)
        try:
            with tracker.clock.abandonable():
                refuse_if(self.obstacle(program))
            threads = oracle_threads(tracker.settings.workers) if self.calls_blas else nullcontext()
            # Ranks stop together, at the end of a round, or one would wait for another for ever.
            with threads, tracker.clock.deadline() if self.runs_alone else nullcontext():
                return self.solve(program, tracker)
        except Infeasible as error:
            return tracker.infeasible(error.proof)
        except Stopped as reason:
            return tracker.result(tracker.status or "stalled", str(reason))
        except Refusal as refused:
            advice = _ADVICE.get(refused.obstacle.cause, f"use {self.alternatives}")
            raise UnsupportedError(f"{self.name} cannot take this: {refused}; {advice}") from None

    @classmethod
    def options(cls) -> dict[str, object]:
        """Each option's default."""
        return {option.name: option.default for option in fields(cls)}

    def label(self) -> str:
        """The name, with each option that is not at its default: `benders(split=False)`."""
        changed = [
            f"{name}={getattr(value, '__name__', value)!s:.30}"
            for name, default in self.options().items()
            if (value := getattr(self, name)) is not default and repr(value) != repr(default)
        ]
        return f"{self.name}({', '.join(changed)})" if changed else self.name

    def with_options(self, texts: Mapping[str, str]) -> Self:
        """A copy with those of the options that it has, read as the types of their defaults."""
        changes: dict = {}
        for name, default in self.options().items():
            if (text := texts.get(name)) is None:
                continue
            parse: Callable[[str], object] = (
                type(default) if isinstance(default, int | float) else str
            )
            try:
                changes[name] = _TRUTHS[text.lower()] if parse is bool else parse(text)
            except (KeyError, ValueError):
                raise InputError(f"{name} takes a value such as {default}, not {text!r}") from None
        return replace(self, **changes)
