"""What the models beyond plain routing have in common."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from manyflow.arrays import Floats
from manyflow.models.base import BaseProblem


@dataclass(frozen=True, eq=False, repr=False)
class Extension(BaseProblem):
    """A problem with a Pyomo model of its own, whose answer is a flow on each link."""

    def model(self, form: str = "arc") -> Any:
        model = self._build(form)
        model._extension = self
        return model

    @abstractmethod
    def _build(self, form: str) -> Any: ...

    @abstractmethod
    def answer(self, model: Any) -> dict[str, Floats]:
        """The fields of a solution, read from a solved model."""


def values_of(component: Any) -> Floats:
    """Of the members of an indexed variable or expression. An unused variable counts as zero."""
    return np.array([member(exception=False) or 0.0 for member in component.values()], float)
