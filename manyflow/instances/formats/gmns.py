"""GMNS: a folder with link.csv and node.csv, and maybe config.csv and demand.csv."""

import re
from dataclasses import replace
from functools import partial

import numpy as np

from manyflow.arrays import Floats
from manyflow.errors import InputError, choose, notice
from manyflow.instances.formats import tabular
from manyflow.instances.formats.gmns_zones import centroid_of, connected, locate, members_of
from manyflow.instances.formats.sheets import Sheet, Table
from manyflow.instances.formats.text import TextFile
from manyflow.instances.names import positions
from manyflow.instances.network import Instance, Network
from manyflow.instances.spellings import LINKS, Vocabulary, plain

_LINKS = Vocabulary(
    LINKS.ends,
    LINKS.end_spellings,
    dict.fromkeys(("link_id", "length", "free_speed", "capacity", "lanes", "toll"), "")
    | dict.fromkeys(("directed", "allowed_uses"), "")
    | {"free_flow_time": "vdffftt1 vdffftt", "total_capacity": "vdfcap1 vdfcap"}
    | {"b": "vdfalpha1 vdfalpha", "power": "vdfbeta1 vdfbeta"},
)
_CONFIG = Vocabulary((), "", dict.fromkeys(("long_length", "speed", "crs"), ""))
_NUMBERS = ("length", "free_speed", "capacity", "lanes", "toll", "free_flow_time", "total_capacity")
_METRES = {"mile": 1609.344, "foot": 0.3048, "km": 1000.0, "metre": 1.0}
_UNITS = {
    spelling: unit
    for unit, spellings in {
        "mile": "mile miles mi mph",
        "foot": "foot feet ft",
        "km": "km kilometer kilometers kilometre kilometres kph kmh kmph",
        "metre": "metre metres meter meters m",
    }.items()
    for spelling in spellings.split()
}
_ZONINGS = {name: name for name in ("centroids", "nodes", "connect")}
_CARS = re.compile(r"^$|\b(all|auto|a|car|sov|hov\d?|p|passenger|drive)\b", re.I)


def _headings(sheet: Sheet) -> set[str]:
    top = sheet.header(_LINKS)
    keys = set() if top is None else set(map(plain, sheet.rows[top]))
    return keys if "fromnodeid" in keys else set()


def is_network(file: TextFile) -> bool:
    """A table with its own times is GMNS only beside a node.csv, which may give its zones."""
    keys = set().union(*map(_headings, Sheet.glimpses(file)))
    if "freeflowtime" in keys:
        return file.path.name.lower().startswith("link.") and _beside(file, "node") is not None
    return bool(keys & {"freespeed", "lanes", "vdffftt1", "vdffftt"})


def read_network(file: TextFile) -> Instance:
    options, table = file.options, Sheet.of(file, _headings).table(_LINKS)
    zoning = choose(_ZONINGS, options.zones or "centroids", "--zones")
    if "allowed_uses" in table:
        cars = np.flatnonzero([bool(_CARS.search(uses)) for uses in table.cells("allowed_uses")])
        if barred := len(table.rows) - len(cars):
            notice(f"{file.path}: left out {barred:,} links whose allowed_uses exclude cars")
        table = replace(table, rows=[table.rows[i] for i in cars], source=table.source.take(cars))
    config = _config(file)
    network = tabular.network_in(table, table.others)
    network = replace(network, columns={**network.columns, **_bpr(network, table, config)})
    network = replace(tabular.directed(network, table), crs=config.get("crs", ""))
    node_file = _beside(file, "node") if options.nodes is None else TextFile(options.nodes, options)
    if node_file is None:
        if zoning != "nodes":
            raise InputError(
                f"{file.path}: no node.csv beside it says where the zones are; give it with "
                "--nodes FILE, or use --zones nodes if the demand is between nodes"
            )
        return Instance(network, None, "bpr", is_matched=True)
    nodes = tabular.node_table(node_file)
    if "x" in nodes and "y" in nodes:
        network = tabular.placed(network, nodes)
    node = positions(nodes.names("node"), network.names, file.path.name)
    for link in np.flatnonzero((node[network.tail] < 0) | (node[network.head] < 0))[:1]:
        raise InputError(
            f"{network.source.locate(link)}: unknown node on {network.describe(link)}: "
            f"it is not in {node_file.path}"
        )
    if "node_type" in nodes:
        marked = np.array(["centroid" in kind.lower() for kind in nodes.cells("node_type")])
        network = replace(network, closed=marked[node])
    members = members_of(nodes, node)
    if zoning != "nodes" and not members:
        notice(f"{node_file.path}: no node has a zone_id, so demand is read as between nodes")
    if zoning == "nodes" or not members:
        return Instance(network, None, "bpr", is_matched=True)
    if zoning == "connect":
        network = connected(network, members)
    centroids = {
        zone: network.zones.get(zone, centroid_of(network, zone, own))
        for zone, own in members.items()
    }
    network = replace(network, zones={zone: at for zone, at in centroids.items() if at >= 0})
    to_nodes = partial(locate, network, centroids)
    return Instance(network, None, "bpr", is_matched=True, locate=to_nodes)


def _beside(file: TextFile, stem: str) -> TextFile | None:
    names = {f"{stem}{plural}.csv{zipped}" for plural in ("", "s") for zipped in ("", ".gz")}
    found = [path for path in sorted(file.path.parent.iterdir()) if path.name.lower() in names]
    return TextFile(found[0], file.options) if found else None


def _config(file: TextFile) -> dict[str, str]:
    if (config := _beside(file, "config")) is None:
        return {}
    sheet = Sheet.of(config, lambda sheet: sheet.found(_CONFIG, "long_length"))
    top = sheet.header(_CONFIG, "long_length") or 0
    if len(sheet.rows) < top + 2:
        return {}
    places, values = _CONFIG.find(sheet.rows[top], {}), sheet.rows[top + 1]
    given = {name: values[at] for name, (at, *_) in places.items() if at < len(values)}
    return {name: value for name, value in given.items() if value}


def _bpr(network: Network, table: Table, config: dict[str, str]) -> dict[str, Floats]:
    """Times in minutes and capacities over all lanes, unless the columns of Path4GMNS give them."""
    options, missing = table.sheet.options, np.full(network.link_count, np.nan)
    defaults = dict.fromkeys((*_NUMBERS, "b", "power"), missing)
    defaults["lanes"] = missing if "lanes" in options.fill else np.ones(len(missing))
    given = options.filled(defaults | table.numbers(*_NUMBERS, "b", "power"), len(missing))
    timed, sized = np.isfinite(given["free_flow_time"]), np.isfinite(given["total_capacity"])
    needed = {"capacity": sized, "lanes": sized, "length": timed, "free_speed": timed}
    inputs = {name: np.where(spared, 1.0, given[name]) for name, spared in needed.items()}
    replace(network, columns=inputs).require(*inputs)
    stuck = (inputs["free_speed"] == 0) & (inputs["length"] > 0)
    table.source.require(~stuck, "free_speed is zero")

    unit = _unit(options.length_unit or config.get("long_length") or config.get("speed") or "km")
    per_hour = _unit(config.get("speed") or ("mph" if unit in ("mile", "foot") else "kph"))
    length = given["length"] * (_METRES[unit] / _METRES[per_hour])
    with np.errstate(over="ignore"):
        speed = inputs["free_speed"]
        minutes = np.divide(60 * length, speed, out=0 * length, where=speed > 0)
        capacity = np.where(sized, given["total_capacity"], inputs["capacity"] * inputs["lanes"])
    typical = np.median(minutes[~timed]) if not timed.all() else 0
    if typical > 60 and options.length_unit is None:
        raise InputError(
            f"{table.source.name}: a typical link would take {typical / 60:.3g} hours, so its "
            f"length is hardly in the unit {config.get('long_length', 'of its speed')!r}; give the "
            "unit with --length-unit foot, metre, km or mile"
        )
    return {
        "free_flow_time": np.where(timed, given["free_flow_time"], minutes),
        "capacity": capacity,
        "length": length,
        "b": np.where(np.isnan(given["b"]), 0.15, given["b"]),
        "power": np.where(np.isnan(given["power"]), 4.0, given["power"]),
        "toll": np.where(np.isnan(given["toll"]), 0.0, given["toll"]),
    }


def _unit(name: str) -> str:
    if plain(name) not in _UNITS:
        raise InputError(f"unknown unit {name!r}; give --length-unit foot, metre, km or mile")
    return _UNITS[plain(name)]
