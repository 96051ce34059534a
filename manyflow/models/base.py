"""What every kind of problem offers. Code outside `models` knows a problem by this alone."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar, Self, TypeAlias

import numpy as np

from manyflow.arrays import Bools, Floats
from manyflow.costs.link_costs import LinkCosts
from manyflow.digest import counted_fields
from manyflow.errors import InputError, UnsupportedError
from manyflow.instances.assembly import dropped_pairs
from manyflow.instances.network import Demand, Network
from manyflow.instances.notes import Reading
from manyflow.models.change import Change
from manyflow.models.forms import Form
from manyflow.models.verification import Findings
from manyflow.program.commodities import Commodities
from manyflow.program.flow_block import FlowBlock
from manyflow.program.outer import Separable
from manyflow.program.outline import Outline, ProblemAsProgram
from manyflow.program.program import FlowProgram
from manyflow.program.solution import Solution
from manyflow.program.turning import TurnsAsLinks

if TYPE_CHECKING:
    import pandas as pd
    import pyomo.environ as pyo

Subject: TypeAlias = "BaseProblem | pyo.ConcreteModel"
Table: TypeAlias = "pd.DataFrame | Mapping[str, object]"
DESIGN_GAP = 1e-4
"""The default where there are integers."""


@dataclass(frozen=True, eq=False, repr=False)
class BaseProblem(ABC, Outline):
    """A kind of problem. It must state its model; each default serves any kind, or refuses."""

    default_gap: ClassVar[float] = 1e-6
    noun: ClassVar[str] = "this kind of problem"
    keywords: ClassVar[tuple[str, ...]] = ()
    """What `vary` takes besides the link columns, `demand_scale` and `close`."""

    @abstractmethod
    def model(self, form: Form) -> pyo.ConcreteModel:
        """Begun by `Declaration.new_model`, and with none of its commodities built yet."""

    def finished_model(self, form: Form) -> pyo.ConcreteModel:
        return self._finished(self.model(form))

    def _finished(self, model: pyo.ConcreteModel) -> pyo.ConcreteModel:
        from manyflow.program.declaration import Declaration

        if (least := self.lower_bounds) is not None:
            for link in np.flatnonzero(least).tolist():
                model.flow[link].setlb(float(least[link]))
        if self.network.node_capacity is not None:
            from manyflow.models.link_terms import add_node_capacities

            add_node_capacities(model, self.network)
        if (declaration := Declaration.of(model)) is not None:
            declaration.finish(model)
        return model

    def flow_program(self) -> FlowProgram:
        """By default that of its model. A kind that arrays can state gives those to `_program`."""
        return self._declared(shortcuts=True)

    def _program(self, commodities: Commodities, separable: Separable) -> FlowProgram:
        reductions = ProblemAsProgram(self), TurnsAsLinks(self.junctions), commodities
        return FlowProgram(self, [FlowBlock(commodities)], reductions, self._declared, separable)

    def _declared(
        self, shortcuts: bool, form: str = "arc", commodities: str | None = None
    ) -> FlowProgram:
        return flow_program(self.finished_model(Form(form, commodities)), shortcuts)

    @property
    def link_columns(self) -> Mapping[str, Floats]:
        """Those that can be varied, with their present values."""
        return self.network.columns

    @property
    def lower_bounds(self) -> Floats | None:
        """On the flows of the links, if there are any. Only the model states them."""
        least = self.network.columns.get("lower_bound")
        return least if least is not None and (least > 0).any() else None

    @property
    def has_side_limits(self) -> bool:
        """Whether it has lower bounds, or capacities of nodes."""
        return self.lower_bounds is not None or self.network.node_capacity is not None

    @property
    def single_path(self) -> bool:
        """Whether each pair takes one path. Only the model states that."""
        return self.od_pairs is not None and self.od_pairs.single_path

    def on_single_paths(self) -> Self:
        """With one path for each pair."""
        raise InputError(f"--single-path is not for {self!r}")

    @property
    def columns_read(self) -> set[str]:
        """Those of the link columns that bear on the optimum."""
        return set(self.network.columns)

    @property
    def reading(self) -> Reading:
        """What was understood of the input: columns, units, the cost and the closed zones."""
        network = self.network
        return Reading.of(
            network.notes,
            link_columns=network.columns,
            read=self.columns_read | {"lower_bound"},
            files=[path.name for path in network.files],
            cost=str(self.summary().get("cost", "linear")),
            closed_zones=network.zone_names[network.closed].tolist(),
        )

    def varied(self, change: Change) -> Self:
        """A copy with every part of the change, and the same link positions."""
        if change.demand_scale != 1 or change.closed.any():
            name = "close" if change.closed.any() else "demand_scale"
            raise InputError(f"cannot vary {name!r} in {self!r}")
        return replace(self, network=change.new_network())

    def with_amounts(self, amount: Floats) -> Self:
        """With another demand for each pair of `demand_in_model`."""
        raise InputError(f"cannot vary the demand of one pair in {self!r}")

    def closed_with(self, links: Bools) -> Bools:
        """The links that close when these do."""
        return links

    def close_in(self, model: pyo.ConcreteModel, closed: Bools) -> None:
        """Do to a model of this problem what `varied` does with closed links."""
        for link in np.flatnonzero(closed).tolist():
            model.flow[link].setub(0)
        if (pairs := self.demand_in_model) is not None:
            for pair in np.flatnonzero(dropped_pairs(self.network.without(closed), pairs)).tolist():
                model.parameters.demand[pair] = 0

    @property
    def demand_in_model(self) -> Demand | None:
        """The pairs of its model's `parameters.demand`."""
        return self.od_pairs

    def verify(self, solution: Solution, tolerance: float) -> Findings:
        """The violations and the objective of a solution with a flow, by arithmetic alone."""
        raise UnsupportedError(f"there is no check for {self!r}")

    def under(self, objective: str) -> Self:
        """The same problem at `user` equilibrium or `system` optimum."""
        raise InputError(f"the price of anarchy is for a routing problem, not {self!r:.80}")

    def identity(self) -> object:
        """For `digest`: all that decides the optimum, whichever path it was read from."""
        return type(self).__name__, list(map(_identity, counted_fields(self)))

    def identity_beside_model(self) -> object:
        """For `digest`, beside its model without the commodities. With None, all of that counts."""
        return None

    def without_listed_paths(self) -> Self:
        """Less any paths that the user has listed, which its model's rows show."""
        return self

    def summary(self) -> dict[str, str | int | float]:
        """Sizes and options, as `manyflow info` shows them."""
        network = self.network
        sizes = {"nodes": network.node_count, "links": network.link_count}
        return {"name": network.source.name, "model": type(self).__name__, **sizes}

    def __repr__(self) -> str:
        name, links = self.network.source.name, self.network.link_count
        return f"<{type(self).__name__} {name}: {links:,} links>"

    def __deepcopy__(self, memo: object) -> Self:
        return self  # It never changes, so a clone of its model shares it.


def delays(costs: LinkCosts, flow: Floats, model: pyo.ConcreteModel | None) -> Floats:
    """For `describe`. Those of a model follow its edits to `link_cost`."""
    if model is None:
        return costs.delay(flow)
    from manyflow.models.link_terms import present_delays

    return present_delays(model, costs, flow)


def as_problem(subject: object, function: str) -> BaseProblem:
    if not isinstance(subject, BaseProblem):
        raise UnsupportedError(f"{function} takes a problem, such as from read, and no model")
    return subject


def check_subject(subject: Subject) -> None:
    if isinstance(subject, BaseProblem):
        return
    if not hasattr(subject, "component_data_objects"):
        raise InputError(f"expected a problem from read, or a Pyomo model, not {subject!r:.80}")
    if not subject.parent_component().is_constructed():
        raise InputError("the model is abstract; solve the result of its create_instance()")


def flow_program(subject: Subject, shortcuts: bool = True, finds: bool = False) -> FlowProgram:
    """Without `shortcuts`, no block of a model is set aside as a commodity. One that `finds` them
    looks for commodities in a model that `formulate` did not write."""
    if isinstance(subject, BaseProblem):
        needs_model = subject.has_side_limits or subject.single_path
        program = subject._declared(True) if needs_model else subject.flow_program()
        return program if shortcuts and finds else program.source or program
    check_subject(subject)
    from manyflow.models.leading import model_program

    return model_program(subject, shortcuts, finds)


def declared_problem(subject: Subject) -> BaseProblem | None:
    """A problem itself, or the one that a model was formulated from, before any edit."""
    if isinstance(subject, BaseProblem):
        return subject
    from manyflow.program.declaration import Declaration

    declaration = Declaration.of(subject)
    return (
        declaration.problem
        if declaration and isinstance(declaration.problem, BaseProblem)
        else None
    )


def default_gap(subject: Subject) -> float:
    """That of a problem or, for a model, the widest of those that it was formulated from."""
    if isinstance(subject, BaseProblem):
        return DESIGN_GAP if subject.single_path else subject.default_gap
    check_subject(subject)
    from manyflow.program.declaration import Declaration

    problems = (declaration.problem for _, declaration in Declaration.within(subject).values())
    gaps = (default_gap(problem) for problem in problems if isinstance(problem, BaseProblem))
    return max(gaps, default=BaseProblem.default_gap)


def name_of(subject: Subject) -> str:
    return subject.network.source.name if isinstance(subject, BaseProblem) else subject.name


def network_identity(network: Network) -> tuple[object, ...]:
    parts = (
        network.names,
        network.tail,
        network.head,
        network.closed,
        network.closed_links,
        network.columns,
    )
    later = network.turns, network.node_capacity
    return (*parts, *(own for own in later if own is not None))


def cost_identity(costs: LinkCosts | None) -> tuple[object, object]:
    if costs is None:
        return None, None
    return [(group.value, group.links, group.parameters) for group in costs.groups], costs.surcharge


def _identity(value: object) -> object:
    if isinstance(value, Network):
        return network_identity(value)
    if isinstance(value, LinkCosts):
        return cost_identity(value)
    return value.identity() if isinstance(value, BaseProblem) else value
