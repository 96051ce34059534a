"""Queueing delay in a modular design, by the levels of capacity that each circuit can have."""

import math
from collections.abc import Iterable, Iterator

import pyomo.environ as pyo
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData

from manyflow.arrays import Floats
from manyflow.deadline import check_deadline
from manyflow.program.catalogue import Catalogue

MOST_LEVELS = 500  # Of one circuit.
_OFF = 1e-3  # What stands for zero in the denominator of a perspective.
_LEAST_SPARE = 1e-6  # Of a capacity.


def headroom(catalogue: Catalogue, link: int, total: float, delay_weight: float) -> float:
    """With so much capacity beyond all demand, a further module saves less delay than it costs."""
    offered = catalogue.offered(link)
    if delay_weight <= 0 or catalogue.exclusive or not offered:
        return 0.0
    size, price = catalogue.size[offered, link], catalogue.price[offered, link]
    if (price <= 0).any():
        return math.inf
    queues = len(catalogue.loaded_together(link))
    return math.sqrt(queues * delay_weight * total * (size / price).max())


def capacities(catalogue: Catalogue, link: int, ample: float) -> list[float] | None:
    """Each that a circuit can have, with no module added to what is `ample` already.

    None if there are too many.
    """
    sizes = catalogue.size[catalogue.offered(link), link].tolist()
    installed = float(catalogue.circuits.link_capacity[link])
    found, last = {installed}, {installed}
    while last:
        last = {c + size for c in last for size in sizes if c < ample or catalogue.exclusive}
        found, last = found | last, set() if catalogue.exclusive else last - found
        if len(found) > MOST_LEVELS:
            return None
    return sorted(found)


class Levels:
    """x / (c - x) is not convex in x and c together. So a circuit is at one of its levels of
    capacity, and each level has the perspective of its own delay:

    sum over l of level[a, l] = 1,  of capacity l * level[a, l] = installed[a] + added[a]
    load[b] = sum over l of capacity l * used[b, l],  0 <= used[b, l] <= level[a, l]
    delay = sum over b and l of level[a, l] ** 2 / (level[a, l] - used[b, l]) - level[a, l]

    In the last line a level that is off counts as slightly on, which is exact at 0 and at 1.
    """

    def __init__(self, model: pyo.ConcreteModel, catalogue: Catalogue, fixed_delay: Floats) -> None:
        """The circuits have no levels yet."""
        self._model, self._queues = model, {a: catalogue.loaded_together(a) for a in model.circuits}
        self._capacities: dict[int, list[float]] = {a: [] for a in model.circuits}
        model.levels, model.queue_levels = pyo.Set(dimen=2), pyo.Set(dimen=2)
        model.level = pyo.Var(model.levels, within=pyo.Binary)
        model.used = pyo.Var(model.queue_levels, bounds=(0, 1))
        model.spare = pyo.Var(model.queue_levels, bounds=(_LEAST_SPARE, 1))
        model.one_level, model.level_capacity = (pyo.Constraint(model.circuits) for _ in range(2))
        model.level_load = pyo.Constraint(model.links)
        queues = [links[0] for own in self._queues.values() for links in own]
        model.link_delay = pyo.Expression(queues, initialize=0)
        model.level_use, model.level_spare = (pyo.Constraint(model.queue_levels) for _ in range(2))
        model.delay = pyo.Expression(
            expr=pyo.quicksum(model.link_delay.values())
            + pyo.quicksum(own * model.flow[a] for a, own in enumerate(fixed_delay.tolist()) if own)
        )

    def add(self, a: int, capacities: Iterable[float]) -> None:
        """Give a circuit those of the levels that it lacks. The others keep their numbers."""
        model, own = self._model, self._capacities[a]
        if not (new := [c for c in capacities if c not in own]):
            return
        for capacity in new:
            model.levels.add((a, len(own)))
            own.append(capacity)
        model.one_level[a] = pyo.quicksum(model.level[a, i] for i in range(len(own))) == 1
        if any(own):
            chosen = pyo.quicksum(c * model.level[a, i] for i, c in enumerate(own))
            model.level_capacity[a] = chosen == model.parameters.installed[a] + model.added[a]
        for links in self._queues[a]:
            self._state_queue(a, links)

    def _state_queue(self, a: int, links: list[int]) -> None:
        check_deadline("building the model")
        model, b, loads, delays = self._model, links[0], [], []
        for i, capacity in enumerate(self._capacities[a]):
            if capacity == 0:
                continue
            on = _OFF + (1 - _OFF) * model.level[a, i]
            if (b, i) not in model.queue_levels:
                model.queue_levels.add((b, i))
                model.level_use[b, i] = model.used[b, i] <= model.level[a, i]
                model.level_spare[b, i] = model.spare[b, i] == on - model.used[b, i]
            loads.append(capacity * model.used[b, i])
            delays.append(on**2 / model.spare[b, i] - on)
        model.level_load[b] = pyo.quicksum(model.flow[link] for link in links) == pyo.quicksum(
            loads
        )
        model.link_delay[b] = pyo.quicksum(delays)

    def variables(self) -> Iterator[VarData]:
        for variable in (self._model.level, self._model.used, self._model.spare):
            yield from variable.values()

    def rows(self) -> Iterator[ConstraintData]:
        names = ("one_level", "level_capacity", "level_load", "level_use", "level_spare")
        for name in names:
            yield from getattr(self._model, name, {}).values()
