"""Modular capacity design: install whole modules on the links, and route all demand over them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np

from manyflow.arrays import Bools, Floats, first_true
from manyflow.costs.delays import Linear
from manyflow.costs.link_costs import LinkCosts
from manyflow.digest import LATER
from manyflow.errors import InputError, choose
from manyflow.instances.assembly import reachable_demand
from manyflow.instances.modules import stacked
from manyflow.instances.network import Demand, Instance, Network
from manyflow.instances.reach import check_connected
from manyflow.models import restriction, verification
from manyflow.models.base import DESIGN_GAP, BaseProblem, flow_program
from manyflow.models.change import Change
from manyflow.models.forms import Form
from manyflow.models.problem import checked_delay, checked_scale, checked_weight
from manyflow.models.restriction import PathChoice
from manyflow.models.verification import Building, Findings
from manyflow.program.catalogue import Catalogue
from manyflow.program.goals import Circuits, opposite_links
from manyflow.program.operation import Operation
from manyflow.program.program import FlowProgram
from manyflow.program.solution import Solution

if TYPE_CHECKING:
    import pyomo.environ as pyo

_OF_CIRCUITS = ("capacity", "capacity_cost", "setup_cost")
_FEW_LEVELS = 20  # No method needs more of them in the model of a problem, which nobody edits.
_SCALES = ("module_capacity_scale", "module_cost_scale")


@dataclass(frozen=True, eq=False, repr=False)
class Modular(BaseProblem):
    """Links have the columns `capacity` (installed), `capacity_cost`, `setup_cost`, `cost` (of a
    unit of flow) and those of their modules, and with delay also `fixed_delay`."""

    demand: Demand
    modules: str
    shared_capacity: bool = False
    delay_weight: float | None = None
    """That of the queueing delay, if there is one."""
    max_delay: float | None = field(default=None, metadata={LATER: True})
    """The most that the mean delay of a packet may be."""

    default_gap = DESIGN_GAP
    noun = "a modular design"
    keywords = ("demand", "delay_weight", "max_delay", *_SCALES)

    @classmethod
    def of(
        cls,
        instance: Instance,
        modules: str,
        shared_capacity: bool,
        cost: object,
        demand_scale: float,
        delay_weight: float | None,
        max_delay: float | None = None,
    ) -> Modular:
        assert instance.demand is not None
        modules = choose({"any": "any", "one": "one"}, modules, "choice of modules")
        cost = "kleinrock" if cost is None and max_delay is not None else cost
        name = "linear" if cost is None else cost.lower() if isinstance(cost, str) else None
        if name not in ("linear", "kleinrock"):
            raise InputError(f"with --modules the cost is linear or kleinrock, not {cost!r:.60}")
        weight = float(max_delay is None) if name == "kleinrock" else None
        also = ["fixed_delay"] if name == "kleinrock" else []
        also += sorted(restriction.limited_columns(instance.demand))
        network = _completed(instance.network, also)
        demand = instance.demand.scaled(checked_scale(demand_scale))
        problem = cls(network, demand, modules, bool(shared_capacity), weight)
        return problem._checked(delay_weight)._limited(max_delay)

    def _limited(self, max_delay: object) -> Self:
        if max_delay is None and self.max_delay is None:
            return self
        most = checked_delay(
            self.max_delay if max_delay is None else max_delay, self.delay_weight is not None
        )
        demand, fixed = self.demand, self.network.columns["fixed_delay"]
        least = verification.pair_distances(self.network, demand, fixed) @ demand.amount
        if len(demand) and least >= most * demand.amount.sum():
            raise InputError(
                f"{self.network.source.name}: the fixed delays alone have a mean of at least "
                f"{least / demand.amount.sum():.6g}, so no design meets --max-delay {most:g}"
            )
        return replace(self, max_delay=most)

    def _checked(self, delay_weight: object) -> Self:
        network, opposite = self.network, self.catalogue.circuits.opposite
        network.require(*network.columns)
        if self.shared_capacity and (opposite == np.arange(network.link_count)).all():
            raise InputError(
                f"{network.source.name}: no link has one in the other direction to share its "
                "capacity with; see --two-way"
            )
        for name in filter(_is_of_circuits, network.columns):
            column = network.columns[name]
            if (link := first_true(column != column[opposite])) is not None:
                raise InputError(
                    f"{network.source.locate(link)}: {network.describe(link)} shares its capacity "
                    f"with {network.describe(opposite[link])}, so their {name} must be the same"
                )
        equipped = network.without((self.capacity == 0) & ~self.catalogue.size.any(axis=0))
        problem = replace(self, demand=reachable_demand(equipped, self.demand))
        check_connected(equipped, problem.demand)
        if delay_weight is None:
            return problem
        if self.delay_weight is None or not checked_weight("delay_weight", delay_weight):
            raise InputError("the delay weight must be positive, and needs the cost kleinrock")
        return replace(problem, delay_weight=checked_weight("delay_weight", delay_weight))

    @cached_property
    def catalogue(self) -> Catalogue:
        network, columns = self.network, self.network.columns
        opposite = opposite_links(network) if self.shared_capacity else network.way_back()
        size, price = (np.array(stacked(columns, name)) for name in ("capacity", "cost"))
        return Catalogue(
            Circuits(opposite, columns["capacity"]),
            self.shared_capacity,
            self.modules == "one",
            size if network.closed_links is None else size * ~network.closed_links,
            price,
            columns["setup_cost"],
            columns["capacity_cost"],
        )

    @property
    def od_pairs(self) -> Demand:
        return self.demand

    @property
    def columns_read(self) -> set[str]:
        return {*self.network.columns, "fixed_cost"}  # The readers' name for the set-up cost.

    @property
    def shares_capacity(self) -> bool:
        return self.shared_capacity

    @property
    def _routing_costs(self) -> LinkCosts:
        return LinkCosts.bind(self.network, Linear(capacity=np.inf), "system", {})

    def on_paths(self, paths: PathChoice) -> Self:
        """The K shortest paths are by routing cost or, without any, by their number of links."""
        costs = self._routing_costs
        if not self.network.columns["cost"].any():
            costs = LinkCosts.bind(self.network, Linear(1.0, np.inf), "system", {})
        return replace(self, demand=restriction.restricted(self.network, self.demand, costs, paths))

    def on_single_paths(self) -> Self:
        return replace(self, demand=replace(self.demand, single_path=True))

    def flow_program(self) -> FlowProgram:
        return self.program_with(_FEW_LEVELS)

    def program_with(self, most_levels: int) -> FlowProgram:
        """That of a model in which a circuit with more capacities than this has digits."""
        program = flow_program(self._finished(self.model(Form(), most_levels)))
        return replace(program, is_unedited=True)

    def model(self, form: Form, most_levels: int | None = None) -> pyo.ConcreteModel:
        from manyflow.models.modular_limits import MOST_LEVELS
        from manyflow.models.modular_model import modular_model

        problem = self if form.paths is None or form.form != "path" else self.on_paths(form.paths)
        commodities = form.cut(self.network, problem.demand)
        return modular_model(
            problem,
            problem.catalogue,
            commodities,
            self.delay_weight,
            self.max_delay,
            most_levels or MOST_LEVELS,
        )

    def present(self, model: pyo.ConcreteModel) -> Self:
        from manyflow.models.link_terms import present_value, present_values
        from manyflow.models.modular_model import present_columns

        amount = present_values(model, "parameters.demand", self.demand.amount)
        columns = present_columns(model, self.network.columns, self.catalogue)
        network, demand = (
            replace(self.network, columns=columns),
            replace(self.demand, amount=amount),
        )
        weight, most = (
            None if getattr(self, name) is None else present_value(model, f"parameters.{name}")
            for name in ("delay_weight", "max_delay")
        )
        return replace(self, network=network, demand=demand, delay_weight=weight, max_delay=most)

    def describe(self, solution: Solution, model: pyo.ConcreteModel | None) -> Solution:
        from manyflow.models.modular_model import module_counts

        assert model is not None and solution.flow is not None
        modules = module_counts(model, self.catalogue)
        added = self.catalogue.added(modules)
        waits = self._waits(solution.flow, self.capacity + added)
        unit_costs = self._unit_costs(waits)
        return replace(solution, modules=modules, added=added, unit_costs=unit_costs, waits=waits)

    def _waits(self, flow: Floats, capacity: Floats) -> Floats | None:
        """The delay of a packet on each link. A link without capacity has no queue."""
        if self.delay_weight is None:
            return None
        spare = capacity - self.catalogue.load(flow)
        wait = np.divide(1, spare, out=np.zeros(len(flow)), where=spare > 0)
        return self.network.columns["fixed_delay"] + wait

    def _unit_costs(self, waits: Floats | None) -> Floats:
        cost = self.network.columns["cost"]
        return cost if waits is None else cost + (self.delay_weight or 0.0) * waits

    def varied(self, change: Change) -> Self:
        """What happens to one direction of a circuit happens to both."""
        circuits, old = self.catalogue.circuits, self.network.columns
        columns = {
            name: circuits.changed_together(old[name], new) if _is_of_circuits(name) else new
            for name, new in change.columns.items()
        }
        for key in change.options.keys() & set(_SCALES):
            factor = checked_weight(key, change.options[key])
            for name in (name for name in old if name.startswith(key.removesuffix("scale"))):
                columns[name] = factor * columns.get(name, old[name])
        change = replace(change, columns=columns)
        demand = restriction.varied(self.demand, self._routing_costs, change)
        varied = replace(
            self, network=change.new_network(), demand=demand.scaled(change.demand_scale)
        )
        varied = varied._checked(change.options.get("delay_weight"))
        return varied._limited(change.options.get("max_delay"))

    def with_amounts(self, amount: Floats) -> Self:
        return replace(self, demand=self.demand.with_amounts(amount))

    def operation(self) -> Operation:
        """How it is routed once the modules are installed, with a commodity for each origin."""
        network, demand, links = self.network, self.demand, np.arange(self.network.link_count)
        origins, commodity = np.unique(demand.origin, return_inverse=True)
        supply = np.zeros((len(origins), network.node_count))
        supply[commodity, demand.destination] = -demand.amount
        supply[np.arange(len(origins)), origins] = -supply.sum(axis=1)
        may_leave = ~network.closed[network.tail] | (network.tail == origins[:, None])
        is_usable = may_leave & (network.head != origins[:, None]) & np.isin(links, network.usable)
        own = is_usable * network.columns["cost"], np.where(is_usable, np.inf, np.nan)
        partner = self.catalogue.circuits.opposite if self.shared_capacity else links
        return Operation.of(network, supply, own, (self.capacity, np.ones(len(links)), partner))

    @property
    def demand_in_model(self) -> Demand:
        return self.demand

    def closed_with(self, links: Bools) -> Bools:
        return links | links[self.catalogue.circuits.opposite]

    def identity(self) -> object:
        return super().identity(), self.catalogue.circuits.opposite

    def verify(self, solution: Solution, tolerance: float) -> Findings:
        network, catalogue, flow = self.network, self.catalogue, solution.flow
        assert flow is not None
        added, building_cost, of_modules = self.verify_building(solution, tolerance)
        paths = verification.paths_in(solution)
        capacity, load = self.capacity + added, catalogue.load(flow)
        faults = [
            *of_modules,
            *verification.link_faults(
                network, load, capacity, None, tolerance, self.demand.smallest
            ),
            *verification.faults_apart_from_circles(network, self.demand, flow, paths, tolerance),
        ]
        full = first_true((load >= capacity) & (capacity > 0))
        if self.delay_weight is not None and full is not None:
            faults.append(f"{network.describe(full)} is full, so its delay is infinite")
        waits, total = self._waits(flow, capacity), float(self.demand.amount.sum())
        faults += verification.delay_faults(flow, waits, total, self.max_delay, tolerance)
        objective = building_cost + float(self._unit_costs(waits) @ flow)
        return Findings("link totals" if paths is None else "paths", faults, objective)

    def verify_building(self, solution: Solution, tolerance: float) -> Building:
        catalogue = self.catalogue
        if solution.modules is None:
            raise InputError("the result does not list its modules; store it with --out or --save")
        if (unlisted := len(catalogue.size) - len(solution.modules)) < 0:
            verification.require_count(solution.modules, len(catalogue.size), "kinds of module")
        modules = np.pad(solution.modules, ((0, unlisted), (0, 0)))
        faults = list(self._module_faults(modules))
        return Building(catalogue.added(modules), catalogue.cost(modules), faults)

    def _module_faults(self, modules: Floats) -> Iterator[str]:
        catalogue, describe = self.catalogue, self.network.describe
        if len(faults := np.argwhere(~(modules >= 0) | (modules != np.round(modules)))):
            m, link = faults[0]
            yield f"{describe(link)} has {modules[m, link]:.9g} of module {m}"
        if len(faults := np.argwhere((modules != 0) & (catalogue.size == 0))):
            m, link = faults[0]
            yield f"{describe(link)} does not offer module {m}"
        count = catalogue.circuits.carried(modules.sum(axis=0))
        if (link := first_true((count > 1) & catalogue.exclusive)) is not None:
            yield f"{describe(link)} has {count[link]:g} modules, and may have one"

    def summary(self) -> dict[str, str | int | float]:
        return super().summary() | {
            "pairs": len(self.demand),
            "total_demand": self.demand.total,
            **restriction.summary(self.demand),
            "cost": "modules, linear" + ("" if self.delay_weight is None else " and kleinrock"),
            **({} if self.max_delay is None else {"max_delay": self.max_delay}),
            "modules": self.modules,
            "module_sizes": len(self.catalogue.size),
            "circuits": len(self.catalogue.circuits.leaders),
            "shared_capacity": self.shared_capacity,
        }


def _is_of_circuits(column: str) -> bool:
    return column in _OF_CIRCUITS or column.startswith("module_")


def _completed(network: Network, also: list[str]) -> Network:
    """With only the columns that the design reads. A column or cell that is missing is zero."""
    given, zero = network.columns, np.zeros(network.link_count)
    names = [*_OF_CIRCUITS, "cost", *also]
    columns = {name: np.where(np.isnan(c := given.get(name, zero)), 0, c) for name in names}
    for m, size in enumerate(stacked(given, "capacity")):
        if (price := given.get(f"module_cost_{m}")) is None:
            raise network.lacks(f"module_cost_{m}")
        size = np.where(np.isnan(size), 0, size)
        columns |= {f"module_capacity_{m}": size, f"module_cost_{m}": np.where(size, price, 0)}
    return replace(network, columns=columns)
