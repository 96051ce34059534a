"""Tables that are worked out from a result: paths, commodities, skims and selected links."""

from collections.abc import Hashable, Iterable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from manyflow.arrays import Floats, Ints
from manyflow.errors import InputError, choose
from manyflow.instances.names import objects
from manyflow.instances.network import Link, Network
from manyflow.option_types import typed_options
from manyflow.reports import path_skims
from manyflow.reports.path_skims import turn_penalties
from manyflow.search.result import Result


def solved(result: Result) -> tuple[Network, Floats]:
    """The network and its flows, or the reason why a result has none."""
    if not isinstance(result, Result):
        raise InputError(f"expected a result from solve or load, not {result!r:.60}")
    if result.problem is None and result.objective is not None:
        raise InputError("this result has no network: its model does not come from mf.formulate")
    if result.problem is None or result.flow is None:
        raise InputError(f"this result has no flows; its status is {result.status}")
    return result.problem.network, result.flow


def paths(result: Result) -> pd.DataFrame:
    """The paths that have flow. The flows of a method that keeps none are decomposed first.

    Parameters
    ----------
    result : Result
        One with flows.

    Returns
    -------
    DataFrame
        With `commodity, origin, destination, flow, cost, nodes, links`.

    Examples
    --------
    >>> len(mf.paths(mf.solve(mf.read("braess"))))
    3
    """
    network, _ = solved(result)
    found = result.path_flows
    links, heads = found.links.tolist(), network.names[network.head[found.links]].tolist()
    spans, origins = list(pairwise(found.first_link.tolist())), network.names[found.origin]
    cost = found.incidence(network.link_count) @ result.unit_costs + turn_penalties(network, found)
    table = {
        "commodity": found.commodity,
        "origin": network.zone_names[found.origin],
        "destination": network.zone_names[found.destination],
        "flow": found.flow,
        "cost": cost,
        "nodes": objects(
            [(o, *heads[a:b]) for o, (a, b) in zip(origins.tolist(), spans, strict=True)]
        ),
        "links": objects([tuple(links[a:b]) for a, b in spans]),
    }
    return _of_split(pd.DataFrame(table), result)


@typed_options
def commodity_flows(result: Result, by: str | None = None) -> pd.DataFrame:
    """The link flows of each origin, destination, pair or commodity.

    Parameters
    ----------
    result : Result
        One with flows.
    by : {"origin", "destination", "pair", "commodity"}, optional
        By default each commodity of a design or class of traffic, and otherwise each origin.

    Returns
    -------
    DataFrame
        With `link, tail, head, flow`.

    Examples
    --------
    >>> result = mf.solve(mf.read("braess"), gap=1e-10)
    >>> round(float(mf.commodity_flows(result).flow.sum()))
    14
    """
    network, _ = solved(result)
    groupings = {name: [name] for name in ("origin", "destination", "commodity")}
    default = "origin" if result.commodity_flows is None else "commodity"
    keys = choose(groupings | {"pair": ["origin", "destination"]}, by or default, "grouping")
    if keys == ["commodity"] and result.commodity_flows is not None:
        groups, flows = (
            np.arange(len(result.commodity_flows))[None],
            sparse.coo_array(result.commodity_flows),
        )
    else:
        found = result.path_flows
        groups, member = np.unique(
            [getattr(found, key) for key in keys], axis=1, return_inverse=True
        )
        shares = sparse.csr_array(
            (found.flow, (member, np.arange(len(member)))), (groups.shape[1], len(member))
        )
        flows = (shares @ found.incidence(network.link_count)).sorted_indices().tocoo()
    labels = {
        key: group[flows.row] if key == "commodity" else network.zone_names[group[flows.row]]
        for key, group in zip(keys, groups, strict=True)
    }
    table = pd.DataFrame(labels | network.listing(flows.col) | {"flow": flows.data})
    return _of_split(table, result)


def _of_split(table: pd.DataFrame, result: Result) -> pd.DataFrame:
    table = table.infer_objects()
    table.attrs["split"] = result.split
    return table


@typed_options
def skims(
    result: Result, by: str = "cost", *, along: str | None = None, users: Hashable | None = None
) -> pd.DataFrame:
    """A cost, time, distance or toll from each zone to each other, at a result's flows.

    A design uses only its open links. No path takes a banned turn, and costs and times include the
    penalties.

    Parameters
    ----------
    result : Result
        One with flows.
    by : str
        "cost", "price", "time", "distance", "toll", or a link column such as "length".
    along : {"shortest", "used"}, optional
        The least of that measure, or its mean over the paths that the pair's trips take. There a
        pair without trips takes its cheapest path. By default it is "used" for "time" and
        "distance", unless a link column has that name.
    users : optional
        The name of the class, if there are several.

    Returns
    -------
    DataFrame
        Origins by destinations, with `inf` where there is no path.

    Examples
    --------
    >>> result = mf.solve(mf.read("braess"), gap=1e-10)
    >>> round(float(mf.skims(result).iloc[0, -1]))
    92
    """
    network, _ = solved(result)
    measures = {name.lower(): column for name, column in network.columns.items()}
    measures |= {"cost": result.unit_costs} | (
        {} if result.prices is None else {"price": result.prices}
    )
    is_own = by.lower() in measures or by.lower() not in ("time", "distance", "toll")
    along = along or ("shortest" if is_own and users is None else "used")
    is_used = choose({"shortest": False, "used": True}, along, "kind of path")
    number = path_skims.class_number(result, users) if is_used else 0
    if result.solution.times is not None:
        own = path_skims.measures(result, number)
        measures = measures | own if is_used else own | measures
    length = choose(measures, by, "measure")
    network.source.check(length, by)
    if "open" in result.links:
        length = np.where(result.links["open"] > 0, length, np.inf)
    if "modules" in result.links and (capacity := result.capacity) is not None:
        length = np.where(capacity + result.links["added"] > 0, length, np.inf)
    names, nodes = _zones(result, network)
    is_time = by.lower() in ("cost", "price", "free_flow_time", "time")
    if is_used:
        table = path_skims.along_paths(result, length, is_time, number, nodes)
    else:
        table = path_skims.least_sums(network, length, nodes, is_time)
    index = pd.Index(objects(names), tupleize_cols=False).infer_objects()
    return pd.DataFrame(table, index.rename("origin"), index.rename("destination"))


def all_skims(result: Result) -> dict[str, pd.DataFrame]:
    """Time, distance and toll along the used paths. With several classes, as `truck_time`."""
    solved(result)
    assert result.problem is not None
    names = result.problem.class_names
    return {
        f"{users}_{by}" if len(names) > 1 else by: skims(result, by, along="used", users=users)
        for number, users in enumerate(names)
        for by in path_skims.measures(result, number)
    }


def _zones(result: Result, network: Network) -> tuple[list[Hashable], Ints]:
    """Those that the input names, or else the ends of the demand, or else every node."""
    if network.zones:
        return list(network.zones), np.array(list(network.zones.values()))
    assert result.problem is not None
    demand, nodes = result.problem.od_pairs, np.arange(network.node_count)
    if demand is not None and len(demand):
        nodes = np.union1d(demand.origin, demand.destination)
    return network.names[nodes].tolist(), nodes


class Selection(NamedTuple):
    """The traffic that uses some links."""

    pairs: pd.DataFrame
    """`origin, destination, flow`, and the `share` of the pair's flow that this is."""
    links: pd.DataFrame
    """`link, tail, head, flow` for every link that carries some of it, and its `share` there."""


@typed_options
def select_link(result: Result, links: Link | Iterable[Link], match: str = "any") -> Selection:
    """Where the traffic on some links comes from and goes.

    Parameters
    ----------
    result : Result
        One with flows.
    links : link or list of links
        Each is a position, or a tuple of tail and head.
    match : {"any", "all"}
        Whether a path must use one of the links, or every one.

    Returns
    -------
    Selection
        The pairs and the link flows of that traffic.

    Examples
    --------
    >>> result = mf.solve(mf.read("braess"), gap=1e-10)
    >>> len(mf.select_link(result, 0).pairs)
    1
    """
    network, flow = solved(result)
    found, listed = result.path_flows, network.meant(links)
    if not listed:
        raise InputError("name at least one link to select")
    incidence = found.incidence(network.link_count)
    uses = [incidence @ meant > 0 for meant in listed]
    chosen = found.flow * choose({"any": np.any, "all": np.all}, match, "match")(uses, axis=0)
    ends, pair = np.unique([found.origin, found.destination], axis=1, return_inverse=True)
    part, whole = (np.bincount(pair, amounts, ends.shape[1]) for amounts in (chosen, found.flow))
    origin, destination = network.zone_names[ends]
    pairs = pd.DataFrame(
        {"origin": origin, "destination": destination, "flow": part, "share": part / whole}
    )
    load = chosen @ incidence
    used = np.flatnonzero(load)
    share = load[used] / np.maximum(flow[used], load[used])
    on_links = pd.DataFrame(network.listing(used) | {"flow": load[used], "share": share})
    return Selection(
        _of_split(pairs[part > 0].reset_index(drop=True), result), _of_split(on_links, result)
    )
