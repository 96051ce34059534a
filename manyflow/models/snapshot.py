"""What a stored result knows of its problem."""

from dataclasses import dataclass
from typing import Any

from manyflow.display import Summarised
from manyflow.instances.network import Demand, Network


@dataclass(frozen=True, eq=False)
class Snapshot(Summarised):
    """The network and the demand. The costs are not stored, since they may be code."""

    network: Network
    demand: Demand | None
    description: dict[str, Any]

    def summary(self) -> dict[str, Any]:
        return self.description
