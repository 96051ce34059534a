"""What a stored result knows of its problem."""

from collections.abc import Hashable, Sequence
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
    classes: Sequence[tuple[Hashable, float]] = ()
    """Each one's name and equivalent, for traffic."""
    own_costs: Floats | None = None
    """Their `class_tolls`."""

    @property
    def class_names(self) -> Sequence[Hashable]:
        return [name for name, _ in self.classes] or super().class_names

    @property
    def class_equivalents(self) -> Sequence[float]:
        return [equivalent for _, equivalent in self.classes]

    @property
    def od_pairs(self) -> Demand | None:
        return self.demand

    @property
    def shares_capacity(self) -> bool:
        return bool(self.description.get("shared_capacity"))

    @property
    def class_tolls(self) -> Floats | None:
        if self.own_costs is not None:
            return self.own_costs
        rules = ("allowed_paths", "_limited_pairs", "single_path")
        is_restricted = any(name.endswith(rules) for name in self.description)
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
