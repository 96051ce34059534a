"""The delay of a modular design's queues, as a convex program in binaries.

x / (c - x) is not convex in the load x and the capacity c together. A circuit with few possible
capacities picks one of them, its level. One with many writes its counts in binary digits.
"""

from collections.abc import Iterable, Iterator, Mapping

import pyomo.environ as pyo
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData

from manyflow.arrays import Floats
from manyflow.deadline import check_deadline
from manyflow.program.catalogue import Catalogue

_OFF = 1e-3  # What stands for zero in the denominator of a perspective.
_LEAST_SPARE = 1e-6  # Of a capacity.
_OF_LEVELS = ("one_level", "level_capacity", "level_load", "level_use", "level_spare")
_OF_DIGITS = ("digit_sum", "digit_needs", "is_equipped", "queue_slack")

Values = Iterator[tuple[VarData, float]]


class QueueRows:
    """With levels, each has the perspective of its own delay:

    sum over l of level[a, l] = 1,  of capacity l * level[a, l] = installed[a] + added[a]
    load[b] = sum over l of capacity l * used[b, l],  0 <= used[b, l] <= level[a, l]
    link_delay[b] = sum over l of level[a, l] ** 2 / (level[a, l] - used[b, l]) - level[a, l]

    There a level that is off counts as slightly on, which is exact at 0 and at 1. With digits,
    x / (c - x) is c / (c - x) - 1, and a digit is its own square:

    modules[a, m] = sum over i of 2 ** i * digit[a, m, i],  slack[b] = capacity - load[b]
    link_delay[b] = (installed[a] + sum of size * 2 ** i * digit ** 2) / slack[b] - equipped[a]

    There a circuit without any capacity is not `equipped`, and has a slack all the same.
    """

    def __init__(
        self, model: pyo.ConcreteModel, catalogue: Catalogue, fixed_delay: Floats, most_levels: int
    ) -> None:
        """The circuits have neither yet. One gets digits if it needs more than `most_levels`."""
        self._model, self._queues = model, {a: catalogue.loaded_together(a) for a in model.circuits}
        self._capacities: dict[int, list[float]] = {a: [] for a in model.circuits}
        self.digits: dict[int, dict[int, int]] = {}
        """Of the circuits that have digits: how many for each module."""
        self.most_levels = most_levels
        model.levels, model.queue_levels = pyo.Set(dimen=2), pyo.Set(dimen=2)
        model.level = pyo.Var(model.levels, within=pyo.Binary)
        model.used = pyo.Var(model.queue_levels, bounds=(0, 1))
        model.spare = pyo.Var(model.queue_levels, bounds=(_LEAST_SPARE, 1))
        model.one_level, model.level_capacity = (pyo.Constraint(model.circuits) for _ in range(2))
        model.level_load = pyo.Constraint(model.links)
        queues = [links[0] for own in self._queues.values() for links in own]
        model.link_delay = pyo.Expression(queues, initialize=0)
        model.level_use, model.level_spare = (pyo.Constraint(model.queue_levels) for _ in range(2))
        model.digit, model.equipped = (
            pyo.Var(pyo.Any, dense=False, within=pyo.Binary) for _ in "12"
        )
        model.slack = pyo.Var(pyo.Any, dense=False)
        for name in _OF_DIGITS:
            model.add_component(name, pyo.Constraint(pyo.Any))
        model.delay = pyo.Expression(
            expr=pyo.quicksum(model.link_delay.values())
            + pyo.quicksum(own * model.flow[a] for a, own in enumerate(fixed_delay.tolist()) if own)
        )

    def add_levels(self, a: int, capacities: Iterable[float]) -> None:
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
            self._state_levels(a, links)

    def _state_levels(self, a: int, links: list[int]) -> None:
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

    def add_digits(self, a: int, most: Mapping[int, float]) -> None:
        """Give a circuit enough digits for the `most` of each module, in place of any levels."""
        check_deadline("building the model")
        model, parameters, own = self._model, self._model.parameters, self.digits.get(a, {})
        wanted = {m: max(int(count).bit_length(), own.get(m, 1)) for m, count in most.items()}
        model.equipped[a].setlb(int(pyo.value(parameters.installed[a]) > 0))
        if wanted == own:
            return
        self.digits[a], links = wanted, [links[0] for links in self._queues[a]]
        for name in _OF_LEVELS:
            for index, row in model.component(name).items():
                if (index[0] if isinstance(index, tuple) else index) in (a, *links):
                    row.deactivate()
        digits = {(m, i): model.digit[a, m, i] for m, count in wanted.items() for i in range(count)}
        for m, count in wanted.items():
            number = pyo.quicksum(2**i * digits[m, i] for i in range(count))
            model.digit_sum[a, m] = model.modules[a, m] == number
        equipped, set_digits = model.equipped[a], pyo.quicksum(digits.values())
        has_some = pyo.Expr_if(parameters.installed[a] > 0, 1, 0)
        model.digit_needs[a] = set_digits <= len(digits) * equipped
        model.is_equipped[a] = equipped <= set_digits + has_some
        sizes = {m: parameters.module_capacity[a, m] for m in wanted}
        smallest = min(map(pyo.value, sizes.values()))
        for queue in self._queues[a]:
            (slack := model.slack[queue[0]]).setlb(_LEAST_SPARE * smallest)
            room = parameters.installed[a] + model.added[a] + smallest * (1 - equipped)
            model.queue_slack[queue[0]] = slack == room - pyo.quicksum(model.flow[b] for b in queue)
            terms = (2**i * sizes[m] * (digit**2 / slack) for (m, i), digit in digits.items())
            model.link_delay[queue[0]] = (
                parameters.installed[a] / slack + pyo.quicksum(terms) - equipped
            )

    def values(self, a: int, counts: Mapping[int, int], capacity: float, flow: Floats) -> Values:
        """Those of a circuit's variables, where it has these modules, with this capacity in all."""
        model, loads = self._model, {links[0]: flow[links].sum() for links in self._queues[a]}
        if a in self.digits:
            yield model.equipped[a], capacity > 0
            for m, count in self.digits[a].items():
                yield from ((model.digit[a, m, i], counts[m] >> i & 1) for i in range(count))
            for b, load in loads.items():
                yield (
                    model.slack[b],
                    capacity - load if capacity else model.slack[b].lb / _LEAST_SPARE,
                )
            return
        own = self._capacities[a]
        level = min(range(len(own)), key=lambda i: abs(own[i] - capacity))
        yield model.level[a, level], 1
        for b, load in loads.items():
            yield from ((model.spare[b, i], _OFF) for i, c in enumerate(own) if c and i != level)
            if capacity:
                yield model.used[b, level], load / own[level]
                yield model.spare[b, level], 1 - load / own[level]

    def variables(self) -> Iterator[VarData]:
        for name in ("level", "used", "spare", "digit", "equipped", "slack"):
            yield from getattr(self._model, name).values()

    def rows(self) -> Iterator[ConstraintData]:
        for name in (*_OF_LEVELS, *_OF_DIGITS):
            yield from getattr(self._model, name, {}).values()
