"""What a stored result knows of its problem."""

from dataclasses import dataclass

import numpy as np

from manyflow.arrays import Floats
from manyflow.instances.network import Demand
from manyflow.program.goals import MAXIMISED
from manyflow.program.outline import Outline


@dataclass(frozen=True, eq=False)
class Snapshot(Outline):
    """The network and the demand. The costs are not stored, since they may be code."""

    demand: Demand | None
    description: dict[str, object]

    @property
    def od_pairs(self) -> Demand | None:
        return self.demand

    @property
    def shares_capacity(self) -> bool:
        return bool(self.description.get("shared_capacity"))

    @property
    def class_tolls(self) -> Floats | None:
        is_restricted = self.description.keys() & {"allowed_paths", "hop_limited_pairs"}
        if (
            self.demand is None
            or is_restricted
            or self.description.get("objective") not in ("user", "system")
        ):
            return None
        return np.zeros((1, self.network.link_count))

    @property
    def maximises(self) -> bool:
        return self.description.get("objective") in MAXIMISED

    def summary(self) -> dict[str, object]:
        return self.description
