"""Proof that demand cannot fit under the capacities.

Give each link a length w >= 0. Every routing puts at least sum(demand * distance) on the links,
weighted by length, and they can hold at most sum(w * capacity). If the first is the larger, no
routing fits. With lengths of 0 and 1 this is the familiar argument about a cut. A side row takes
part as a link does, and adds its length to the links in it.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from manyflow.arrays import Floats, Ints
from manyflow.errors import some_of
from manyflow.kernels.shortest_paths import NegativeCycleError
from manyflow.structure.solution import Overload
from manyflow.structure.task import Task


def find_overload(
    task: Task, least: Callable[[Floats], float], loads: Floats, pressure: Floats
) -> Overload | None:
    """Try lengths made from the `pressure` on each resource, those on the fewest first.

    `least` gives the cost of shortest paths. `loads` come from any routing. They rule out most
    candidates without a search for paths.
    """
    limit = task.limit
    pressure = np.where(np.isfinite(limit), pressure, 0)
    if not pressure.max() > 0:
        return None
    pressure, tried = pressure / pressure.max(), 0
    for level in (0.7, 0.3, 1e-1, 1e-2, 1e-4, 0):
        used = np.flatnonzero(pressure > level)
        if len(used) == tried:
            continue
        tried = len(used)
        for length in (np.ones(len(used)), pressure[used]):
            margin = 1e-12 * length @ np.maximum(abs(limit[used]), abs(loads[used]))
            # Flow must stay strictly below a pole, so there a tie is already too much.
            enough = length @ limit[used] + (
                -margin if (limit == task.pole)[used].any() else margin
            )
            if length @ loads[used] > enough:
                lengths = np.zeros(len(limit))
                lengths[used] = length
                with suppress(NegativeCycleError):
                    needed = least(task.link_prices(lengths))
                    if needed > enough:
                        return _overload(task, used, length, needed)
    return None


def _overload(task: Task, used: Ints, length: Floats, needed: float) -> Overload:
    network, available = task.problem.network, float(length @ task.limit[used])
    is_link = used < network.link_count
    links, rows = used[is_link], used[~is_link] - network.link_count
    names = some_of(map(network.describe, links), len(links))
    if task.shared is not None:
        names = some_of(map(str, rows), len(rows))
        message = f"the demand does not fit; the links that bind: {names}"
        return Overload(rows, task.limit[used[~is_link]], length[~is_link], message)
    if task.side is not None and len(rows):
        message = f"no routing meets {some_of((task.side.names[row] for row in rows), len(rows))}"
        message += f" within the capacities of {names}" if names else ""
    else:
        unit = "" if (length == 1).all() else ", weighted by the certificate,"
        message = (
            f"the demand does not fit: it needs {needed:.9g}{unit} on links with capacity "
            f"{available:.9g}, so the demand scale must fall below {available / needed:.6g} "
            f"times its value (--demand-scale). The links that bind: {names}"
        )
    return Overload(links, task.limit[links], length[is_link], message)
