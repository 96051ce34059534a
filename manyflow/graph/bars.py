"""Links that some pairs may not use, in the form that the shortest-path oracle takes."""

from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np

from manyflow.arrays import Ints, offsets
from manyflow.instances.network import Demand


class Bars(NamedTuple):
    """Runs of pairs that share an origin and a list of links that they may not use."""

    first_pair: Ints
    first_link: Ints
    links: Ints

    @classmethod
    def of(cls, demand: Demand, commodity: Ints, barred: Mapping[int, Ints]) -> Self:
        """From each pair's commodity, and the links that are barred to some commodities."""
        kind = np.where(np.isin(commodity, list(barred)), commodity, -1)
        first_pair = np.union1d(demand.first_pair, np.flatnonzero(np.diff(kind)) + 1)
        lists = [barred.get(k, ()) for k in kind[first_pair[:-1]].tolist()]
        links = np.concatenate([[], *lists]).astype(np.int64)
        return cls(first_pair, offsets([len(links) for links in lists]), links)
