"""The data of a routing problem: a directed network and the demand between its nodes."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Integral
from pathlib import Path
from typing import NamedTuple

import numpy as np

from manyflow.arrays import (
    Bools,
    Floats,
    Ints,
    Names,
    Shapes,
    find_pairs,
    first_true,
    least_positive,
    pair_keys,
)
from manyflow.digest import LATER
from manyflow.errors import InputError
from manyflow.instances.allowed import AllowedPaths
from manyflow.instances.names import objects, positions
from manyflow.instances.notes import Notes
from manyflow.instances.turns import Turns
from manyflow.instances.units import Unit

Link = int | tuple[Hashable, Hashable]
"""As users name one: by its position, or by its tail and head."""


@dataclass(frozen=True)
class Source:
    """Where some records came from, so that a message can point at one of them."""

    name: str
    lines: Ints | None = None
    unit: str = "line"

    def take(self, records: Ints) -> Source:
        if self.lines is None:
            return Source(self.name, records, "row")
        return replace(self, lines=self.lines[records])

    def locate(self, record: int | np.integer) -> str:
        if self.lines is None:
            return f"{self.name}, row {record}"
        return f"{self.name}, {self.unit} {self.lines[record]}"

    def require(self, holds: Bools, cause: str) -> None:
        """Refuse the first record for which this does not hold."""
        if (record := first_true(~holds)) is not None:
            raise InputError(f"{self.locate(record)}: {cause}")

    def check(self, values: Floats, what: str) -> None:
        """Refuse the first value that is not a finite, non-negative number."""
        if (record := first_true(~(np.isfinite(values) & (values >= 0)))) is not None:
            fault = "negative" if values[record] < 0 else "not a finite number"
            raise InputError(f"{self.locate(record)}: {what} is {fault} ({values[record]:g})")


@dataclass(frozen=True, eq=False)
class Network:
    """Directed links in input order. Nodes are positions in `names`."""

    names: Names
    tail: Ints
    head: Ints
    columns: Mapping[str, Floats]
    """Link attributes by name, such as `capacity`."""
    closed: Bools
    """The zones that may start or end a path but not lie inside one."""
    source: Source
    ids: Names | None = None
    """The user's own names for the links."""
    zones: Mapping[Hashable, int] = field(default_factory=dict)
    """The node of each zone, with or without demand."""
    coordinates: Floats | None = None
    """Nodes by x and y, with NaN where they are unknown."""
    crs: str = ""
    files: Sequence[Path] = ()
    """All that were read for this network and its demand."""
    closed_links: Bools | None = None
    """The links that a scenario has closed, or that cars may not use. They keep their positions."""
    turns: Turns | None = None
    shapes: Shapes | None = None
    notes: Notes = field(default_factory=Notes)
    """What was understood of its files and tables."""
    drops_unreachable: bool = False
    """Whether a pair that has no path is left out, also after a closure. If not, it is an error."""
    node_capacity: Floats | None = field(default=None, metadata={LATER: True})
    """The most that may enter each node, and the most that may leave it."""
    invented: frozenset[str] | None = field(default=None, metadata={LATER: True})
    """The numbers that the reader gave to nodes, among the user's own ids."""

    def find(self, names: Names, where: str) -> Ints:
        """The positions of the nodes that a table names, or -1. An invented number is refused."""
        found = positions(self.names, names, where)
        for name in self.names[np.unique(found[found >= 0])].tolist() if self.invented else ():
            if self.invented and str(name) in self.invented:
                raise InputError(
                    f"{where}: unknown node {name}: {self.source.name} has no point with that id"
                )
        return found

    @property
    def shut(self) -> Bools | None:
        """The released name of `closed_links`."""
        return self.closed_links

    @property
    def node_count(self) -> int:
        return len(self.names)

    @property
    def link_count(self) -> int:
        return len(self.tail)

    def label(self, tail: int, head: int) -> str:
        """An ordered pair of nodes, in the user's names."""
        return f"{self.names[tail]} -> {self.names[head]}"

    @property
    def zone_names(self) -> Names:
        """Each node's name as an origin or destination: that of its zone, if it has one."""
        names = dict(enumerate(self.names.tolist()))
        if all(names[node] == zone for zone, node in self.zones.items()):
            return self.names
        return objects(list((names | {node: zone for zone, node in self.zones.items()}).values()))

    def describe(self, link: int | np.integer) -> str:
        return f"link {link} ({self.label(self.tail[link], self.head[link])})"

    @property
    def usable(self) -> Ints:
        """The links that are not closed."""
        return (
            np.arange(self.link_count)
            if self.closed_links is None
            else np.flatnonzero(~self.closed_links)
        )

    def meant(self, links: Link | Iterable[Link]) -> list[Bools]:
        """For a link, or each of a list: which position it is, or which parallel links."""
        if isinstance(links, Iterable) and not isinstance(links, tuple | str):
            return [self._meant(link) for link in links]
        return [] if isinstance(links, tuple) and not links else [self._meant(links)]

    def any_of(self, links: Link | Iterable[Link]) -> Bools:
        """The links that one of these names means."""
        return np.any([np.zeros(self.link_count, bool), *self.meant(links)], axis=0)

    def _meant(self, link: object) -> Bools:
        mask = np.zeros(self.link_count, bool)
        if isinstance(link, Integral) and 0 <= int(link) < self.link_count:
            mask[int(link)] = True
        elif isinstance(link, tuple) and len(link) == 2:
            tail, head = positions(self.names, objects(link), self.source.name)
            mask = (self.tail == tail) & (self.head == head)
        if not mask.any():
            raise InputError(
                f"no link {link!r}: give a position from 0 to {self.link_count - 1}, or the "
                "tail and head of a link"
            )
        return mask

    def listing(self, links: Ints) -> dict[str, Ints | Names]:
        """The columns that name these links in a table."""
        tail, head = self.names[self.tail[links]], self.names[self.head[links]]
        return {"link": links, "tail": tail, "head": head}

    def take(self, links: Ints) -> Network:
        """These links, with every node. Turns are listed only once the links are final."""
        assert self.turns is None
        return replace(
            self,
            tail=self.tail[links],
            head=self.head[links],
            columns={name: column[links] for name, column in self.columns.items()},
            source=self.source.take(links),
            ids=None if self.ids is None else self.ids[links],
            closed_links=None if self.closed_links is None else self.closed_links[links],
            shapes=None if self.shapes is None else self.shapes[links],
        )

    def way_back(self) -> Ints:
        """For each direction of a two-way record the other one, and for any other link itself."""
        back, lines = np.arange(self.link_count), self.source.lines
        if lines is None and self.ids is None:
            return back
        lines = 0 * back if lines is None else lines
        ids = [None] * len(back) if self.ids is None else map(str, self.ids.tolist())
        records = zip(lines.tolist(), ids, self.tail.tolist(), self.head.tolist(), strict=True)
        waiting: dict[tuple, list[int]] = {}
        for link, (line, name, tail, head) in enumerate(records):
            if others := waiting.get((line, name, head, tail)):
                other = others.pop(0)
                back[link], back[other] = other, link
            else:
                waiting.setdefault((line, name, tail, head), []).append(link)
        return back

    def require(self, *names: str) -> None:
        """Refuse gaps in these columns, all in one message, and then negative values."""
        for name in names:
            if name not in self.columns:
                raise self.lacks(name)
        gaps = {name: np.flatnonzero(~np.isfinite(self.columns[name])) for name in names}
        if gaps := {name: links for name, links in gaps.items() if len(links)}:
            name, (link, *_) = min(gaps.items(), key=lambda gap: gap[1][0])
            counts = ", ".join(f"{name} on {len(links):,}" for name, links in gaps.items())
            raise InputError(
                f"{self.source.locate(link)}: {name} is not a finite number "
                f"({self.columns[name][link]:g}). Of {self.link_count:,} links, there is no usable "
                f"{counts}; supply it with {' '.join(f'--fill {name}=VALUE' for name in gaps)}"
            )
        for name in names:
            self.source.check(self.columns[name], name)

    def lacks(self, name: str) -> InputError:
        return InputError(
            f"{self.source.name}: the model needs a link column {name!r}; the columns are "
            f"{', '.join(self.columns) or 'none'}. Name it with --column {name}=HEADING, or give "
            f"all links one value with --fill {name}=VALUE"
        )

    def without(self, links: Bools) -> Network:
        """This network with some more links closed. All keep their positions."""
        return replace(
            self, closed_links=links if self.closed_links is None else links | self.closed_links
        )

    def opened(self) -> Network:
        """This network with through traffic allowed in every zone."""
        return replace(self, closed=np.zeros_like(self.closed))


@dataclass(frozen=True, eq=False)
class Demand:
    """Distinct pairs with positive demand, sorted by origin and then by destination."""

    origin: Ints
    destination: Ints
    amount: Floats
    intrazonal: float = 0.0
    """The demand from nodes to themselves, which uses no link."""
    dropped: float = 0.0
    """The demand that was left out, at the user's request, for want of a path."""
    allowed: AllowedPaths | None = field(default=None, metadata={LATER: True})
    """The paths that each pair may use, unless that is all of them."""
    single_path: bool = field(default=False, metadata={LATER: True})
    """Whether each pair takes one path."""

    @classmethod
    def collect(cls, origin: Ints, destination: Ints, amount: Floats) -> Demand:
        """Add up repeated pairs, drop empty ones and set aside trips within a zone."""
        within = origin == destination
        travels = ~within & (amount > 0)
        keys = pair_keys(origin[travels], destination[travels])
        if (np.diff(keys) > 0).all():
            pairs, position = keys, np.arange(len(keys))
        else:
            pairs, position = np.unique(keys, return_inverse=True)
        return cls(
            origin=(pairs >> 32).astype(np.int32),
            destination=(pairs & 0xFFFFFFFF).astype(np.int32),
            amount=np.bincount(position, amount[travels], len(pairs)).astype(float),
            intrazonal=float(amount[within].sum()),
        )

    def __len__(self) -> int:
        return len(self.amount)

    @property
    def total(self) -> float:
        return float(self.amount.sum()) + self.intrazonal

    @cached_property
    def smallest(self) -> float:
        """The least positive amount, or 1 if there is none. A negligible flow is far below it."""
        return least_positive(self.amount)

    @cached_property
    def first_pair(self) -> Ints:
        """The pairs of the i-th origin are `first_pair[i]` up to `first_pair[i + 1]`."""
        return np.append(np.flatnonzero(np.diff(self.origin, prepend=-1)), len(self))

    def take(self, pairs: Ints | slice) -> Demand:
        ends = self.origin[pairs], self.destination[pairs]
        allowed = self.allowed and self.allowed.take(pairs)
        return Demand(*ends, self.amount[pairs], allowed=allowed, single_path=self.single_path)

    def without(self, lost: Bools) -> Demand:
        """Less some pairs, which count as dropped."""
        if not lost.any():
            return self
        dropped = self.dropped + float(self.amount[lost].sum())
        return replace(
            self.take(np.flatnonzero(~lost)), intrazonal=self.intrazonal, dropped=dropped
        )

    def with_amounts(self, amount: Floats) -> Demand:
        """With these in place of its own. A pair that has none is left out."""
        kept = replace(self, amount=amount).take(np.flatnonzero(amount > 0))
        return replace(kept, intrazonal=self.intrazonal, dropped=self.dropped)

    def find(self, origin: Ints, destination: Ints) -> Ints:
        """The position of each of some pairs, or -1."""
        return find_pairs((self.origin, self.destination), (origin, destination))

    def scaled(self, factor: float) -> Demand:
        intrazonal, dropped = self.intrazonal * factor, self.dropped * factor
        return replace(self, amount=self.amount * factor, intrazonal=intrazonal, dropped=dropped)


class Limit(NamedTuple):
    """A column of the demand, such as `max_hops` or `max_latency`."""

    heading: str
    most: Floats
    unit: Unit | None


@dataclass(frozen=True)
class Trips:
    """Demand as it was given: by node name, and not yet checked against a network."""

    origin: Names
    destination: Names
    amount: Floats
    source: Source
    commodity: Names | None = None
    unit: Unit | None = None
    limits: Mapping[str, Limit] = field(default_factory=dict)
    """By the name of what each limits."""

    @classmethod
    def of_matrix(cls, rows: Names, columns: Names, cells: Floats, source: Source) -> Trips:
        """From a table of origins by destinations, whose cells come row by row."""
        return cls(np.repeat(rows, len(columns)), np.tile(columns, len(rows)), cells, source)

    def on(self, network: Network) -> Demand:
        return Demand.collect(*self.nodes(network), self.amount)

    def nodes(self, network: Network) -> tuple[Ints, Ints]:
        """The origins and destinations as positions, once every record has been checked."""
        self.source.check(self.amount, "demand")
        ends = []
        for role, names in (("origin", self.origin), ("destination", self.destination)):
            nodes = network.find(names, self.source.name)
            if (record := first_true((nodes < 0) & (self.amount > 0))) is not None:
                raise InputError(
                    f"{self.source.locate(record)}: unknown node: {role} "
                    f"{names.tolist()[record]!r} is on no link of {network.source.name}; "
                    "to leave such trips out, use --drop-unreachable"
                )
            ends.append(nodes)
        return ends[0], ends[1]


@dataclass(frozen=True)
class Supplies:
    """Demand as what each node sends of each commodity, which is negative at a sink."""

    commodity: Names
    node: Names
    amount: Floats
    source: Source
    sign: str
    """In words, how the signs were read."""
    unit: Unit | None = None


@dataclass(frozen=True, eq=False)
class CommodityRecords:
    """Commodities with their own costs. Each record lets one of them use one link."""

    released_name = "Commodities"  # The names of a sweep's files hold its digest.

    commodity: Ints
    link: Ints
    cost: Floats
    bound: Floats
    supply: Floats
    """Commodities by nodes: positive at sources and negative at sinks."""
    single_path: bool = field(default=False, metadata={LATER: True})
    """Whether each commodity, which then has one source and one sink, takes one path."""
    allowed: AllowedPaths | None = field(default=None, metadata={LATER: True})
    """The limits on those single paths."""

    def take(self, records: Bools) -> CommodityRecords:
        commodity, link = self.commodity[records], self.link[records]
        cost, bound = self.cost[records], self.bound[records]
        return replace(self, commodity=commodity, link=link, cost=cost, bound=bound)


@dataclass(frozen=True)
class Instance:
    """What a reader or generator returns: the data, and the defaults that its format implies."""

    network: Network
    demand: Demand | None
    """None until the demand has been read from its own file."""
    cost: str
    weights: Mapping[str, float] = field(default_factory=dict)
    """Cost per unit of a link column, such as `toll` or `length`."""
    commodities: CommodityRecords | None = None
    """In place of `demand`."""
    trips: Callable[[], Trips | Supplies] | None = None
    """Reads the demand that is in the network's own file, unless the user gives another."""
    locate: Callable[[Trips, bool], Trips] | None = None
    """Turns trips between zones into trips between nodes, and may drop those of unknown zones."""
    complete: Sequence[str] = ()
    """The columns in which the format allows no gaps."""
    is_matched: bool = False
    """Whether the reader has applied the user's options for links."""
    doubt: str = ""
    """To be said if the user does not name a cost."""
    allowed: Callable[[Network, Demand], AllowedPaths] | None = None
    """Gives the paths that the file allows, if the user has asked for that."""
    limits: Mapping[str, Floats] = field(default_factory=dict)
    """Those of the demand's own columns: by link column, and by pair or commodity."""
    centroids: Bools | None = None
    """The nodes that are closed zones, unless the demand shows that they cannot be."""
    closes_zones: bool = False
    """Whether every zone is to be closed, once the demand has shown which there are."""
    with_commodities: Callable[[Network, Trips], Instance] | None = None
    """For links that are listed by commodity."""
    own_terms: Callable[[Names], Floats] | None = None
    """For those too: the costs and the bounds of some commodities, by link."""
    supplies: Callable[[], Supplies] | None = None
    """Reads those in the table of nodes, unless there is other demand."""
    movements: object = None
    """The file or the records of the turns that come with the network."""
    use_groups: Mapping[str, str] = field(default_factory=dict)
    class_bans: Mapping[Hashable, Turns] = field(default_factory=dict)
    """The turns that are banned to one class, and not to all."""


def numbered_network(
    columns: Mapping[str, Floats], source: Source, first_through_node: int = 0
) -> Network:
    """The network of a table whose `tail` and `head` are node numbers. Unused numbers vanish."""
    attributes = dict(columns)
    ends = np.stack([attributes.pop("tail"), attributes.pop("head")]).astype(np.int64)
    names, nodes = np.unique(ends, return_inverse=True)
    tail, head = nodes.reshape(ends.shape).astype(np.int32)
    return Network(names, tail, head, attributes, names < first_through_node, source)
