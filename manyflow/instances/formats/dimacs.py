"""DIMACS minimum-cost flow: one commodity, with a supply at each node and a cost on each link."""

import re

import numpy as np

from manyflow.arrays import Floats
from manyflow.instances.formats.text import Row, TextFile, capacities, is_first
from manyflow.instances.network import CommodityRecords, Instance, Network, numbered_network


def is_network(file: TextFile) -> bool:
    return re.search(r"^[ \t]*p\s+[a-z]+\s+\d\S*\s+\d", file.head.text, re.I | re.M) is not None


def read_network(file: TextFile) -> Instance:
    (problem, *repeated), node_rows, link_rows = _lines(file)
    if repeated:
        raise file.error(repeated[0].line, "a second problem line")
    if len(problem.fields) != 3 or problem.fields[0].lower() != "min":
        raise file.error(problem.line, "expected `p min NODES LINKS`, for a minimum-cost flow")
    nodes, links = (
        file.count(Row(problem.line, [field]), f"the number of {kind}", kind)
        for field, kind in zip(problem.fields[1:], ("nodes", "links"), strict=True)
    )
    names = ["tail", "head", "lower bound", "capacity", "cost"]
    columns, source = file.table(link_rows, names, names[2:]), file.source(link_rows)
    if len(link_rows) != links or not links:
        raise file.error(
            (link_rows or [problem])[-1].line,
            f"the file has {len(link_rows)} links but declares {links}"
            + ("; it may be truncated" if len(link_rows) < links else ""),
        )
    file.check_nodes(link_rows, columns, nodes)
    source.check(lower := columns.pop("lower bound"), "the lower bound")
    columns |= {"lower_bound": lower} if lower.any() else {}
    source.check(np.abs(columns["cost"]), "cost")
    columns["capacity"] = capacities(columns["capacity"], source)
    network = numbered_network(columns, source)
    supply = _supply(file, node_rows, network)
    table = CommodityRecords(
        np.zeros(links, int),
        np.arange(links),
        columns["cost"],
        np.full(links, np.inf),
        supply[None],
    )
    return Instance(network, None, "linear", commodities=table)


def _lines(file: TextFile) -> list[list[Row]]:
    """The problem, node and arc lines, each without its letter."""
    found: dict[str, list[Row]] = {"p": [], "n": [], "a": []}
    for line, text in enumerate(file.lines, 1):
        letter, *fields = text.split() or ["c"]
        if letter.lower() in found:
            found[letter.lower()].append(Row(line, fields))
        elif letter[0] not in "cC#":
            raise file.error(line, f"a line starts with c, p, n or a, and not with {letter[:40]!r}")
    if not found["p"]:
        raise file.error(1, "the problem line `p min NODES LINKS` is missing")
    return list(found.values())


def _supply(file: TextFile, rows: list[Row], network: Network) -> Floats:
    node, amount = file.table(rows, ["node", "supply"], unchecked=["supply"]).values()
    source, real = file.source(rows), amount != 0
    source.check(np.abs(amount), "supply")
    source.require(is_first(node), "the node is repeated")
    source.require(np.isin(node, network.names) | ~real, "unknown node: it is on no link")
    if abs(amount.sum()) > 1e-9 * np.abs(amount).sum():
        raise file.error(rows[-1].line, f"the supplies add up to {amount.sum():g}, not 0")
    supply = np.zeros(network.node_count)
    supply[np.searchsorted(network.names, node[real])] = amount[real]
    return supply
