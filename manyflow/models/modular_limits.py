"""Keeps a modular model's big M and its levels of capacity wide enough for the model as it stands.

Both limit the number of modules to what could be of use. That number moves with the Params, and
with any edit that calls for modules, such as a reserve margin: a count that costs something need
not exceed what the load calls for, nor the most that any other row can ask of it.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData

from manyflow.arrays import Floats, Ints
from manyflow.deadline import check_deadline
from manyflow.errors import InputError
from manyflow.program.catalogue import Catalogue
from manyflow.program.commodities import Commodities
from manyflow.program.declared_parts import DeclaredRow, declared_variables
from manyflow.program.flow_block import FlowBlock
from manyflow.program.obstacle import Unproved
from manyflow.program.outer import Outer
from manyflow.program.outline import Outline
from manyflow.program.reformulation.bounds import limited_by_demand, within_demand
from manyflow.rounding import round_up
from manyflow.solvers.convexity import nonconvex_rows
from manyflow.solvers.nonlinear import OBJECTIVE
from manyflow.solvers.program import Program
from manyflow.solvers.tightening import most_asked, tightened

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


_GENEROUS = 1e5  # Modules, where no number is proved enough. Solvers still take this M exactly.

Offer = tuple[int, int]


class ModuleLimits:
    """The `Derived` limits of a modular model."""

    def __init__(self, model: pyo.ConcreteModel, problem: Outline, levels: Levels | None) -> None:
        self._model, self._problem, self._levels = model, problem, levels
        self._counts = dict(model.modules.items())
        self._big_m = {i: (own, own.expr) for i, own in getattr(model, "most_modules", {}).items()}
        """Each with the formula that it was declared with, as in `_added`."""
        self._added = [(own, own.expr) for own in model.added.values()]
        self._capacity_rows = list(map(DeclaredRow.of, model.capacity.values()))
        self._setup_rows = list(map(DeclaredRow.of, getattr(model, "needs_setup", {}).values()))

    def refit(self, read: Callable[[], tuple[FlowBlock, Outer]]) -> Unproved | None:
        block, whole = read()
        commodities, outer = block.commodities, Outer(whole.compiled, block)
        catalogue = self._problem.present(self._model).catalogue
        assert catalogue is not None
        columns = outer.compiled.columns_of(self._counts.values())
        outer, delay_weight = self._without_limits(outer)
        program = replace(outer.program, upper=limited_by_demand(outer))
        program = tightened(program, np.arange(program.row_count))

        def by_offer(values: Floats, otherwise: Floats | float) -> Floats:
            """Modules by links. A count without a column is fixed, or is used nowhere."""
            table = np.zeros(catalogue.size.shape)
            own = np.where(columns >= 0, np.append(values, 0)[columns], otherwise)
            table[modules, links] = own
            return table

        links, modules = np.reshape(list(self._counts), (-1, 2)).T.astype(int)
        fixed = np.array([count.value if count.fixed else 0.0 for count in self._counts.values()])
        priced = replace(catalogue, price=by_offer(program.cost, np.inf))
        ample = _ample(priced, commodities, outer, program.upper, delay_weight)
        useful = round_up(_ratio(ample, catalogue.size))

        floor, setups = program.lower.copy(), declared_variables(self._model, "setup").values()
        floor[columns[columns >= 0]] = useful[modules, links][columns >= 0]
        held = np.r_[whole.flow_columns, outer.compiled.columns_of(setups)]
        floor[held[held >= 0]] = np.inf
        asked, most = by_offer(most_asked(program, floor), fixed), by_offer(program.upper, fixed)

        short = None
        if self._levels is not None:
            forced, possible = (_capacity_with(catalogue, counts) for counts in (asked, most))
            wanted = np.minimum(np.maximum(ample, forced), possible)
            _refuse_free_modules(np.maximum(priced.price, catalogue.price), most)
            short = self._add_levels(self._levels, catalogue, wanted)
        unproved = self._widen_big_m(np.minimum(np.maximum(useful, asked), most))
        if short is not None:
            return Unproved(-math.inf, _advice(f"level[{short}, :]", short))
        if not unproved:
            return None
        beyond = outer.compiled.columns_of(self._counts[offer] for offer in unproved)
        is_paid = whole.block is not None and whole.block.commodities.cost.min() >= 0
        least = _least_cost_beyond(program, beyond) if is_paid else -math.inf
        link, module = unproved[0]
        return Unproved(least, _advice(f"needs_setup[{link},{module}]", link))

    def _without_limits(self, outer: Outer) -> tuple[Outer, float]:
        """The model less its limits, its levels, and the capacity rows that are as declared.

        Also returns the weight of the delay, which is infinite if a row involves the delay.
        """
        compiled, program, levels = outer.compiled, outer.program, self._levels
        known = list(self._setup_rows)
        if all(own.expr is declared for own, declared in self._added):
            known += self._capacity_rows
        rows = [own.row for own in known if not own.is_edited]
        freed = compiled.rows_of([*rows, *(levels.rows() if levels else ())])
        is_free = np.isin(np.arange(program.row_count), freed)
        of_levels = compiled.columns_of(levels.variables() if levels else ())
        is_level = np.isin(np.arange(len(program.cost)), of_levels)

        nonlinear = program.nonlinear
        is_delay = nonlinear.incidence @ is_level > 0
        weights = np.concatenate([np.zeros(0), *(group.weight for group in nonlinear.groups)])
        in_rows = (program.magnitudes @ is_level)[~is_free].any()
        in_rows |= (nonlinear.row[is_delay] != OBJECTIVE).any()
        rest = replace(
            program.only_terms(np.flatnonzero(~is_delay)),
            cost=np.where(is_level, 0.0, program.cost),
            row_lower=np.where(is_free, -np.inf, program.row_lower),
            row_upper=np.where(is_free, np.inf, program.row_upper),
        )
        weight = math.inf if in_rows else float(weights[is_delay].max(initial=0))
        return replace(outer, compiled=replace(compiled, program=rest)), weight

    def _widen_big_m(self, needed: Floats) -> list[Offer]:
        """Returns the offers for which no number is proved enough."""
        for (link, module), (big_m, formula) in self._big_m.items():
            number, declared = float(needed[module, link]), pyo.value(formula)
            number = max(_GENEROUS, declared) if number == math.inf else number
            big_m.set_value(formula if number <= declared else number)
        return [(link, module) for link, module in self._big_m if needed[module, link] == math.inf]

    def _add_levels(self, levels: Levels, catalogue: Catalogue, wanted: Floats) -> int | None:
        """Returns a circuit that would need too many, if there is one."""
        short = None
        for link in catalogue.circuits.leaders.tolist():
            if (own := capacities(catalogue, link, wanted[link])) is None:
                short, own = link, capacities(catalogue, link, 0.0)
            levels.add(link, own or ())
        return short


def _ample(
    catalogue: Catalogue, commodities: Commodities, outer: Outer, upper: Floats, delay_weight: float
) -> Floats:
    """For each circuit's first link, a capacity beyond which its load has no use for a module."""
    is_limited, total = within_demand(commodities, outer), commodities.pairs.amount.sum()
    flow, ample = np.append(upper, np.inf)[outer.flow_columns], np.zeros(len(is_limited))
    for link in catalogue.circuits.leaders.tolist():
        queues = catalogue.loaded_together(link)
        load = max(total if is_limited[own].all() else flow[own].sum() for own in queues)
        ample[link] = load and load + headroom(catalogue, link, load, delay_weight)
    return ample


def _refuse_free_modules(price: Floats, most: Floats) -> None:
    if len(free := np.argwhere((price <= 0) & (most == np.inf))):
        module, link = free[0]
        raise InputError(
            f"modules[{link},{module}] is free and has no upper bound, so the delay has no minimum"
        )


def _ratio(capacity: Floats, size: Floats) -> Floats:
    return np.divide(capacity, size, out=np.zeros(size.shape), where=size > 0)


def _capacity_with(catalogue: Catalogue, counts: Floats) -> Floats:
    added = catalogue.size * np.where(catalogue.size > 0, counts, 0)
    return catalogue.circuits.link_capacity + added.sum(axis=0)


def _least_cost_beyond(program: Program, columns: Ints) -> float:
    """Of any point with one of these counts over `_GENEROUS`, by the objective's tangent."""
    if len(nonconvex_rows(program.only_rows(np.zeros(0, int)))):
        return -math.inf
    x, no_duals = np.clip(0, program.lower, program.upper), np.zeros(program.row_count)
    price = program.reduced_costs(x, no_duals)[columns]
    return program.dual_bound(x, no_duals) + float((price * (_GENEROUS - x[columns])).min())


def _advice(limit: str, link: int) -> str:
    return (
        f"{limit} limits the modules of link {link}, and the edits may call for more; "
        f"give modules[{link}, :] upper bounds to get a certificate"
    )
