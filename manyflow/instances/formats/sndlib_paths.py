"""SNDlib's admissible paths and hop limits, as the paths that each pair may use."""

from collections import defaultdict
from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import partial

import numpy as np

from manyflow.errors import notice
from manyflow.instances.allowed import UNLIMITED, AllowedPaths
from manyflow.instances.formats.text import Row, TextFile
from manyflow.instances.given_paths import sorted_by_pair
from manyflow.instances.names import positions, read_names
from manyflow.instances.network import Demand, Network, Trips


def requested_paths(
    file: TextFile, trips: Trips, demands: list[Row], paths: list[Row]
) -> Callable[[Network, Demand], AllowedPaths] | None:
    """Demands are `a b value id hop_limit`, and paths `demand_id path_id link_id ...`."""
    options = file.options
    has_limits = any(row.fields[4].upper() != "UNLIMITED" for row in demands)
    for what, flag, is_there, is_wanted in (
        ("admissible paths", "--admissible-paths", bool(paths), options.admissible_paths),
        ("hop limits", "--hop-limits", has_limits, options.hop_limits),
    ):
        if is_there and not is_wanted:
            notice(f"{file.path}: its {what} are not applied; see {flag}")
        elif is_wanted and not is_there:
            notice(f"{file.path}: it has no {what}, so {flag} changes nothing")
    paths = paths if options.admissible_paths else []
    if not (paths or (has_limits and options.hop_limits)):
        return None
    return partial(_allowed, file, trips, demands, paths)


def _allowed(
    file: TextFile,
    trips: Trips,
    demands: list[Row],
    paths: list[Row],
    network: Network,
    demand: Demand,
) -> AllowedPaths:
    """A demand without a list may take any path within its limit."""
    ends = [
        positions(network.names, end, str(file.path)) for end in (trips.origin, trips.destination)
    ]
    lists: dict[str, list[Row]] = {row.fields[3]: [] for row in demands}
    for path in paths:
        if path.fields[0] not in lists:
            raise file.error(path.line, f"a path is for the unknown demand {path.fields[0]!r}")
        lists[path.fields[0]].append(path)
    links = _LinksById(file, network)
    hops, listed, names = np.full(len(demand), UNLIMITED), list[list[int]](), list[str]()
    rules: dict[int, object] = {}
    pairs = demand.find(*ends)
    sends = np.isin(pairs, pairs[trips.amount > 0])  # An empty demand has no say beside others.
    for record in np.flatnonzero((pairs >= 0) & ((trips.amount > 0) | ~sends)):
        row, pair = demands[record], int(pairs[record])
        limit, own = _hop_limit(file, row), lists[row.fields[3]]
        routes = [
            (path, links.along(path, demand.origin[pair], demand.destination[pair])) for path in own
        ]
        routes = [(path, route) for path, route in routes if len(route) <= limit]
        rule = {tuple(route) for _, route in routes} if own else limit
        if pair not in rules:
            rules[pair], hops[pair] = rule, 0 if own else limit
            listed += [route for _, route in routes]
            names += [f"{file.path}, line {path.line}: path {path.fields[1]}" for path, _ in routes]
        elif rules[pair] != rule:
            label = network.label(demand.origin[pair], demand.destination[pair])
            raise file.error(row.line, f"an earlier demand for {label} allows other paths")
    allowed = sorted_by_pair(network, demand, listed, names.__getitem__)
    return replace(allowed, hops=hops.astype(np.int64), default_hops=UNLIMITED)


def _hop_limit(file: TextFile, row: Row) -> int:
    text = row.fields[4]
    if not file.options.hop_limits or text.upper() == "UNLIMITED":
        return UNLIMITED
    if not (text.isdecimal() and len(text) < 10):
        raise file.error(row.line, f"a hop limit is a whole number or UNLIMITED, not {text[:40]!r}")
    return int(text)


class _LinksById:
    """Both directions of a link have its id."""

    def __init__(self, file: TextFile, network: Network) -> None:
        assert network.ids is not None
        self._file, self._network = file, network
        self._with_id: dict[Hashable, list[int]] = defaultdict(list)
        for link, name in enumerate(network.ids.tolist()):
            self._with_id[name].append(link)

    def along(self, path: Row, node: int, destination: int) -> list[int]:
        """The links of a path from this node, each in the direction of travel."""
        network, route, (_, name, *ids) = self._network, [], path.fields
        for text, number in zip(ids, read_names(ids).tolist(), strict=True):
            if not (links := self._with_id.get(text) or self._with_id.get(number)):
                raise self._file.error(path.line, f"path {name} has the unknown link {text!r}")
            if not (onward := [link for link in links if network.tail[link] == node]):
                fault = f"path {name}: link {text} does not leave {network.names[node]}"
                raise self._file.error(path.line, fault)
            route.append(onward[0])
            node = network.head[onward[0]]
        if node != destination:
            fault = f"path {name} does not end at {network.names[destination]}"
            raise self._file.error(path.line, fault)
        return route
