"""What `vary` asks of a problem."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

from manyflow.arrays import Bools, Floats
from manyflow.digest import digest
from manyflow.errors import InputError
from manyflow.instances.network import Demand, Network


@dataclass(frozen=True, eq=False)
class Change:
    network: Network
    """As it was."""
    columns: Mapping[str, Floats]
    """The link columns that differ, with their new values."""
    closed: Bools
    """The links to close."""
    demand_scale: float
    demand: Demand | None
    """A new table, for a kind that has `demand` among its keywords."""
    options: Mapping[str, object]
    """The kind's other keywords, as they were given."""

    def new_network(self) -> Network:
        """With the new columns, and the closed links marked."""
        network = replace(self.network, columns={**self.network.columns, **self.columns})
        if not self.closed.any():
            return network
        closed = self.closed if network.closed_links is None else self.closed | network.closed_links
        return replace(network, closed_links=closed)

    def require_effect(self, read: Callable[[Network], object]) -> None:
        """Refuse a column that makes no difference to what a problem reads from its network."""
        network = self.network
        for name, column in self.columns.items():
            alone = replace(network, columns={**network.columns, name: column})
            if name != "lower_bound" and digest(read(alone)) == digest(read(network)):
                raise InputError(
                    f"varying {name!r} would change nothing: the cost does not read it"
                )
