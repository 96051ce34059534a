"""The Pisa format of the planar and grid instances: three counts, the links, then the pairs."""

from manyflow.instances.formats.pairs import trips_in
from manyflow.instances.formats.text import TextFile, capacities, is_number
from manyflow.instances.network import Instance, numbered_network

_COUNTS = ("nodes", "links", "pairs")


def is_network(file: TextFile) -> bool:
    rows = file.head.rows()[:3]
    return sum(len(row.fields) == 1 and is_number(row.fields[0]) for row in rows) >= 2


def read_network(file: TextFile) -> Instance:
    rows = file.rows()
    if len(rows) <= len(_COUNTS):
        raise file.error(rows[-1].line, "the file ends before its links; it may be truncated")
    nodes, links, pairs = (
        file.count(row, f"the number of {name}", name)
        for row, name in zip(rows, _COUNTS, strict=False)
    )
    link_rows, pair_rows = rows[3 : 3 + links], rows[3 + links :]
    columns = file.table(link_rows, ["tail", "head", "cost", "capacity"], unchecked=["capacity"])
    columns["capacity"] = capacities(columns["capacity"], file.source(link_rows))
    trips = trips_in(file, pair_rows)
    if (len(link_rows), len(pair_rows)) != (links, pairs):
        raise file.error(
            rows[-1].line,
            f"the file has {len(link_rows)} links and {len(pair_rows)} pairs but declares {links} "
            f"and {pairs}" + ("; it may be truncated" if len(rows) < 3 + links + pairs else ""),
        )
    file.check_nodes(link_rows, columns, nodes)
    network = numbered_network(columns, file.source(link_rows))
    return Instance(network, None, "linear", trips=lambda: trips)
