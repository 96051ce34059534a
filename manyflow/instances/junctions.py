"""A network with turns as a plain one, in which each allowed turn is a link.

Only the nodes that have a listed turn are opened up. At such a junction, each link gets an end of
its own, and the turns join those. The node itself becomes a closed zone, where trips start and end.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from manyflow.arrays import Bools, Floats, Ints
from manyflow.instances.names import objects
from manyflow.instances.network import Network
from manyflow.instances.turns import Turns, possible_turns


@dataclass(frozen=True, eq=False)
class Junctions:
    """The user's nodes and links keep their positions in `network`. After those links come the
    turns, a connector to each of the `starting` links, and one from each of the `ending` ones."""

    streets: Network
    network: Network
    is_junction: Bools
    turns: Turns
    """The allowed ones, at the junctions."""
    starting: Ints
    ending: Ints

    @classmethod
    def of(cls, streets: Network, zones: Ints | None = None) -> Junctions:
        """Trips may start and end at the `zones`, which by default are the network's own."""
        listed, count = streets.turns, streets.node_count
        assert listed is not None
        is_junction = np.isin(np.arange(count), streets.head[listed.inbound]) & ~streets.closed
        inbound, outbound = possible_turns(streets.tail, streets.head, is_junction)
        penalty = listed.penalty_of(inbound, outbound)
        allowed = penalty < np.inf
        turns = Turns(inbound[allowed], outbound[allowed], penalty[allowed])

        # A link that no turn joins can stay on the node itself.
        entered, left = np.unique(turns.outbound), np.unique(turns.inbound)
        tail, head = streets.tail.copy(), streets.head.copy()
        tail[entered] = count + np.arange(len(entered))
        head[left] = count + len(entered) + np.arange(len(left))
        names = streets.names.tolist()
        names += [f"{names[streets.tail[a]]} (start of link {a})" for a in entered.tolist()]
        names += [f"{names[streets.head[a]]} (end of link {a})" for a in left.tolist()]

        is_zone = np.isin(
            np.arange(count), list(streets.zones.values()) if zones is None else zones
        )
        starting, ending = (
            entered[is_zone[streets.tail[entered]]],
            left[is_zone[streets.head[left]]],
        )
        added = np.zeros(len(turns) + len(starting) + len(ending), bool)
        records = np.r_[: streets.link_count, turns.inbound, starting, ending]
        network = Network(
            names=objects(names),
            tail=np.r_[tail, head[turns.inbound], streets.tail[starting], head[ending]],
            head=np.r_[head, tail[turns.outbound], tail[starting], streets.head[ending]],
            columns={},
            closed=np.r_[streets.closed | is_junction, np.zeros(len(names) - count, bool)],
            source=streets.source.take(records),
            zones=streets.zones,
            closed_links=None
            if streets.closed_links is None
            else np.r_[streets.closed_links, added],
        )
        return cls(streets, network, is_junction, turns, starting, ending)

    @property
    def turn_links(self) -> slice:
        return slice(self.streets.link_count, self.streets.link_count + len(self.turns))

    def padded(self, values: np.ndarray, otherwise: object = 0) -> np.ndarray:
        """Values of the user's links, along the last axis, with this one for the further links."""
        padded = np.full((*values.shape[:-1], self.network.link_count), otherwise, values.dtype)
        padded[..., : self.streets.link_count] = values
        return padded

    def with_penalties(self, cost: Floats) -> Floats:
        """The cost of each link of `network`, from those of the user's links."""
        padded = self.padded(cost.astype(float))
        padded[..., self.turn_links] = self.turns.penalty
        return padded


def without_turns(network: Network) -> Network:
    return replace(network, turns=None)
