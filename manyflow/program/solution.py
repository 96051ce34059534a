"""What a method finds: a feasible point with its duals, or a proof that there is none."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

from manyflow.arrays import Floats, Ints
from manyflow.graph.path_flows import PathFlows

if TYPE_CHECKING:
    import pyomo.environ as pyo
    from pyomo.core.base.constraint import ConstraintData
    from scipy import sparse

    from manyflow.graph.paths import Paths
    from manyflow.program.scenario_flows import StateFlows


class Excess(NamedTuple):
    """What travellers pay at the link prices, and what they would pay on shortest paths."""

    paid: float
    least: float


@dataclass(frozen=True, eq=False)
class Overload:
    """Proof that the demand does not fit: lengths on some links, as `infeasibility` explains."""

    links: Ints
    capacity: Floats
    length: Floats
    message: str


class Infeasible(Exception):
    """Raised from deep within a method that has found a proof."""

    def __init__(self, proof: Overload | str) -> None:
        self.proof = proof


@dataclass(frozen=True, eq=False)
class Solution:
    """A feasible point, in as much detail as the method has."""

    flow: Floats | None = None
    paths: Paths | None = None
    excess: Excess | None = None
    prices: Floats | None = None
    """Of the links, with the `multipliers` of the side rows included."""
    multipliers: Floats | None = None
    open: Floats | None = None
    added: Floats | None = None
    """Capacity, by link."""
    demand: Floats | None = None
    by_commodity: Floats | None = None
    """Flows, commodities by links."""
    unit_costs: Floats | None = None
    """Of the links, where they depend on more than the total flow."""
    times: Floats | None = None
    """The part of the unit costs that is delay, in routing and traffic."""
    tolls: Floats | None = None
    """Classes by links: the money that a vehicle pays."""
    values: Floats | None = None
    """Of the columns of a compiled model, as `row_duals` are of its rows."""
    row_duals: Floats | None = None
    duals: Mapping[ConstraintData | str, float] = field(default_factory=dict)
    split: Callable[[], PathFlows] | None = None
    """Works out the flow on paths when someone asks for it."""
    retraced: bool = False
    """Whether that takes the whole run again."""
    modules: Floats | None = None
    """How many are installed: modules by links, on the first link of each circuit."""
    turn_flow: sparse.csr_array | None = None
    """Inbound by outbound links, at the nodes that have listed turns."""
    potentials: Floats | None = None
    """The duals of the balances, commodities by nodes. A node that has no balance has NaN."""
    names: Callable[[], Sequence[str]] | None = None
    """Gives those of the `values`, where they are all of a model's variables."""
    lacks_potentials: bool = False
    """Whether the `row_duals` that are NaN are those of balances, and so follow from the others."""
    scenarios: StateFlows | None = None
    tables: Mapping[str, Mapping[str, Sequence[object]]] = field(default_factory=dict)
    """By name and by column: a leader's `decisions`, and the `counts` of an estimate."""
    is_relaxed: bool = False
    """Whether it is only a relaxation's point, whose integer variables may be fractional."""
    waits: Floats | None = None
    """The delay of a packet on each link, in a design with queues."""


class DeferredDuals(Mapping["ConstraintData | str", float]):
    """The model is built only when someone lists the keys, which are its constraints."""

    def __init__(
        self, named: Callable[[], dict[str, float]], model: Callable[[], pyo.ConcreteModel]
    ) -> None:
        self._named, self._make_model = named, model

    @cached_property
    def by_name(self) -> dict[str, float]:
        return self._named()

    @cached_property
    def _model(self) -> pyo.ConcreteModel:
        return self._make_model()

    def __getitem__(self, row: ConstraintData | str) -> float:
        return self.by_name[str(row)]

    def __iter__(self) -> Iterator[ConstraintData]:
        return map(self._model.find_component, self.by_name)

    def __len__(self) -> int:
        return len(self.by_name)


class LazyDuals(Mapping["ConstraintData | str", float]):
    """Duals by constraint that are worked out when they are first looked at."""

    def __init__(self, work_out: Callable[[], Mapping[ConstraintData, float]]) -> None:
        self._work_out = work_out

    @cached_property
    def _known(self) -> Mapping[ConstraintData, float]:
        return self._work_out()

    def __getitem__(self, row: ConstraintData | str) -> float:
        return self._known[row]

    def __iter__(self) -> Iterator[ConstraintData]:
        return iter(self._known)

    def __len__(self) -> int:
        return len(self._known)


def by_name(duals: Mapping[ConstraintData | str, float]) -> dict[str, float]:
    """With no ties to a model."""
    if isinstance(duals, DeferredDuals):
        return duals.by_name
    return {str(row): dual for row, dual in duals.items()}
