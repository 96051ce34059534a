"""Between flow on paths and the values of a commodity's variables."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from manyflow.arrays import Floats
from manyflow.graph.path_flows import PathFlows, decompose
from manyflow.program.commodities import Commodities

Values = Mapping[int, Mapping[int, float]]
"""By commodity k and index i, the values of `commodity[k].flow[i]` that are not zero."""


@dataclass(frozen=True, eq=False)
class Routes:
    """The flows of the recognised commodities: on paths, or by class where each is a class."""

    commodities: Commodities
    split: Callable[[], PathFlows] | None
    by_class: Floats | None

    def __deepcopy__(self, memo: object) -> Routes:
        return self  # It never changes, so a clone of the model shares it.

    @cached_property
    def _paths(self) -> PathFlows:
        return self.split() if self.split else PathFlows.of(self.commodities.network, [])

    def flows(self, commodity: int) -> dict[int, float] | None:
        """The values of `commodity[k].flow` that are not zero, or None if it has no routes."""
        commodities = self.commodities
        if commodity in commodities.refused:
            return None
        if commodities.supply is not None and self.by_class is not None:
            return dict(enumerate(self.by_class[commodity].tolist()))
        paths, pairs = self._paths, commodities.pairs_of(commodity)
        flows: dict[int, float] = defaultdict(float)
        for path in range(*np.searchsorted(paths.commodity, [pairs.start, pairs.stop])):
            indices = paths.links[paths.first_link[path] : paths.first_link[path + 1]].tolist()
            if commodities.paths is not None:
                indices = [commodities.paths.of_pair(commodity).index(tuple(indices))]
            for index in indices:
                flows[index] += float(paths.flow[path])
        return flows


def by_class(commodities: Commodities, values: Values) -> Floats:
    """Classes by links."""
    flows = np.zeros(commodities.cost.shape)
    for commodity, own in values.items():
        links, indices = commodities.uses(commodity)
        amounts = [own.get(index, 0.0) for index in indices.tolist()]
        np.add.at(flows[commodities.class_of[commodity]], links, amounts)
    return flows


def decomposed(
    commodities: Commodities, served: Floats, values: Values, split: Callable[[], PathFlows] | None
) -> PathFlows:
    """The paths that `split` gives, with those of the commodities that have `values`."""
    network, pairs, found = commodities.network, commodities.pairs, []
    if split is not None:
        known = split()
        spans = pairwise(known.first_link)
        for pair, (first, last), flow in zip(known.commodity, spans, known.flow, strict=True):
            found.append((pair, known.links[first:last].tolist(), flow))
    for k, flows in values.items():
        if commodities.paths is not None:
            paths = commodities.paths.of_pair(k)
            found += [(k, list(paths[i]), flow) for i, flow in flows.items()]
            continue
        own = commodities.pairs_of(k)
        pair_to = dict(zip(pairs.destination[own].tolist(), own, strict=True))
        supply = {node: -served[pair] for node, pair in pair_to.items()}
        for links, flow in decompose(network, flows, supply | {pairs.origin[own.start]: np.inf}):
            found.append((pair_to[network.head[links[-1]]], links, flow))
    return PathFlows.of(network, found)
