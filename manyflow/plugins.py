"""Every extension point.

For a modeller: a `Separator` adds cuts or lazy constraints, a `Heuristic` proposes solutions, and a
`Method` is a whole algorithm, which may get its cheapest paths from a `pricer`. For the author of a
method: a `Reduction` changes the form of a program, and a `Relaxation` and any `NodeHeuristic` are
what a `Tree` branches with.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, fields, replace
from numbers import Real
from typing import TYPE_CHECKING, ClassVar, Protocol, Self, TypeAlias, TypeVar

from manyflow.deadline import Stopped
from manyflow.digest import LATER
from manyflow.errors import InputError, UnsupportedError, choose
from manyflow.graph.threads import oracle_threads
from manyflow.models.base import Subject, flow_program
from manyflow.option_types import as_functions, typed
from manyflow.program.obstacle import Cause, Obstacle, Refusal, refuse_if
from manyflow.program.outer import SINGLE_PATHS
from manyflow.program.outer_routing import routing_of
from manyflow.program.pricer import Pricer
from manyflow.program.program import FlowProgram
from manyflow.program.reduction import Reduction
from manyflow.program.solution import Infeasible, Solution
from manyflow.search.result import Result
from manyflow.search.tracker import Tracker
from manyflow.search.tree import Node, NodeBound, NodeHeuristic, Relaxation, Tree

if TYPE_CHECKING:
    import pyomo.environ as pyo

__all__ = [
    "Extend",
    "Heuristic",
    "Method",
    "Node",
    "NodeBound",
    "NodeHeuristic",
    "Pricer",
    "Reduction",
    "Relaxation",
    "Separator",
    "Solution",
    "Tree",
    "pricer",
    "routing_of",
]

T = TypeVar("T")

_ADVICE = {
    Cause.NONCONVEX: "use monolith, which finds a local optimum",
    Cause.SIZE: "path-newton and benders solve it without building its commodities",
}
_PLUG_INS = ("separators", "heuristics")
_TRUTHS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


Extend: TypeAlias = Callable[["pyo.ConcreteModel"], object]
"""For `extend=`: it edits a master or the outer program, as a Pyomo block, before the run."""


class Separator(Protocol):
    """A family of cuts or lazy constraints, for `separators=`."""

    def __call__(self, model: "pyo.ConcreteModel", /) -> object:
        """Return or yield any Pyomo rows, given the model with its variables at the current point.

        The point is a relaxation's, which may be fractional, or a solution that is about to be
        accepted. The rows become part of the problem, and the model itself is left as it was.
        """


class Heuristic(Protocol):
    """A way to find solutions, for `heuristics=`."""

    def __call__(self, model: "pyo.ConcreteModel", /) -> object:
        """Return a solution or None, given the model with its variables at the current point.

        A solution takes any form that `start=` does, or is the model with other values. Its
        integers are held, the rest is solved again, and the outcome is audited.
        """


def pricer(subject: "Subject | FlowProgram") -> Pricer:
    """The shortest-path oracle of a problem or a model.

    Parameters
    ----------
    subject : problem, Pyomo model or the `program` that a `Method` is given
        Its commodities must each have one origin and a fixed demand. Their allowed paths, barred
        links, turn penalties and own costs count. No capacity or other row does.

    Returns
    -------
    Pricer
        Call it with a price for each link. It gives the cheapest `paths`, their `loads` on the
        links, their `cost`, and the `distances` of the pairs.

    Examples
    --------
    >>> cheapest = mf.pricer(mf.read("braess"))([1, 5, 5, 1, 1])
    >>> cheapest.loads.shape
    (5,)
    """
    return Pricer(subject if isinstance(subject, FlowProgram) else flow_program(subject))


def _is_empty(option: object) -> bool:
    return isinstance(option, tuple | list) and not option


def later_option(default: T) -> T:
    """An option that a method has gained since its release. At its default it stays out of the
    method's digest, which the names of a sweep's files hold."""
    return field(default=default, metadata={LATER: True})


@dataclass(frozen=True)
class Method(ABC):
    """The base of every method, and of your own.

    A subclass is a frozen dataclass whose fields are its options. It defines `solve`, and
    `obstacle` if it can tell in advance that it does not apply. `mf.solve`, `mf.compare` and
    `mf.sweep` take an instance, and audit its solution like any other.

    Parameters
    ----------
    separators : function or list of functions, optional
        Each gets the model at the current point, and returns Pyomo rows. No solution that is
        returned violates one.
    heuristics : function or list of functions, optional
        Each gets the model at the current point, and returns a solution or None.

    Examples
    --------
    >>> from manyflow.plugins import routing_of
    >>> class FreeFlow(mf.Method):
    ...     def solve(self, program, tracker):
    ...         price, costs = mf.pricer(program), tracker.reduced(routing_of(program)).costs
    ...         cheapest = price(costs.marginal(np.zeros(price.link_count)))
    ...         tracker.offer(costs.value(cheapest.loads).sum(), price.combine([cheapest], [1]))
    ...         return tracker.result(tracker.step() or "local")
    >>> mf.solve(mf.read("braess"), FreeFlow()).status
    'local'
    """

    separators: Sequence[Separator] = field(default=(), kw_only=True, metadata={LATER: True})
    heuristics: Sequence[Heuristic] = field(default=(), kw_only=True, metadata={LATER: True})

    name: ClassVar[str]
    """What results call it. By default it is the name of its class."""
    alternatives: ClassVar[str] = "benders or monolith"
    """What to use for a convex program that it refuses."""
    calls_blas: ClassVar[bool] = False
    takes_leader: ClassVar[bool] = False
    takes_single_paths: ClassVar[bool] = False
    extends_outer_program: ClassVar[bool] = False
    """Whether its option `extend` edits the outer program, as it has no master of its own."""

    def __init_subclass__(cls) -> None:
        if not hasattr(cls, "name") and not cls.__name__.startswith("_"):
            cls.name = cls.__name__

    def __post_init__(self) -> None:
        for name in _PLUG_INS:
            object.__setattr__(self, name, as_functions(getattr(self, name), name))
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
        """Solve a program that has no obstacle. One that shows only now is raised as a `Refusal`.

        Minimise. Give each solution to `tracker.offer(objective, solution)`, and each lower bound
        to `tracker.raise_bound`. After each iteration `tracker.step()` returns a status if the run
        must stop. Return `tracker.result(status)`.
        """

    @property
    def uses_shortcuts(self) -> bool:
        """Whether it is worth recognising a model's commodities for it."""
        return True

    @property
    def finds_blocks(self) -> bool:
        """Whether to look for commodities in a user's own model. That restates the model, so it is
        not done for a method with an option that names the model's parts."""
        naming = (
            "dualise",
            "oracles",
            "master_rows",
            *["extend"] * (not self.extends_outer_program),
        )
        return all(
            getattr(self, name, None) is None or _is_empty(getattr(self, name)) for name in naming
        )

    def prefers_source(self, program: FlowProgram) -> bool:
        """Whether to leave the blocks that were found, for the model as it was written. By default
        that is so where a method can take the model, and shortest paths alone do not serve it."""
        commodities, source = program.require_commodities(), program.source
        is_plain = commodities.are_plain and not (commodities.refused or commodities.pairs.allowed)
        if is_plain or program.terms.has_forcing_rows:
            return False
        return source is not None and self.obstacle(source) is None

    @property
    def runs_alone(self) -> bool:
        """False if other processes take part."""
        return True

    def attempt(self, program: FlowProgram, tracker: Tracker) -> Result:
        """Solve, or raise `UnsupportedError` with the component in the way and what to use."""
        if program.leader is not None and not self.takes_leader:
            fault = f"{program.leader.leader.name} decides over the rest of the model"
            raise UnsupportedError(f"{self.name} cannot take this: {fault}; use auto or monolith")
        splits = program.has_single_paths and not self.takes_single_paths
        if program.source is not None and (splits or self.prefers_source(program)):
            program = program.source
        elif splits:
            fault = f"{SINGLE_PATHS}; use branch-and-price or monolith"
            raise UnsupportedError(f"{self.name} cannot take this: {fault}")
        tracker.begin(self.name, program)
        try:
            with tracker.clock.abandonable():
                refuse_if(self.obstacle(program))
            threads = oracle_threads(tracker.settings.workers) if self.calls_blas else nullcontext()
            # Ranks stop together, at the end of a round, or one would wait for another for ever.
            with threads, tracker.clock.deadline() if self.runs_alone else nullcontext():
                result = self.solve(program, tracker)
        except Infeasible as error:
            return tracker.infeasible(error.proof)
        except Stopped as reason:
            return tracker.result(tracker.status or "stalled", str(reason))
        except Refusal as refused:
            source = None if program.leader else program.source
            if source is not None and self.obstacle(source) is None:
                return self.attempt(source, tracker)
            advice = _ADVICE.get(refused.obstacle.cause, f"use {self.alternatives}")
            raise UnsupportedError(f"{self.name} cannot take this: {refused}; {advice}") from None
        if not isinstance(result, Result):
            raise InputError(
                f"{self.name}: solve must return tracker.result(...), not {result!r:.60}"
            )
        return result

    @classmethod
    def options(cls) -> dict[str, object]:
        """Each option's default."""
        return {
            option.name: option.default for option in fields(cls) if option.name not in _PLUG_INS
        }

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
