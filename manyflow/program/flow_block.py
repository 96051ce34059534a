"""Flow blocks, and how several of them are laid side by side as one."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from manyflow.arrays import Floats, Ints, offsets
from manyflow.costs.link_costs import CostGroup
from manyflow.graph.path_flows import PathFlows
from manyflow.instances.allowed import AllowedPaths
from manyflow.instances.names import objects
from manyflow.instances.network import Demand, Network, Source
from manyflow.program.catalogue import Catalogue
from manyflow.program.commodities import Commodities
from manyflow.program.goals import Circuits
from manyflow.program.solution import Solution


def _nowhere() -> Ints:
    return np.zeros(0, int)


class EditedCommodity(NamedTuple):
    """Where a commodity in arc form is in the outer program."""

    links: Ints
    columns: Ints
    """Of its flow on those links, or -1 where that is fixed at zero."""
    nodes: Ints
    rows: Ints
    """Of its balances at those nodes."""


class Written(NamedTuple):
    """Where a block that was found is in the program as the user wrote it."""

    flows: Ints
    balances: Ints
    limits: Ints
    """The row that became each link's upper bound, or -1."""


@dataclass(frozen=True, eq=False)
class FlowBlock:
    """One network, its commodities, and the linear map from their flows to the outer program.

    The load of the recognised commodities on link a is the slack of the row `link_rows[a]`. A
    column is -1 if its variable is fixed or unused, and a row if it is missing or not active. An
    outer program in closed form has neither.
    """

    commodities: Commodities
    flow_columns: Ints = field(default_factory=_nowhere)
    """Of each `flow[a]`."""
    link_rows: Ints = field(default_factory=_nowhere)
    open_columns: Ints = field(default_factory=_nowhere)
    """Of each `open[a]`, if links must be opened to carry flow."""
    unserved_columns: Ints = field(default_factory=_nowhere)
    """Of the pairs whose demand may go unserved."""
    edited: Mapping[int, EditedCommodity] = field(default_factory=dict)
    """The commodities that were not recognised, and so are in the outer program."""
    catalogue: Catalogue | None = None
    """The modules of capacity that its links offer, if any."""
    name: str = ""
    """That of its Pyomo block, or empty for the model itself."""
    written: Written | None = None


def can_join(first: FlowBlock, second: FlowBlock) -> bool:
    """Whether the commodities of two blocks are stated alike, so that one method can take both."""

    def statement(block: FlowBlock) -> tuple[bool, ...]:
        own = block.commodities
        parts = own.supply, own.paths, own.pairs.allowed
        return (*(part is None for part in parts), len(block.open_columns) > 0)

    curves = {
        getattr(group.cost, "curve", group.cost)
        for block in (first, second)
        if (group := block.commodities.unserved) is not None
    }
    return statement(first) == statement(second) and len(curves) <= 1


class SideBySide:
    """Several blocks as one, whose network has a component for each. Methods see only that."""

    def __init__(self, blocks: Sequence[FlowBlock]) -> None:
        self._blocks, self._parts = blocks, [block.commodities for block in blocks]
        parts = self._parts
        # Where each block's nodes, links, pairs, commodities and classes begin.
        self._node = offsets([own.network.node_count for own in parts])
        self._link = offsets([own.network.link_count for own in parts])
        self._pair = offsets([len(own.pairs) for own in parts])
        self._commodity = offsets([len(own) for own in parts])
        self._class = offsets([len(own.cost) for own in parts])

    def block(self) -> FlowBlock:
        """The one block that has them all."""
        if len(self._blocks) == 1:
            return self._blocks[0]
        names = ("flow_columns", "link_rows", "open_columns", "unserved_columns")
        places: dict[str, Any] = {
            name: np.concatenate([getattr(b, name) for b in self._blocks]) for name in names
        }
        edited = {
            int(self._commodity[i] + k): own._replace(
                links=self._link[i] + own.links, nodes=self._node[i] + own.nodes
            )
            for i, block in enumerate(self._blocks)
            for k, own in block.edited.items()
        }
        return FlowBlock(self._commodities(), **places, edited=edited, catalogue=self._catalogue())

    def part_of(self, solution: Solution, block: int) -> Solution:
        """The paths and commodity flows of one block, from a solution of them all."""
        if len(self._blocks) == 1:
            return solution
        flows = solution.by_commodity
        if flows is not None:
            flows = flows[slice(*self._class[block:][:2]), slice(*self._link[block:][:2])]
        split = solution.split and partial(self._paths_of, block, solution.split)
        return Solution(by_commodity=flows, split=split)

    def _paths_of(self, block: int, split: Callable[[], PathFlows]) -> PathFlows:
        paths = split()
        paths = paths.take(np.arange(*np.searchsorted(paths.commodity, self._pair[block:][:2])))
        return paths._replace(
            commodity=paths.commodity - self._pair[block],
            origin=paths.origin - self._node[block],
            destination=paths.destination - self._node[block],
            links=paths.links - self._link[block],
        )

    def _commodities(self) -> Commodities:
        parts, network = self._parts, self._network()
        pairs = Demand(
            _shifted([own.pairs.origin for own in parts], self._node),
            _shifted([own.pairs.destination for own in parts], self._node),
            np.concatenate([own.pairs.amount for own in parts]),
            allowed=self._allowed([own.pairs.allowed for own in parts]),
        )
        first_pair = offsets(np.concatenate([np.diff(own.first_pair) for own in parts]))
        joined = replace(
            Commodities.of(network, pairs, first_pair),
            paths=self._allowed([own.paths for own in parts]),
            barred={
                int(self._commodity[i] + k): self._link[i] + links
                for i, own in enumerate(parts)
                for k, links in own.barred.items()
            },
            refused={
                int(self._commodity[i] + k): obstacle
                for i, own in enumerate(parts)
                for k, obstacle in own.refused.items()
            },
        )
        if all(own.are_plain for own in parts):
            return joined
        is_own = block_diag(*(np.ones(own.cost.shape, bool) for own in parts))
        supplies = [own.supply for own in parts if own.supply is not None]
        return replace(
            joined,
            class_of=_shifted([own.class_of for own in parts], self._class),
            cost=block_diag(*(own.cost for own in parts)),
            bound=np.where(is_own, block_diag(*(own.bound for own in parts)), np.nan),
            supply=block_diag(*supplies) if supplies else None,
            unserved=self._unserved(),
        )

    def _network(self) -> Network:
        networks = [own.network for own in self._parts]
        names = [
            f"{block.name}.{node}".lstrip(".")
            for block, network in zip(self._blocks, networks, strict=True)
            for node in network.names.tolist()
        ]
        barred = np.concatenate([~np.isin(range(n.link_count), n.usable) for n in networks])
        joined = Network(
            objects(names),
            _shifted([network.tail for network in networks], self._node),
            _shifted([network.head for network in networks], self._node),
            {},
            np.concatenate([network.closed for network in networks]),
            Source(" and ".join(network.source.name for network in networks)),
        )
        return joined.without(barred) if barred.any() else joined

    def _allowed(self, parts: list[AllowedPaths | None]) -> AllowedPaths | None:
        given = [
            replace(own, links=own.links + first)
            for own, first in zip(parts, self._link, strict=False)
            if own is not None
        ]
        return AllowedPaths.join(given) if given else None

    def _unserved(self) -> CostGroup | None:
        groups = [
            replace(own.unserved, links=first + own.unserved.links)
            for own, first in zip(self._parts, self._pair, strict=False)
            if own.unserved is not None
        ]
        if not groups:
            return None
        parameters = {
            name: np.concatenate([group.parameters[name] for group in groups])
            for name in groups[0].parameters
        }
        pairs = np.concatenate([group.links for group in groups])
        return replace(groups[0], links=pairs, parameters=parameters)

    def _catalogue(self) -> Catalogue | None:
        parts = [block.catalogue for block in self._blocks if block.catalogue is not None]
        if len(parts) < len(self._blocks) or len({(c.shared, c.exclusive) for c in parts}) > 1:
            return None
        kinds = max(len(own.size) for own in parts)

        def by_module(tables: list[Floats]) -> Floats:
            return np.hstack([np.pad(table, ((0, kinds - len(table)), (0, 0))) for table in tables])

        circuits = Circuits(
            _shifted([own.circuits.opposite for own in parts], self._link),
            np.concatenate([own.circuits.link_capacity for own in parts]),
        )
        return replace(
            parts[0],
            circuits=circuits,
            size=by_module([own.size for own in parts]),
            price=by_module([own.price for own in parts]),
            setup_cost=np.concatenate([own.setup_cost for own in parts]),
            sunk_cost=np.concatenate([own.sunk_cost for own in parts]),
        )


def _shifted(positions: list[Ints], first: Ints) -> Ints:
    """Positions within each block as positions within them all."""
    parts = [own + start for own, start in zip(positions, first, strict=False)]
    return np.concatenate(parts).astype(np.int32)
