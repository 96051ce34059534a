"""The costs that traffic adds to routing: a demand curve, and a link with background flow."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from manyflow.algebra.expression import Expr, substitute, symbol
from manyflow.arrays import Floats
from manyflow.costs.delays import FLOW, Columns, Cost
from manyflow.costs.link_costs import LinkCosts
from manyflow.instances.network import Network


@dataclass(frozen=True, eq=False)
class Deterred(Cost):
    """The cost at which x of a pair's `most` travellers stay at home: its inverse demand."""

    curve: str

    name = "deterred"

    def bind(self, columns: Columns) -> dict[str, Floats]:
        raise TypeError("a demand curve is bound by its traffic")

    def delay(self, x: Expr, p: Mapping[str, Expr]) -> Expr:
        return (x if self.curve == "linear" else -np.log(1 - x / p["most"])) / p["slope"]

    def integral(self, x: Expr, p: Mapping[str, Expr]) -> Expr:
        if self.curve == "linear":
            return x**2 / (2 * p["slope"])
        return (x + (p["most"] - x) * np.log(1 - x / p["most"] + 1e-300)) / p["slope"]

    def pole(self, p: Mapping[str, Floats]) -> Floats | float:
        return np.inf if self.curve == "linear" else p["most"]

    limit = pole

    def benefit(self, most: Floats, slope: Floats) -> Floats:
        """The whole integral of the inverse demand."""
        return most**2 / (2 * slope) if self.curve == "linear" else most / slope

    def demand(self, most: Floats, slope: Floats, cost: Floats) -> Floats:
        """The trips that are made at a cost."""
        if self.curve == "linear":
            return (most - slope * cost).clip(0)
        return most * np.exp(-slope * cost)


@dataclass(frozen=True, eq=False)
class WithBackground(Cost):
    """A cost on top of the parameter `background`."""

    cost: Cost

    name = "loaded"

    def bind(self, columns: Columns) -> dict[str, Floats]:
        return self.cost.bind(columns) | {"background": columns.amount("background", None)}

    def _at(self, function: str, x: Expr, p: Mapping[str, Expr]) -> Expr:
        own = {name: value for name, value in p.items() if name != "background"}
        return substitute(
            getattr(self.cost, function)(symbol(FLOW), own), {FLOW: x + p["background"]}
        )

    def delay(self, x: Expr, p: Mapping[str, Expr]) -> Expr:
        return self._at("delay", x, p)

    def integral(self, x: Expr, p: Mapping[str, Expr]) -> Expr:
        return self._at("integral", x, p) - self._at("integral", 0 * x, p)

    def total(self, x: Expr, p: Mapping[str, Expr]) -> Expr:
        return self._at("total", x, p) - self._at("total", 0 * x, p)

    def limit(self, p: Mapping[str, Any]) -> Any:
        return self.cost.limit(p) - p["background"]

    def pole(self, p: Mapping[str, Floats]) -> Floats:
        return self.cost.pole(p) - p["background"]


def with_background(network: Network, costs: LinkCosts) -> LinkCosts:
    if "background" not in network.columns:
        return costs
    groups = []
    for group in costs.groups:
        columns, cost = Columns(network, group.links), WithBackground(group.cost)
        parameters = cost.bind(columns)
        fits = cost.limit(parameters) > 0
        columns.require(
            np.broadcast_to(fits, len(group.links)),
            "the background flow fills the link",
            parameters["background"],
        )
        groups.append(replace(group, cost=cost, parameters=parameters))
    return replace(costs, groups=groups)
