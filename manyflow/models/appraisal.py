"""What a unit pays on each link, taken apart into time and money."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from manyflow.arrays import Floats
from manyflow.costs.link_costs import LinkCosts
from manyflow.instances.network import Network
from manyflow.program.solution import Solution

if TYPE_CHECKING:
    import pyomo.environ as pyo


def appraised(
    solution: Solution, network: Network, costs: LinkCosts, model: pyo.ConcreteModel | None
) -> Solution:
    """With `times` and `tolls`, from its `unit_costs`.

    The toll is the link's column, and whatever a model has added to its surcharge or its leader
    charges. Those are turned into money by the toll weight, if there is one.
    """
    assert solution.unit_costs is not None
    surcharge, charged = costs.surcharge, 0 * costs.surcharge
    if model is not None:
        from manyflow.models.travel_time import charges

        surcharge, charged = charges(model, costs)
    stated = sum(weight * network.columns[name] for name, weight in costs.weights.items() if weight)
    added = (costs.surcharge - stated + charged) / (costs.weights.get("toll") or 1.0)
    tolls: Floats = np.nan_to_num(network.columns.get("toll", 0.0)) + added
    return replace(solution, times=solution.unit_costs - surcharge - charged, tolls=tolls[None])
