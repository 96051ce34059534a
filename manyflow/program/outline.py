"""What the way back, results and saved files need of a problem, whatever its kind."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np

from manyflow.arrays import Floats
from manyflow.costs.link_costs import LinkCosts
from manyflow.display import Summarised
from manyflow.instances.junctions import Junctions
from manyflow.instances.network import Demand, Network
from manyflow.program.catalogue import Catalogue
from manyflow.program.solution import Solution

if TYPE_CHECKING:
    import pyomo.environ as pyo


@dataclass(frozen=True, eq=False, repr=False)
class Outline(Summarised):
    network: Network

    @property
    def od_pairs(self) -> Demand | None:
        """The demand, where it is one fixed origin-destination table on given links."""
        return None

    @property
    def capacity(self) -> Floats:
        """Of each link, and infinite where it has none."""
        return self.network.columns.get("capacity", np.full(self.network.link_count, np.inf))

    @property
    def shares_capacity(self) -> bool:
        """Whether a link's capacity is also that of the opposite link."""
        return False

    @property
    def catalogue(self) -> Catalogue | None:
        """The modules that the links offer, in a modular design."""
        return None

    @cached_property
    def junctions(self) -> Junctions | None:
        return None if self.network.turns is None else Junctions.of(self.network)

    @property
    def class_tolls(self) -> Floats | None:
        """Classes by links: what each pays besides the link prices. Infinity bars it.

        None unless every trip takes a path that is shortest by those costs.
        """
        return None

    @property
    def delay_costs(self) -> LinkCosts | None:
        """Those of the links, where travellers weigh their delay against tolls and distance."""
        return None

    @property
    def class_names(self) -> Sequence[Hashable]:
        return ("all",)

    @property
    def class_equivalents(self) -> Sequence[float]:
        return ()

    @property
    def maximises(self) -> bool:
        return False

    def describe(self, solution: Solution, model: pyo.ConcreteModel | None) -> Solution:
        """A solution in this kind's own terms, with the `unit_costs` of its links.

        `model` is the one that was solved, if any. By default a unit costs the column `cost`.
        """
        unknown = np.full(self.network.link_count, np.nan)
        return replace(solution, unit_costs=self.network.columns.get("cost", unknown))

    def present(self, model: pyo.ConcreteModel) -> Self:
        """The problem at the present values of its model's parameters."""
        return self


@dataclass(frozen=True, eq=False)
class ProblemAsProgram:
    """The first reduction: a problem, or a `model` that was formulated from it, as arrays."""

    problem: Outline
    model: pyo.ConcreteModel | None = None

    def invert(self, solution: Solution) -> Solution:
        found = solution.flow if self.model is None else solution.values
        return solution if found is None else self.problem.describe(solution, self.model)
