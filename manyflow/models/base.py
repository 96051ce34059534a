"""What every kind of problem offers. Code outside `models` knows a problem by this alone."""

from __future__ import annotations

from abc import ABC
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, ClassVar, Self, TypeAlias

import numpy as np

from manyflow.arrays import Floats
from manyflow.costs.link_costs import LinkCosts
from manyflow.display import Summarised
from manyflow.errors import InputError, UnsupportedError
from manyflow.instances.network import Demand, Network
from manyflow.models.change import Change
from manyflow.models.verification import Findings
from manyflow.structure.solution import Solution

if TYPE_CHECKING:
    import pandas as pd
    import pyomo.environ as pyo

Subject: TypeAlias = "BaseProblem | pyo.ConcreteModel"
Table: TypeAlias = "pd.DataFrame | Mapping[str, object]"


@dataclass(frozen=True, eq=False, repr=False)
class Outline(Summarised):
    """What results, tables and saved files need of a problem."""

    network: Network

    @property
    def od_pairs(self) -> Demand | None:
        """The demand, where it is one fixed origin-destination table on given links."""
        return None

    @property
    def capacity(self) -> Floats:
        """Of each link, and infinite where it has none."""
        return self.network.columns.get("capacity", np.full(self.network.link_count, np.inf))


@dataclass(frozen=True, eq=False, repr=False)
class BaseProblem(ABC, Outline):
    """A kind of problem. Each default either serves any kind, or refuses by name."""

    default_gap: ClassVar[float] = 1e-6
    noun: ClassVar[str] = "this kind of problem"
    keywords: ClassVar[tuple[str, ...]] = ()
    """What `vary` takes besides the link columns, `demand_scale` and `close`."""

    @property
    def link_columns(self) -> Mapping[str, Floats]:
        """Those that can be varied, with their present values."""
        return self.network.columns

    def varied(self, change: Change) -> Self:
        """A copy with every part of the change, and the same link positions."""
        if change.demand_scale != 1 or change.closed.any():
            name = "close" if change.closed.any() else "demand_scale"
            raise InputError(f"cannot vary {name!r} in {self!r}")
        return replace(self, network=change.new_network())

    def verify(self, solution: Solution, tolerance: float) -> Findings:
        """The violations and the objective of a solution with a flow, by arithmetic alone."""
        raise UnsupportedError(f"there is no check for {self!r}")

    def under(self, objective: str) -> Self:
        """The same problem at `user` equilibrium or `system` optimum."""
        raise InputError(f"the price of anarchy is for a routing problem, not {self!r:.80}")

    def identity(self) -> object:
        """For `digest`: all that decides the optimum, whichever path it was read from."""
        parts = [_identity(getattr(self, field.name)) for field in fields(self)]
        return type(self).__name__, parts

    def summary(self) -> dict[str, str | int | float]:
        """Sizes and options, as `manyflow info` shows them."""
        network = self.network
        sizes = {"nodes": network.node_count, "links": network.link_count}
        return {"name": network.source.name, "model": type(self).__name__, **sizes}

    def __repr__(self) -> str:
        name, links = self.network.source.name, self.network.link_count
        return f"<{type(self).__name__} {name}: {links:,} links>"

    def __deepcopy__(self, memo: object) -> Self:
        return self  # It never changes, so a clone of its model shares it.


def as_problem(subject: object, function: str) -> BaseProblem:
    if not isinstance(subject, BaseProblem):
        raise UnsupportedError(f"{function} takes a problem, such as from read, and no model")
    return subject


def declared_problem(model: pyo.ConcreteModel) -> BaseProblem | None:
    """The problem that a model was formulated from, before any edit."""
    for tag in ("_extension", "_multiflow"):
        if hasattr(model, tag):
            return getattr(model, tag)
    return model._formulation.problem if hasattr(model, "_formulation") else None


def network_identity(network: Network) -> tuple[object, ...]:
    return network.names, network.tail, network.head, network.closed, network.shut, network.columns


def cost_identity(costs: LinkCosts | None) -> tuple[object, object]:
    if costs is None:
        return None, None
    return [(group.value, group.links, group.parameters) for group in costs.groups], costs.surcharge


def _identity(value: object) -> object:
    if isinstance(value, Network):
        return network_identity(value)
    if isinstance(value, LinkCosts):
        return cost_identity(value)
    return value.identity() if isinstance(value, BaseProblem) else value
