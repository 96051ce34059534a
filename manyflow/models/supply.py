"""Supply chains in which each link is a route from a facility to a customer."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING, Any, Self, TypeAlias

import numpy as np

from manyflow.arrays import Floats, Ints
from manyflow.errors import InputError
from manyflow.graph.path_flows import PathFlows
from manyflow.models import verification
from manyflow.models.base import BaseProblem
from manyflow.models.change import Change
from manyflow.models.forms import Form
from manyflow.program.solution import Solution

if TYPE_CHECKING:
    import pyomo.environ as pyo
    from pyomo.core.expr.numvalue import NumericValue

Rows: TypeAlias = Mapping[Hashable, Mapping[str, Any]]
Routes: TypeAlias = dict[Hashable, list[int]]


def varied_rows(rows: Rows, change: Change, *columns: str) -> Rows:
    """Each option is a number or a dictionary by name, and with `_scale` these are factors."""
    varied = {name: dict(row) for name, row in rows.items()}
    for key, given in change.options.items():
        if (column := key.removesuffix("_scale")) not in columns:
            continue
        values = given if isinstance(given, Mapping) else dict.fromkeys(rows, given)
        for name, value in values.items():
            if name not in rows:
                raise InputError(f"cannot vary {key!r} of {name!r}, which has none")
            if not (isinstance(value, Real) and 0 <= float(value) < np.inf):
                raise InputError(f"{key} must be zero or more, not {value!r}")
            varied[name][column] = value if key == column else value * varied[name][column]
    return varied


def with_scales(*columns: str) -> tuple[str, ...]:
    return tuple(column + ending for column in columns for ending in ("", "_scale"))


@dataclass(frozen=True, eq=False, repr=False)
class Supply(BaseProblem):
    facilities: Rows
    """Each one's row of the user's table."""

    def varied(self, change: Change) -> Self:
        network = change.new_network()
        network.source.check(network.columns["cost"], "cost")
        return replace(self, network=network)

    def _path_flows(self, parts: Floats) -> PathFlows:
        """Each route in use is a path. Its commodity is the order, where there are orders."""
        used = np.argwhere(parts > 1e-10 * parts.max(initial=0)).tolist()
        return PathFlows.of(self.network, [(k, [link], parts[k, link]) for k, link in used])

    def _totals(self, ends: Ints, flow: Floats, names: Iterable[Hashable]) -> Floats:
        """The flow at some facilities or customers, which need not have a route."""
        at_nodes = verification.at_nodes(self.network, ends, flow)
        totals = dict(zip(self.network.names.tolist(), at_nodes, strict=True))
        return np.array([totals.get(name, 0.0) for name in names])

    def _on_routes(self, ends: Ints, values: Mapping[Hashable, float]) -> Floats:
        return np.array([values[name] for name in self.network.names[ends].tolist()])

    def _least(self, ends: Ints, price: Floats) -> dict[Hashable, float]:
        """The least price of an open route at each facility or customer that has one."""
        links = self.network.usable[np.argsort(-price[self.network.usable])]
        return dict(zip(self.network.names[ends[links]].tolist(), price[links], strict=True))

    def _start(self, form: Form) -> tuple[pyo.ConcreteModel, Routes, Routes]:
        """A model with the routes' costs, and the routes by facility and by customer."""
        import pyomo.environ as pyo

        from manyflow.program.declaration import Declaration

        form.among("arc")
        network, leaving, entering = self.network, defaultdict(list), defaultdict(list)
        for link in network.usable.tolist():
            leaving[network.names[network.tail[link]]].append(link)
            entering[network.names[network.head[link]]].append(link)
        model = Declaration(self).new_model(type(self).__name__)
        costs = network.columns["cost"].tolist()
        model.parameters.unit_cost = pyo.Param(model.links, initialize=costs, mutable=True)
        return model, leaving, entering

    def _transport(self, model: pyo.ConcreteModel) -> NumericValue:
        return sum(model.parameters.unit_cost[a] * model.flow[a] for a in model.links)

    def describe(self, solution: Solution, model: pyo.ConcreteModel) -> Solution:
        from manyflow.models.link_terms import present_values
        from manyflow.program.declared_parts import declared_variables
        from manyflow.program.loading import values_of

        unit_costs = present_values(model, "parameters.unit_cost", self.network.columns["cost"])
        parts = solution.by_commodity
        if parts is None:
            parts = values_of(declared_variables(model, "flow").values())[None]
        split = partial(self._path_flows, parts)
        return replace(solution, flow=parts.sum(axis=0), unit_costs=unit_costs, split=split)
