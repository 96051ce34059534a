"""Keeps a modular model's big M, levels and digits wide enough for the model as it stands.

They limit the number of modules to what could be of use. That number moves with the Params, and
with any edit that calls for modules, such as a reserve margin: a count that costs something need
not exceed what the load calls for, nor the most that any other row can ask of it.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.var import VarData

from manyflow.arrays import Floats, Ints
from manyflow.errors import InputError
from manyflow.models.queue_rows import QueueRows
from manyflow.program.catalogue import Catalogue
from manyflow.program.commodities import Commodities
from manyflow.program.declared_parts import DeclaredRow, declared_variables
from manyflow.program.flow_block import FlowBlock
from manyflow.program.obstacle import Unproved
from manyflow.program.outer import Outer
from manyflow.program.outline import Outline
from manyflow.program.reformulation.bounds import limited_by_demand, within_demand
from manyflow.rounding import round_up
from manyflow.solvers.compile import Compiled
from manyflow.solvers.convexity import nonconvex_rows
from manyflow.solvers.nonlinear import OBJECTIVE
from manyflow.solvers.program import Program
from manyflow.solvers.tightening import most_asked, tightened

MOST_LEVELS = 500  # Of one circuit in a formulated model. Beyond them it has digits.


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


def capacities(catalogue: Catalogue, link: int, ample: float, most: int) -> list[float] | None:
    """Each that a circuit can have, with no module added to what is `ample` already.

    None if there are more than the `most`, and it may have any number of modules.
    """
    sizes = catalogue.size[catalogue.offered(link), link].tolist()
    installed = float(catalogue.circuits.link_capacity[link])
    found, last = {installed}, {installed}
    while last:
        last = {c + size for c in last for size in sizes if c < ample or catalogue.exclusive}
        found, last = found | last, set() if catalogue.exclusive else last - found
        if len(found) > most and not catalogue.exclusive and sizes:
            return None
    return sorted(found)


_GENEROUS = 1e5  # Modules, where no number is proved enough. Solvers still take this M exactly.

Offer = tuple[int, int]


class ModuleLimits:
    """The `Derived` limits of a modular model."""

    def __init__(
        self, model: pyo.ConcreteModel, problem: Outline, queues: QueueRows | None
    ) -> None:
        self._model, self._problem, self.queues = model, problem, queues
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

        needed = np.minimum(np.maximum(useful, asked), most)
        unproved = self._widen_big_m(needed)
        if self.queues is not None:
            forced, possible = (_capacity_with(catalogue, counts) for counts in (asked, most))
            wanted = np.minimum(np.maximum(ample, forced), possible)
            _refuse_free_modules(np.maximum(priced.price, catalogue.price), most)
            unproved += widen_queues(self.queues, catalogue, wanted, needed)
        if not unproved:
            return None
        beyond = outer.compiled.columns_of(self._counts[offer] for offer in unproved)
        is_paid = whole.block is not None and whole.block.commodities.cost.min() >= 0
        least = _least_cost_beyond(program, beyond) if is_paid else -math.inf
        link, module = unproved[0]
        name = "needs_setup" if unproved[0] in self._big_m else "digit_sum"
        return Unproved(least, _advice(f"{name}[{link},{module}]", link))

    def complete(self, compiled: Compiled, x: Floats, flow: Floats) -> None:
        """Given the counts in `x`, set the columns of the set-ups and the queues there."""
        catalogue = self._problem.present(self._model).catalogue
        assert catalogue is not None and self.queues is not None
        counts, values = np.zeros(catalogue.size.shape), list[tuple[VarData, float]]()
        for (a, m), column in zip(
            self._counts, compiled.columns_of(self._counts.values()), strict=True
        ):
            counts[m, a] = x[column]
        capacity = catalogue.circuits.link_capacity + catalogue.added(counts)
        for a in catalogue.circuits.leaders.tolist():
            own = dict(enumerate(counts[:, a].astype(int).tolist()))
            values += self.queues.values(a, own, capacity[a], flow)
        values += [(own, float(counts[:, a].any())) for a, own in self._model.setup.items()]
        x[compiled.columns_of(own for own, _ in values)] = [value for _, value in values]

    def _without_limits(self, outer: Outer) -> tuple[Outer, float]:
        """The model less its limits, its levels, and the capacity rows that are as declared.

        Also returns the weight of the delay, which is infinite if a row involves the delay.
        """
        compiled, program, levels = outer.compiled, outer.program, self.queues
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
        # A term of digits is weighted by their size too. `equipped` has the weight of the delay.
        slack, equipped = (
            compiled.columns_of(getattr(self._model, name, {}).values())
            for name in ("slack", "equipped")
        )
        is_of_level = is_delay & (
            nonlinear.incidence @ np.isin(np.arange(len(is_level)), slack) == 0
        )
        weights = np.r_[weights[is_of_level], -np.append(program.cost, 0.0)[equipped]]
        weight = math.inf if in_rows else float(weights.max(initial=0))
        return replace(outer, compiled=replace(compiled, program=rest)), weight

    def _widen_big_m(self, needed: Floats) -> list[Offer]:
        """Returns the offers for which no number is proved enough."""
        for (link, module), (big_m, formula) in self._big_m.items():
            number, declared = float(needed[module, link]), pyo.value(formula)
            number = max(_GENEROUS, declared) if number == math.inf else number
            big_m.set_value(formula if number <= declared else number)
        return [(link, module) for link, module in self._big_m if needed[module, link] == math.inf]


def widen_queues(
    queues: QueueRows, catalogue: Catalogue, capacity: Floats, counts: Floats
) -> list[Offer]:
    """Let each circuit reach this `capacity` by levels or, with too many, these `counts` by digits.

    Returns the offers for which no number is proved enough.
    """
    unproved = []
    for link in catalogue.circuits.leaders.tolist():
        own = capacities(catalogue, link, capacity[link], queues.most_levels)
        if own is not None and link not in queues.digits:
            queues.add_levels(link, own)
            continue
        most = {m: counts[m, link] for m in catalogue.offered(link)}
        queues.add_digits(link, {m: _GENEROUS if n == math.inf else n for m, n in most.items()})
        unproved += [(link, m) for m, n in most.items() if n == math.inf]
    return unproved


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
