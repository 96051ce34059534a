"""Proof that demand cannot fit under the capacities.

Give each link a length w >= 0. Every routing puts at least sum(demand * distance) on the links,
weighted by length, and they can hold at most sum(w * capacity). If the first is the larger, no
routing fits. With lengths of 0 and 1 this is the familiar argument about a cut. A side row takes
part as a link does, and adds its length to the links in it.
"""

from collections.abc import Callable

import numpy as np

from manyflow.arrays import Floats, Ints
from manyflow.errors import some_of
from manyflow.graph.shortest_paths import NegativeCycleError
from manyflow.program.routing import Routing
from manyflow.program.solution import Overload

_MEMORY, _FALLING = 3, 0.7  # A violation is falling if so many updates leave this share of it.


class FarkasSearch:
    """Looks for a proof during a run. Each candidate costs a search for all shortest paths, so it
    waits until the violation stops falling, and after a failure for as long as that took."""

    def __init__(self, routing: Routing, least: Callable[[Floats], float]) -> None:
        self._routing, self._least = routing, least
        self._violations = [np.inf] * _MEMORY
        self._wait = 0

    def attempt(self, loads: Floats, multipliers: Floats) -> Overload | None:
        limit, is_priced = self._routing.limit, (multipliers > 0) & np.isfinite(self._routing.limit)
        weight = multipliers[is_priced]
        violation = (
            weight @ (loads - limit)[is_priced] / (weight @ self._routing.scale[is_priced] or 1)
        )
        self._violations.append(float(violation))
        self._wait -= 1
        if self._wait > 0 or 0 < violation < _FALLING * self._violations[-1 - _MEMORY]:
            return None
        self._wait = 0
        return find_overload(self._routing, self._counted_least, loads, multipliers)

    def _counted_least(self, prices: Floats) -> float:
        self._wait += 2
        return self._least(prices)


def find_overload(
    routing: Routing, least: Callable[[Floats], float], loads: Floats, multipliers: Floats
) -> Overload | None:
    """Try lengths made from the resources' `multipliers`, those on the fewest first.

    `least` gives the cost of shortest paths. `loads` come from any routing. They rule out most
    candidates without a search for paths.
    """
    limit = routing.limit
    multipliers = np.where(np.isfinite(limit), multipliers, 0)
    if not multipliers.max() > 0:
        return None
    multipliers, tried = multipliers / multipliers.max(), 0
    for level in (0.7, 0.3, 1e-1, 1e-2, 1e-4, 0):
        used = np.flatnonzero(multipliers > level)
        if len(used) == tried:
            continue
        tried = len(used)
        for length in (np.ones(len(used)), multipliers[used]):
            margin = 1e-12 * length @ np.maximum(abs(limit[used]), abs(loads[used]))
            # Flow must stay strictly below a pole, so there a tie is already too much.
            enough = length @ limit[used] + (
                -margin if (limit == routing.pole)[used].any() else margin
            )
            if length @ loads[used] > enough:
                lengths = np.zeros(len(limit))
                lengths[used] = length
                if (
                    needed := farkas_test(least, routing.link_prices(lengths), float(enough))
                ) is not None:
                    return _overload(routing, used, length, needed)
    return None


def farkas_test(
    least: Callable[[Floats], float], lengths: Floats, available: float
) -> float | None:
    """Farkas test: what the demand needs on shortest paths, if that is more than is `available`."""
    try:
        needed = least(lengths)
    except NegativeCycleError:
        return None
    return needed if needed > available else None


def _overload(routing: Routing, used: Ints, length: Floats, needed: float) -> Overload:
    network, available = (routing.shared or routing).network, float(length @ routing.limit[used])
    place = used if routing.shared is None else used - routing.network.link_count
    is_link = (place >= 0) & (place < network.link_count)
    links, rows = place[is_link], place[place >= network.link_count] - network.link_count
    names = some_of(map(network.describe, links), len(links))
    if routing.side is not None and len(rows):
        rows_named = some_of((routing.side.names[row] for row in rows), len(rows))
        message = f"no routing meets {rows_named}"
        message += f" within the capacities of {names}" if names else ""
    elif routing.shared is not None:
        message = f"the demand does not fit; what binds: {names or 'bounds on single commodities'}"
    else:
        unit = "" if (length == 1).all() else ", weighted by the certificate,"
        message = (
            f"the demand does not fit: it needs {needed:.9g}{unit} on links with capacity "
            f"{available:.9g}, so the demand scale must fall below {available / needed:.6g} "
            f"times its value (--demand-scale). The links that bind: {names}"
        )
    return Overload(links, routing.limit[used[is_link]], length[is_link], message)
