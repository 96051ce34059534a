"""What a method is: a frozen dataclass of its options, with one `solve`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from numbers import Real
from typing import Any, ClassVar, Self

from manyflow.errors import InputError, choose
from manyflow.runs.result import Result
from manyflow.runs.tracker import Tracker

_TRUTHS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


@dataclass(frozen=True)
class Method(ABC):
    name: ClassVar[str]
    reads: ClassVar[tuple[type, ...]] = ()
    """The kinds of problem, besides routing, that it takes as they are and not as Pyomo models."""

    def __post_init__(self) -> None:
        for option in fields(self):
            value = getattr(self, option.name)
            if type(option.default) in (int, float) and not (
                isinstance(value, Real) and float(value) >= 0
            ):
                raise InputError(f"{self.name}: {option.name} must be zero or more, not {value!r}")

    def _check_choice(self, option: str, choices: Sequence[str]) -> None:
        chosen = choose({choice: choice for choice in choices}, getattr(self, option), option)
        object.__setattr__(self, option, chosen)

    @abstractmethod
    def solve(self, subject: Any, tracker: Tracker) -> Result:
        """Solve a problem or a Pyomo model, or raise `UnsupportedError` with the reason."""

    @classmethod
    def options(cls) -> dict[str, Any]:
        """Each option's default."""
        return {option.name: option.default for option in fields(cls)}

    def with_options(self, texts: Mapping[str, str]) -> Self:
        """A copy with those of the options that it has, read as the types of their defaults."""
        changes = {}
        for name, default in self.options().items():
            if (text := texts.get(name)) is None:
                continue
            parse: Any = type(default) if isinstance(default, int | float) else str
            try:
                changes[name] = _TRUTHS[text.lower()] if parse is bool else parse(text)
            except (KeyError, ValueError):
                raise InputError(f"{name} takes a value such as {default}, not {text!r}") from None
        return replace(self, **changes)
