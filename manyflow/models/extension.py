"""What the models beyond plain routing have in common."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from manyflow.arrays import Floats
from manyflow.display import Summarised
from manyflow.instances.network import Network


@dataclass(frozen=True, eq=False, repr=False)
class Extension(ABC, Summarised):
    """A problem with a Pyomo model of its own, whose answer is a flow on each link."""

    network: Network

    def __deepcopy__(self, memo: Any) -> Extension:
        return self  # It never changes, so a clone of its model shares it.

    def model(self, form: str = "arc") -> Any:
        model = self._build(form)
        model._extension = self
        return model

    @abstractmethod
    def _build(self, form: str) -> Any: ...

    @abstractmethod
    def answer(self, model: Any) -> dict[str, Floats]:
        """The fields of a solution, read from a solved model."""

    def summary(self) -> dict[str, str | int | float]:
        network = self.network
        sizes = {"nodes": network.node_count, "links": network.link_count}
        return {"name": network.source.name, "model": type(self).__name__, **sizes}

    def __repr__(self) -> str:
        return "<{model} {name}: {links:,} links>".format(**self.summary())


def values_of(component: Any) -> Floats:
    """Of the members of an indexed variable or expression. An unused variable counts as zero."""
    return np.array([member(exception=False) or 0.0 for member in component.values()], float)
