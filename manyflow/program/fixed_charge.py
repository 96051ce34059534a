"""Fixed-charge design as dense arrays, under any linear side rows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from manyflow.arrays import Bools, Floats, Ints, Matrix, components, runs, selection_matrix
from manyflow.costs.delays import Linear
from manyflow.costs.link_costs import LinkCosts
from manyflow.instances.network import Demand, Network
from manyflow.program.commodities import Commodities
from manyflow.program.reduction import Reduction
from manyflow.program.routing import Routing
from manyflow.solvers.balance import entry_rows
from manyflow.solvers.program import Program
from manyflow.tolerances import DESIGN_ROW


class DesignRows(NamedTuple):
    """on_y @ y + on_links @ (x summed over the commodities) + on_flows @ x.ravel() <= limit."""

    on_y: sparse.csr_array
    on_links: sparse.csr_array
    on_flows: sparse.csr_array
    limit: Floats
    most_price: Floats
    """What a slack variable would charge to relax each row. No multiplier need be higher."""

    def take(self, rows: Ints | Bools) -> DesignRows:
        return DesignRows._make(part[rows] for part in self)

    def with_rows_on_y(self, matrix: Matrix, limit: Floats) -> DesignRows:
        on_links, on_flows = (
            sparse.vstack([part, sparse.csr_array((len(limit), part.shape[1]))], format="csr")
            for part in (self.on_links, self.on_flows)
        )
        on_y = sparse.vstack([self.on_y, sparse.csr_array(matrix)], format="csr")
        most_price = np.r_[self.most_price, np.full(len(limit), np.inf)]
        return DesignRows(on_y, on_links, on_flows, np.r_[self.limit, limit], most_price)

    def scaled(self, factors: Floats) -> DesignRows:
        matrices = (sparse.csr_array(sparse.diags_array(factors) @ part) for part in self[:3])
        return DesignRows._make([*matrices, factors * self.limit, self.most_price / factors])

    @property
    def has_flows(self) -> Bools:
        return np.diff(self.on_links.indptr) + np.diff(self.on_flows.indptr) > 0

    def flow_terms(self, x: Floats) -> Floats:
        """What some flows, commodities by links, add to each row."""
        return self.on_links @ x.sum(axis=0) + self.on_flows @ x.ravel()

    def flow_prices(self, prices: Floats) -> Floats:
        """Commodities by links: what the rows charge for a unit at these multipliers."""
        own = (prices @ self.on_flows).reshape(-1, self.on_links.shape[1])
        return own + prices @ self.on_links

    def hold(self, y: Floats, x: Floats) -> Bools:
        """Which rows a point meets, but for a solver's rounding."""
        size = abs(self.on_y) @ np.abs(y) + abs(self.on_links) @ x.sum(axis=0)
        size += abs(self.on_flows) @ x.ravel() + np.abs(self.limit)
        return self.on_y @ y + self.flow_terms(x) - self.limit <= DESIGN_ROW * size


class Part(NamedTuple):
    """One scenario as a design of its own over the same y, and its places in the whole."""

    design: FixedCharge
    links: Ints
    nodes: Ints
    rows: Ints


@dataclass(frozen=True, eq=False)
class FixedCharge:
    """Minimise offset + fixed @ y + sum(cost * x), with lower <= y <= upper and the `side` rows.

    y says what is open, and then has any other variables. The flows x are commodities by links, as
    are `cost` and `bound`, where zero bars the link. They meet the supplies, and keep within the
    capacities of the open links.

    Scenarios are `parts` of the network that share the y. A commodity has a source in each.
    """

    network: Network
    supply: Floats
    """Commodities by nodes."""
    is_balanced: Bools
    """False where the balances were edited. Those are then side rows, and the supplies are 0."""
    cost: Floats
    bound: Floats
    capacity: Floats
    opener: Ints
    """The place in y that opens each link."""
    opens: slice
    """The part of y that has those places."""
    fixed: Floats
    lower: Floats
    upper: Floats
    integer: Bools
    side: DesignRows
    part_of_node: Ints
    offset: float = 0.0
    reductions: tuple[Reduction, ...] = ()

    @classmethod
    def of(
        cls,
        commodities: Commodities,
        capacity: Floats,
        fixed_cost: Floats,
        opener: Ints | None = None,
    ) -> FixedCharge:
        """With no side rows. By default each link has a y of its own."""
        pairs, network = commodities.pairs, commodities.network
        links, supply = network.link_count, commodities.supply
        assert supply is not None
        part = np.zeros(network.node_count, int)
        if len(pairs) > len(commodities):
            part = components(network.node_count, network.tail, network.head)
            with_links = np.unique(part[network.tail])
            part = np.where(np.isin(part, with_links), np.searchsorted(with_links, part), 0)
        sent = supply.clip(0) @ selection_matrix(part, part.max() + 1)
        ample = np.minimum(sent[:, part[network.tail]], capacity)
        no_rows = (sparse.csr_array((0, width)) for width in (len(fixed_cost), links, ample.size))
        opener = np.arange(links) if opener is None else opener
        return cls(
            network=network,
            supply=supply,
            is_balanced=np.ones(len(supply), bool),
            cost=commodities.cost,
            bound=np.where(np.isinf(commodities.bound), ample, np.nan_to_num(commodities.bound)),
            capacity=capacity,
            opener=opener,
            opens=slice(int(opener.max(initial=-1)) + 1),
            fixed=fixed_cost,
            lower=np.zeros(len(fixed_cost)),
            upper=np.ones(len(fixed_cost)),
            integer=np.ones(len(fixed_cost), bool),
            side=DesignRows._make([*no_rows, np.zeros(0), np.zeros(0)]),
            part_of_node=part,
        )

    @property
    def added(self) -> slice:
        """The rest of y."""
        return slice(self.opens.stop, None)

    @property
    def has_added(self) -> bool:
        return len(self.fixed) > self.opens.stop

    @property
    def part_count(self) -> int:
        return int(self.part_of_node.max(initial=0)) + 1

    @cached_property
    def is_plain(self) -> bool:
        """Whether each link has a y of its own, and each commodity is one pair."""
        is_own = np.array_equal(self.opener, np.arange(self.opens.stop))
        return is_own and self.part_count == 1 and bool(self._is_pair.all())

    @cached_property
    def _is_pair(self) -> Bools:
        return np.count_nonzero(self.supply, axis=1) <= 2

    @cached_property
    def origin(self) -> Ints:
        """Each commodity's largest source, as `destination` is its largest sink."""
        return self.supply.argmax(axis=1)

    @cached_property
    def destination(self) -> Ints:
        return self.supply.argmin(axis=1)

    @cached_property
    def demand(self) -> Floats:
        """What each commodity sends, in the mean over the parts."""
        return self.supply.clip(0).sum(axis=1) / self.part_count

    @cached_property
    def parts(self) -> list[Part]:
        count, network, side = self.part_count, self.network, self.side
        if count == 1:
            sizes = network.link_count, network.node_count, len(side.limit)
            return [Part(self, *map(np.arange, sizes))]
        by_part = (self.part_of_node[network.tail], self.part_of_node, self.part_of_row)
        members = zip(*(runs(own, count) for own in by_part), strict=True)
        return [Part(self._within(*own), *own) for own in members]

    @cached_property
    def part_of_row(self) -> Ints:
        """The one whose flows a side row holds. For none or several it is beyond the last part."""
        side, count, network = self.side, self.part_count, self.network
        rows = np.r_[entry_rows(side.on_links), entry_rows(side.on_flows)]
        links = np.r_[side.on_links.indices, side.on_flows.indices % network.link_count]
        lowest, highest = np.full(len(side.limit), count), np.full(len(side.limit), -1)
        np.minimum.at(lowest, rows, self.part_of_node[network.tail[links]])
        np.maximum.at(highest, rows, self.part_of_node[network.tail[links]])
        return np.where(lowest == highest, lowest, count)

    def _within(self, links: Ints, nodes: Ints, rows: Ints) -> FixedCharge:
        whole, side = self.network, self.side.take(rows)
        tail, head = (
            np.searchsorted(nodes, end[links]).astype(np.int32) for end in (whole.tail, whole.head)
        )
        columns = {name: column[links] for name, column in whole.columns.items()}
        network = Network(
            whole.names[nodes], tail, head, columns, whole.closed[nodes], whole.source
        )
        own, (commodity, link) = side.on_flows, np.divmod(side.on_flows.indices, whole.link_count)
        places = commodity * len(links) + np.searchsorted(links, link)
        shape = len(rows), len(self.supply) * len(links)
        on_flows = sparse.csr_array((own.data, places, own.indptr), shape)
        return replace(
            self,
            network=network,
            supply=self.supply[:, nodes],
            cost=self.cost[:, links],
            bound=self.bound[:, links],
            capacity=self.capacity[links],
            opener=self.opener[links],
            side=side._replace(on_links=side.on_links[:, links], on_flows=on_flows),
            part_of_node=np.zeros(len(nodes), int),
        )

    def has_links_of(self, other: FixedCharge) -> bool:
        """Whether two parts have the same links, which the same y open."""
        ends = [(own.network.tail, own.network.head, own.opener) for own in (self, other)]
        return self.supply.shape == other.supply.shape and all(map(np.array_equal, *ends))

    def by_opener(self, of_links: ArrayLike) -> Floats:
        """The sum over the links that each y opens."""
        return np.bincount(self.opener, np.asarray(of_links), self.opens.stop).astype(float)

    @cached_property
    def usable(self) -> Bools:
        """Commodities by links: where there can be flow."""
        return (self.bound > 0) & (self.upper[self.opener] > 0)

    @cached_property
    def needs_own_flows(self) -> Bools:
        """The commodities that are more than paths for one pair: those in a side row, with a
        negative cost, or with a bound that neither their demand nor the capacity implies."""
        implied = np.minimum(self.demand[:, None], self.capacity)
        has_bounds = ((self.bound > 0) & (self.bound < implied)).any(axis=1)
        is_in_row = np.zeros(len(self.demand), bool)
        is_in_row[self.side.on_flows.indices // self.network.link_count] = True
        is_odd = ~self.is_balanced | ~self._is_pair | (self.cost < 0).any(axis=1)
        return has_bounds | is_in_row | is_odd

    @cached_property
    def most(self) -> float:
        """No solution costs more, so a bound above this proves that there is none."""
        dearest = self.fixed * np.where(self.fixed > 0, self.upper, self.lower)
        return self.offset + float(dearest.sum() + (self.cost.clip(0) * self.bound).sum())

    def value(self, y: Floats, x: Floats) -> float:
        return self.offset + float((self.fixed * y).sum() + (self.cost * x).sum())

    def allows(self, y: Floats, x: Floats) -> bool:
        """Whether a point meets the bounds on y and the side rows."""
        return bool(
            (self.lower <= y).all() and (y <= self.upper).all() and self.side.hold(y, x).all()
        )

    def with_open(self, lower: Floats, upper: Floats) -> FixedCharge:
        """With other bounds on the part of y that opens the links."""
        added = self.added
        return replace(
            self, lower=np.r_[lower, self.lower[added]], upper=np.r_[upper, self.upper[added]]
        )

    def scaled_side(self) -> DesignRows:
        """The side rows, in units that make their slopes like those of the scaled balances."""
        side, usual = self.side, self.demand.mean() or 1.0
        if not len(side.limit):
            return side
        on_link = np.sqrt(usual * np.minimum(self.capacity, self.demand.sum()))
        terms = [side.on_y[:, self.opens], side.on_links * on_link, side.on_flows * usual]
        largest, otherwise = (
            abs(matrix).max(axis=1).toarray() for matrix in (sparse.hstack(terms, "csr"), side.on_y)
        )
        largest = np.where(largest > 0, largest, np.where(otherwise > 0, otherwise, 1))
        return side.scaled(np.sqrt(usual) / largest)

    def only(self, commodities: Ints) -> FixedCharge:
        """These commodities. The others are taken to have no flow."""
        names = ("supply", "is_balanced", "cost", "bound")
        own: dict[str, Any] = {name: getattr(self, name)[commodities] for name in names}
        links = np.arange(self.network.link_count)
        on_flows = self.side.on_flows[:, (len(links) * commodities[:, None] + links).ravel()]
        return replace(self, **own, side=self.side._replace(on_flows=on_flows))

    def routing(self) -> Routing:
        """With every link open that may be. If this is infeasible, so is the design."""
        capacity = self.capacity * self.upper[self.opener]
        costs = LinkCosts.bind(self.network, Linear(1.0, capacity), "system", {})
        return Routing(
            self.network, Demand.collect(self.origin, self.destination, self.demand), costs
        )

    def program(self, usable: Bools, strong: bool = True, integer: bool = True) -> Program:
        """The twin of the Pyomo model. The columns are y, then x where it is `usable`, in order.

        The rows are the forcing rows, the side rows, the balances, and then any strong rows.
        """
        (commodity, link), side = np.nonzero(usable), self.side
        links, width = self.network.link_count, len(self.fixed)
        loads, bound = selection_matrix(link, links).T, self.bound[commodity, link]
        opening = sparse.diags_array(-self.capacity) @ selection_matrix(self.opener, width)
        on_flows = side.on_links @ loads + side.on_flows[:, links * commodity + link]
        balanced = np.flatnonzero(self.is_balanced[commodity])
        balance, supply = balances(self.network, self.supply, commodity[balanced], link[balanced])
        rows = [
            [opening, loads],
            [side.on_y, on_flows],
            [None, balance @ selection_matrix(balanced, len(link))],
        ]
        above = np.r_[np.zeros(links), side.limit]
        program = Program.of(
            np.r_[self.fixed, self.cost[commodity, link]],
            (np.r_[self.lower, np.zeros(len(link))], np.r_[self.upper, bound]),
            sparse.block_array(rows, format="csr"),
            (np.r_[above - np.inf, supply], np.r_[above, supply]),
        )
        is_whole = np.r_[self.integer, np.zeros(len(link), bool)] & integer
        program = replace(program, integer=is_whole, offset=self.offset)
        columns = width + np.arange(len(link))
        return (
            program.with_rows(*strong_rows(program, columns, self.opener[link]))
            if strong
            else program
        )


def balances(
    network: Network, supply: Floats, commodity: Ints, link: Ints
) -> tuple[sparse.csr_array, Floats]:
    """Outflow less inflow of these flows, and its value, at each node where either is present."""
    nodes = commodity * network.node_count + np.stack([network.tail[link], network.head[link]])
    entries = (np.repeat([1.0, -1.0], len(link)), (nodes.ravel(), np.tile(np.arange(len(link)), 2)))
    rows = balanced_nodes(network, supply, commodity, link)
    return sparse.csr_array(entries, (supply.size, len(link)))[rows], supply.ravel()[rows]


def balanced_nodes(network: Network, supply: Floats, commodity: Ints, link: Ints) -> Ints:
    """The place in `supply.ravel()` of each row of `balances`."""
    has_row = supply != 0
    has_row[commodity, network.tail[link]] = has_row[commodity, network.head[link]] = True
    return np.flatnonzero(has_row)


def strong_rows(
    program: Program, columns: Ints, opener: Ints
) -> tuple[sparse.csr_array, Floats, Floats]:
    """x <= its bound * y, for these flow columns and the y of each."""
    count = len(columns)
    entries = (
        np.r_[np.ones(count), -program.upper[columns]],
        (np.tile(np.arange(count), 2), np.r_[columns, opener]),
    )
    return (
        sparse.csr_array(entries, (count, len(program.cost))),
        np.full(count, -np.inf),
        np.zeros(count),
    )
