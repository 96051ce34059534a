"""One design for many scenarios: build first, and then route whatever comes."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from manyflow.arrays import Bools, Floats, Ints
from manyflow.errors import InputError
from manyflow.instances.network import Demand
from manyflow.instances.reach import check_connected
from manyflow.models import verification
from manyflow.models.base import BaseProblem
from manyflow.models.change import Change
from manyflow.models.design import Design
from manyflow.models.forms import Form
from manyflow.models.modular import Modular
from manyflow.models.problem import checked_weight
from manyflow.models.verification import Findings
from manyflow.program.catalogue import Catalogue
from manyflow.program.operation import Operation
from manyflow.program.scenario_flows import INTACT, StateFlows
from manyflow.program.solution import Solution

if TYPE_CHECKING:
    import pyomo.environ as pyo

_OF_SCENARIOS = ("cost", "capacity")
"""The link columns that a scenario may change. The others are about building."""


class Scenario(NamedTuple):
    name: Hashable
    probability: float
    problem: Design | Modular
    closed: Bools
    """Further links that carry no flow. They may cut off demand that need not be served."""


class State(NamedTuple):
    """A scenario with one link that has failed, or `INTACT`."""

    scenario: int
    failed: int


@dataclass(frozen=True, eq=False, repr=False)
class ScenarioDesign(BaseProblem):
    """Minimise the cost of building plus the expected cost of routing. Made by `manyflow.read`."""

    base: Design | Modular
    scenarios: Sequence[Scenario]
    survives_failures: bool = False
    unserved_cost: float | None = None

    default_gap = 1e-4
    noun = "a design for scenarios"
    keywords = ("unserved_cost",)

    def checked(self) -> ScenarioDesign:
        """Raises `InputError` for a scenario that changes what is built, or that is cut in two."""
        if self.unserved_cost is not None:
            checked_weight("the unserved cost", self.unserved_cost)
        known, connected = self.network.columns, set[bytes]()
        for number, scenario in enumerate(self.scenarios):
            for name, column in scenario.problem.network.columns.items():
                if name not in _OF_SCENARIOS and not np.array_equal(column, known[name], True):
                    raise InputError(
                        f"scenario {scenario.name!r}: {name} is settled before the scenario is "
                        "known; a scenario may change demand, cost and capacity, and close links"
                    )
            if self.survives_failures:
                self._check_failures(number, connected)
        return self

    def _check_failures(self, number: int, connected: set[bytes]) -> None:
        """`connected` has the networks and pairs that have passed already."""
        operation, name = self._intact[number], self.scenarios[number].name
        pairs, is_idle = operation.commodities.demand, ~operation.commodities.listed.any(axis=0)
        if (key := np.r_[pairs.origin, pairs.destination, is_idle].tobytes()) in connected:
            return
        connected.add(key)
        pairs = Demand.collect(pairs.origin, pairs.destination, pairs.amount)
        for link in self.failing_links.tolist():
            try:
                check_connected(self.network.without(is_idle | self._failing_with(link)), pairs)
            except InputError as error:
                where = f" in scenario {name!r}" if len(self.scenarios) > 1 else ""
                raise InputError(
                    f"no design survives the failure of {self.network.describe(link)}{where}: "
                    f"{str(error).partition(';')[0]}"
                ) from None

    @cached_property
    def failing_links(self) -> Ints:
        """One for each failure. The two directions of a circuit fail together."""
        links = self.network.usable if self.survives_failures else np.zeros(0, int)
        catalogue = self.catalogue
        return links if catalogue is None else np.intersect1d(links, catalogue.circuits.leaders)

    def _failing_with(self, link: int) -> Bools:
        return self.base.closed_with(np.arange(self.network.link_count) == link)

    @cached_property
    def states(self) -> list[State]:
        """The scenarios in order, and then each with each failure."""
        numbers = range(len(self.scenarios))
        failures = (State(s, link) for s in numbers for link in self.failing_links.tolist())
        return [*(State(s, INTACT) for s in numbers), *failures]

    @cached_property
    def _intact(self) -> list[Operation]:
        return [own.problem.operation().without(own.closed) for own in self.scenarios]

    def operation(self, state: State) -> Operation:
        """Demand may go unserved only where that has a price: where the state has a weight."""
        operation = self._intact[state.scenario]
        if state.failed != INTACT:
            return operation.without(self._failing_with(state.failed))
        if self.unserved_cost is None or not self.scenarios[state.scenario].probability:
            return operation
        return operation.with_bypasses(self.unserved_cost)

    @property
    def probabilities(self) -> Floats:
        return np.array([scenario.probability for scenario in self.scenarios])

    def for_mean_demand(self) -> ScenarioDesign:
        """With one scenario, which has the expected demand."""
        every = [scenario.problem.demand_in_model for scenario in self.scenarios]
        weights = self.probabilities
        if isinstance(base := self.base, Design):
            mean: Design | Modular = base.with_amounts(weights @ [own.amount for own in every])
        else:
            parts = [
                (d.origin, d.destination, p * d.amount) for p, d in zip(weights, every, strict=True)
            ]
            mean = replace(
                base, demand=Demand.collect(*map(np.concatenate, zip(*parts, strict=True)))
            )
        nothing = np.zeros(self.network.link_count, bool)
        return replace(self, scenarios=[Scenario("mean", 1.0, mean, nothing)])

    def model(self, form: Form) -> pyo.ConcreteModel:
        from manyflow.models.scenario_model import scenario_model
        from manyflow.program.states import TwoStageDeclaration

        most = max(own.problem.demand_in_model.amount.sum() for own in self.scenarios)
        strong = form.among("arc", "strong", "weak") != "weak"
        return scenario_model(
            TwoStageDeclaration(self), self, self.probabilities, float(most), strong
        )

    def present(self, model: pyo.ConcreteModel) -> ScenarioDesign:
        from manyflow.models.link_terms import present_values

        values = present_values(model, "parameters.probability", self.probabilities)
        if (values == self.probabilities).all():
            return self
        scenarios = zip(self.scenarios, values.tolist(), strict=True)
        return replace(self, scenarios=[own._replace(probability=p) for own, p in scenarios])

    def describe(self, solution: Solution, model: pyo.ConcreteModel | None) -> Solution:
        """The flows on the links are the expected ones."""
        from manyflow.models.scenario_model import built_in, routed_in

        assert model is not None
        built, (operations, flows) = built_in(model, self.catalogue), routed_in(model)
        found = self._described(built, operations, flows)
        count, links = len(self.scenarios), self.network.link_count
        loads = self.probabilities[:, None] * found.loads()
        unit_costs = np.array([own.unit_cost[:links] for own in operations[:count]])
        flow, paid = loads.sum(axis=0), (loads * unit_costs).sum(axis=0)
        unit = np.divide(paid, flow, out=self.probabilities @ unit_costs, where=flow > 0)
        return replace(
            built,
            flow=flow,
            unit_costs=unit,
            scenarios=found,
            values=solution.values,
            is_relaxed=solution.is_relaxed,
        )

    def _described(
        self, built: Solution, operations: Sequence[Operation], flows: Sequence[Floats]
    ) -> StateFlows:
        bought = built.open if built.added is None else built.added
        assert bought is not None
        own = zip(operations[: len(self.scenarios)], flows, strict=False)
        figures = np.array([operation.figures(x, bought) for operation, x in own])
        names, links = [scenario.name for scenario in self.scenarios], self.network.link_count
        real = [x[:, :links] for x in flows]
        return StateFlows.of(names, np.c_[self.probabilities, figures], self.states, real)

    def verify(self, solution: Solution, tolerance: float) -> Findings:
        found = solution.scenarios
        if found is None:
            raise InputError("the result has no flows by scenario; store it with --out or --save")
        bought, cost, faults = self.base.verify_building(solution, tolerance)
        for state in self.states:
            scenario, operation = self.scenarios[state.scenario], self.operation(state)
            where = f"scenario {scenario.name!r}"
            if state.failed != INTACT:
                where += f" without {self.network.describe(state.failed)}"
            flows = found.in_state(*state)
            if flows is None or len(flows) != len(operation.commodities):
                faults.append(f"{where} is missing, or has other commodities")
                continue
            flows = operation.with_unserved(flows)
            own = _routing_faults(operation, flows, bought, tolerance)
            faults += [f"{where}: {fault}" for fault in islice(own, 3 * (len(faults) < 10))]
            if state.failed == INTACT:
                cost += scenario.probability * operation.figures(flows, bought)[0]
        return Findings("commodities", faults, cost)

    def varied(self, change: Change) -> ScenarioDesign:
        """The change is made to every scenario."""
        options = dict(change.options)
        unserved_cost = options.pop("unserved_cost", self.unserved_cost)
        for name in change.columns:
            if any(
                (s.problem.network.columns[name] != self.link_columns[name]).any()
                for s in self.scenarios
            ):
                raise InputError(f"cannot vary {name!r}: the scenarios have their own")

        def changed(problem: Design | Modular) -> Design | Modular:
            return problem.varied(replace(change, network=problem.network, options=options))

        base = changed(self.base)
        scenarios = [own._replace(problem=changed(own.problem)) for own in self.scenarios]
        cost = None if unserved_cost is None else checked_weight("unserved_cost", unserved_cost)
        return ScenarioDesign(base.network, base, scenarios, self.survives_failures, cost).checked()

    def closed_with(self, links: Bools) -> Bools:
        return self.base.closed_with(links)

    def close_in(self, model: pyo.ConcreteModel, closed: Bools) -> None:
        for block in [*model.scenario.values(), *model.failure.values()]:
            for link in np.flatnonzero(closed).tolist():
                block.flow[link].setub(0)

    @property
    def catalogue(self) -> Catalogue | None:
        return self.base.catalogue

    @property
    def shares_capacity(self) -> bool:
        return self.base.shares_capacity

    @property
    def link_columns(self) -> Mapping[str, Floats]:
        return self.base.link_columns

    @property
    def columns_read(self) -> set[str]:
        return self.base.columns_read

    def identity(self) -> object:
        scenarios = [(s.probability, s.problem.identity(), s.closed) for s in self.scenarios]
        return self.base.identity(), scenarios, self.survives_failures, self.unserved_cost

    def summary(self) -> dict[str, str | int | float]:
        summary = self.base.summary() | {"scenarios": len(self.scenarios)}
        if self.survives_failures:
            summary["failure_states"] = len(self.states) - len(self.scenarios)
        if self.unserved_cost is not None:
            summary["unserved_cost"] = self.unserved_cost
        return summary


def _routing_faults(
    operation: Operation, flows: Floats, bought: Floats, tolerance: float
) -> Iterator[str]:
    commodities = operation.commodities
    network, smallest = commodities.network, commodities.pairs.smallest
    load, capacity = operation.carried(flows.sum(axis=0)), operation.capacity(bought)
    yield from verification.link_faults(network, load, capacity, None, tolerance, smallest)
    for k, (flow, bound) in enumerate(zip(flows, np.nan_to_num(commodities.bound), strict=True)):
        supply = operation.supply[k]
        for fault in verification.link_faults(network, flow, bound, supply, tolerance, smallest):
            yield f"commodity {k}: {fault}"
