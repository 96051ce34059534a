"""The flow, price and curvature of every link, kept in step as flow moves."""

from typing import NamedTuple, Self

import numpy as np

from manyflow.arrays import Floats
from manyflow.graph.compiling import inlined, inner
from manyflow.graph.marginals import POWER, Marginals, marginal

_SMALL = 0.025


class Loads(NamedTuple):
    """Prices come from a penalised form of each cost, which is finite at every flow.

    Past `threshold` a quadratic extension of the cost removes its pole. A hard limit becomes the
    augmented Lagrangian term penalty * max(flow - shifted_limit, 0) ** 2 / 2, where `penalty` is
    the penalty parameter and `shifted_limit` is the limit less multiplier / penalty.
    """

    flow: Floats
    price: Floats
    curvature: Floats
    marginals: Marginals
    threshold: Floats
    shifted_limit: Floats
    penalty: Floats

    @classmethod
    def of_excess(cls, flow: Floats, aim: Floats, penalty: Floats) -> Self:
        """Loads whose only cost is penalty * max(flow - aim, 0) ** 2 / 2."""
        excess, free = np.maximum(flow - aim, 0), Marginals.free(len(flow))
        endless = np.full(len(flow), np.inf)
        return cls(flow, penalty * excess, penalty * (excess > 0), free, endless, aim, penalty)


@inlined
def price_at(loads: Loads, link: int, flow: float) -> tuple[float, float]:
    threshold = loads.threshold[link]
    price, curvature = marginal(loads.marginals, link, min(flow, threshold))
    if flow > threshold:
        price += curvature * (flow - threshold)
    if flow > loads.shifted_limit[link]:
        price += loads.penalty[link] * (flow - loads.shifted_limit[link])
        curvature += loads.penalty[link]
    return price, curvature


@inlined
def price_near(loads: Loads, link: int, amount: float) -> tuple[float, float]:
    """At the present flow plus `amount`. A small change spares a fractional power its `pow`, for
    three terms of the binomial series, whose error is below 1e-7 of the congestion term."""
    flow, table = loads.flow[link], loads.marginals
    order = table.parameters[link, 3] - 1
    if (
        table.form[link] == POWER
        and order != 3
        and min(loads.threshold[link], loads.shifted_limit[link]) == np.inf
    ):
        share = amount / flow
        if abs(share) * max(order, 1.0) < _SMALL and flow > 1e-50:
            series = order * share * (1 + (order - 1) * share / 2 * (1 + (order - 2) * share / 3))
            curvature = loads.curvature[link] * (1 + series)
            return table.parameters[link, 0] + curvature * (flow + amount) / (order + 1), curvature
    return price_at(loads, link, flow + amount)


@inlined
def add_flow(loads: Loads, link: int, amount: float) -> None:
    loads.price[link], loads.curvature[link] = price_near(loads, link, amount)
    loads.flow[link] += amount


@inner
def reprice(loads: Loads) -> None:
    for link in range(len(loads.flow)):
        loads.price[link], loads.curvature[link] = price_at(loads, link, loads.flow[link])


@inner
def advance(loads: Loads, change: Floats, length: float) -> None:
    for link in range(len(change)):
        if change[link] != 0:
            add_flow(loads, link, length * change[link])


@inner
def line_search(loads: Loads, change: Floats, left: float) -> float:
    """A length up to 1 at which the derivative along `change` has fallen to the share `left`."""
    initial = 0.0
    for link in range(len(change)):
        initial -= loads.price[link] * change[link]
    low, high, length = 0.0, 1.0, 1.0
    for _ in range(40):
        first = second = 0.0
        for link in range(len(change)):
            if change[link] != 0:
                price, curvature = price_near(loads, link, length * change[link])
                first += price * change[link]
                second += curvature * change[link] ** 2
        if abs(first) <= left * abs(initial) or (first < 0 and length == 1):
            return length
        low, high = (length, high) if first < 0 else (low, length)
        length -= first / second
        if not low < length < high:
            length = (low + high) / 2
    return low
