"""Flow blocks, and how several of them are laid side by side as one."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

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
    links: Ints
    """That of each of the `flows` in arc form, or -1 where the column is not just a flow."""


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
        return (
            *(part is None for part in parts),
            len(block.open_columns) > 0,
            own.pairs.single_path,
        )

    curves = {
        getattr(group.cost, "curve", group.cost)
        for block in (first, second)
        if (group := block.commodities.unserved) is not None
    }
    # Single paths keep their limits and their own ends, which blocks side by side do not.
    is_alone = any(
        own.pairs.single_path and (own.supply is not None or own.paths is not own.pairs.allowed)
        for own in (first.commodities, second.commodities)
    )
    return statement(first) == statement(second) and len(curves) <= 1 and not is_alone


class SideBySide:
    """Several blocks as one, whose network has a component for each. Methods see only that.

    The commodities of designs are overlaid: the k-th of each block are one commodity, with a source
    in each component. So the tables by commodity and link grow only linearly with the blocks.
    """

    def __init__(self, blocks: Sequence[FlowBlock]) -> None:
        self._blocks, self._parts = blocks, [block.commodities for block in blocks]
        parts = self._parts
        # Where each block's nodes, links and pairs begin.
        self._node = offsets([own.network.node_count for own in parts])
        self._link = offsets([own.network.link_count for own in parts])
        self._pair = offsets([len(own.pairs) for own in parts])
        self._is_overlaid = parts[0].supply is not None and len(blocks[0].open_columns) > 0
        # What each block's commodities and classes become.
        self._commodity: list[Ints]
        self._class: list[Ints]
        if self._is_overlaid:
            most = max(map(len, parts))
            places = [np.arange(len(own)) + most * ~own.recognised for own in parts]
            taken = np.unique(np.concatenate(places))
            self._commodity = self._class = [np.searchsorted(taken, own) for own in places]
        else:
            self._commodity = _ranges([len(own) for own in parts])
            self._class = _ranges([len(own.cost) for own in parts])

    def block(self) -> FlowBlock:
        """The one block that has them all."""
        if len(self._blocks) == 1:
            return self._blocks[0]
        names = ("flow_columns", "link_rows", "open_columns", "unserved_columns")
        places: dict[str, Any] = {
            name: np.concatenate([getattr(b, name) for b in self._blocks]) for name in names
        }
        edited, catalogue = self._edited(), self._catalogue()
        return FlowBlock(self._commodities(), **places, edited=edited, catalogue=catalogue)

    def _edited(self) -> dict[int, EditedCommodity]:
        members, unknown = defaultdict(list), set()
        for i, block in enumerate(self._blocks):
            for k in block.commodities.refused.keys() & range(len(block.commodities)):
                if (own := block.edited.get(k)) is None:
                    unknown.add(self._commodity[i][k])
                    continue
                moved = own._replace(
                    links=self._link[i] + own.links, nodes=self._node[i] + own.nodes
                )
                members[int(self._commodity[i][k])].append(moved)
        return {
            k: EditedCommodity._make(map(np.concatenate, zip(*own, strict=True)))
            for k, own in members.items()
            if k not in unknown
        }

    def part_of(self, solution: Solution, block: int) -> Solution:
        """The paths and commodity flows of one block, from a solution of them all."""
        if len(self._blocks) == 1:
            return solution
        flows = solution.by_commodity
        if flows is not None:
            flows = flows[self._class[block], slice(*self._link[block : block + 2])]
        if self._is_overlaid or solution.split is None:
            return Solution(by_commodity=flows)
        return Solution(by_commodity=flows, split=partial(self._paths_of, block, solution.split))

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
            single_path=parts[0].pairs.single_path,
        )
        of_pair = np.concatenate(
            [k[own.of_pair] for k, own in zip(self._commodity, parts, strict=True)]
        )
        if self._is_overlaid:
            pairs = pairs.take(np.argsort(of_pair, kind="stable"))
        count = 1 + max(own.max(initial=-1) for own in self._commodity)
        joined = replace(
            Commodities.of(network, pairs, offsets(np.bincount(of_pair, minlength=count))),
            paths=self._allowed([own.paths for own in parts]),
            barred={
                int(self._commodity[i][k]): self._link[i] + links
                for i, own in enumerate(parts)
                for k, links in own.barred.items()
            },
            refused={
                int(self._commodity[i][k]): obstacle
                for i, own in enumerate(parts)
                for k, obstacle in own.refused.items()
                if k < len(own)
            },
        )
        if all(own.are_plain for own in parts):
            return joined
        class_of = np.zeros(count, int)
        for own, commodities, classes in zip(parts, self._commodity, self._class, strict=True):
            class_of[commodities] = classes[own.class_of]
        supplies = [own.supply for own in parts if own.supply is not None]
        return replace(
            joined,
            class_of=class_of,
            cost=_laid_out([own.cost for own in parts], self._class, 0.0),
            bound=_laid_out([own.bound for own in parts], self._class, np.nan),
            supply=_laid_out(supplies, self._commodity, 0.0) if supplies else None,
            unserved=self._unserved(),
        )

    def _network(self) -> Network:
        networks = [own.network for own in self._parts]
        names = [
            f"{block.name}.{node}".lstrip(".")
            for block, network in zip(self._blocks, networks, strict=True)
            for node in network.names.tolist()
        ]
        barred = np.concatenate([np.bincount(n.usable, None, n.link_count) == 0 for n in networks])
        costs = [network.columns.get("cost", np.zeros(network.link_count)) for network in networks]
        joined = Network(
            objects(names),
            _shifted([network.tail for network in networks], self._node),
            _shifted([network.head for network in networks], self._node),
            {"cost": np.concatenate(costs)},
            np.concatenate([network.closed for network in networks]),
            Source(" and ".join(dict.fromkeys(network.source.name for network in networks))),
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


def _ranges(counts: list[int]) -> list[Ints]:
    return np.split(np.arange(sum(counts)), np.cumsum(counts)[:-1])


def _laid_out(tables: list[Floats], rows: list[Ints], elsewhere: float) -> Floats:
    """The tables from left to right, each in its own rows."""
    first = offsets([table.shape[1] for table in tables])
    whole = np.full((1 + max(own.max(initial=-1) for own in rows), first[-1]), elsewhere)
    for table, own, begin in zip(tables, rows, first, strict=False):
        whole[own, begin : begin + table.shape[1]] = table
    return whole


def _shifted(positions: list[Ints], first: Ints) -> Ints:
    """Positions within each block as positions within them all."""
    parts = [own + start for own, start in zip(positions, first, strict=False)]
    return np.concatenate(parts).astype(np.int32)
