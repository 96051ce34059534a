"""From what the user names to an instance: find the files, tell their format and read them."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Generic, TypeVar

import numpy as np

from manyflow.errors import InputError, notice, some_of
from manyflow.instances import catalogue, generators
from manyflow.instances.assembly import both_ways, with_trips
from manyflow.instances.formats import (
    canad,
    gmns,
    mnetgen,
    omx,
    pairs,
    pisa,
    sndlib,
    tabular,
    tntp,
    workbook,
)
from manyflow.instances.formats.text import TextFile
from manyflow.instances.network import Instance, Network, Trips
from manyflow.instances.options import Options
from manyflow.instances.spellings import DEMAND, LINKS, NODES, plain

T = TypeVar("T")
PathLike = str | os.PathLike[str]


@dataclass(frozen=True)
class Format(Generic[T]):
    name: str
    recognises: Callable[[TextFile], bool]
    read: Callable[[TextFile], T]
    options: Sequence[str] = ()
    """Those that only some formats take."""


NETWORK_FORMATS: Sequence[Format[Instance]] = (
    Format("Excel", workbook.is_workbook, workbook.read_network, ("sheet", "matrix")),
    Format("Mnetgen", mnetgen.is_network, mnetgen.read_network),
    Format("TNTP", tntp.is_network, tntp.read_network),
    Format("SNDlib", sndlib.is_native, sndlib.read_native),
    Format("SNDlib XML", sndlib.is_xml, sndlib.read_xml),
    Format("GMNS", gmns.is_network, gmns.read_network, ("zones", "length_unit")),
    Format("table", tabular.is_network, tabular.read_network),
    Format("Canad", canad.is_canad, canad.read_canad),
    Format("Mulgen", canad.is_mulgen, canad.read_mulgen),
    Format("Pisa", pisa.is_network, pisa.read_network),
    Format("C/D pair", pairs.is_network, pairs.read_network, ("cost_first",)),
)
DEMAND_FORMATS: Sequence[Format[Trips]] = (
    Format("OMX", omx.is_trips, omx.read_trips, ("matrix",)),
    Format("Excel", workbook.is_workbook, workbook.read_trips, ("matrix",)),
    Format("TNTP", tntp.is_trips, tntp.read_trips),
    Format("table", tabular.is_trips, tabular.read_trips),
    Format("C/D pair", pairs.is_trips, pairs.read_trips),
)
_ROLES: dict[str, Sequence[Format]] = {"network": NETWORK_FORMATS, "demand": DEMAND_FORMATS}
_LINK_WORD = re.compile(r"(.*)(?:network|net|links?|edges?|arcs?)(?![a-z])(.*)", re.I)
_SIDE_FILE = re.compile(r"^[.~]|(^|_)(flow|nodes?|toll|config)\.|\.(arc|mut|sup|npz)$", re.I)


def load(source: PathLike, demand: PathLike | None, options: Options) -> Instance:
    """Read a file or folder, or run a generator. `demand` replaces the demand found with it."""
    path, taken = as_path(source), list[str]()
    is_name = isinstance(source, str) and not os.path.isfile(path)  # noqa: PTH113
    if is_name and generators.is_generator(str(source)):
        instance = generators.generate(str(source))
    else:
        if is_name and catalogue.is_entry(str(source)):
            path = catalogue.fetch(str(source))
        path = _network_in(path, options) if os.path.isdir(path) else path  # noqa: PTH112
        found = _format(TextFile(path, options), "network")
        instance, taken = found.read(TextFile(path, options)), [*found.options]
    if instance.commodities is not None and (demand or options.two_way or options.columns):
        raise InputError(
            f"{path}: this format has its own supplies and costs, and takes no --demand, "
            "--two-way or --column"
        )
    instance = _adjusted(instance, options)
    if demand is None and instance.trips is not None:
        trips = instance.trips()
    elif demand is None and (instance.demand is not None or instance.commodities is not None):
        trips = None
    else:
        file = TextFile(
            _demand_beside(path, options) if demand is None else as_path(demand), options
        )
        found = _format(file, "demand")
        trips, taken = found.read(file), [*taken, *found.options]
    for known in (*_ROLES["network"], *_ROLES["demand"]):
        for name in set(known.options).difference(taken):
            if getattr(options, name):
                flag = name.replace("_", "-")
                raise InputError(f"{path}: --{flag} applies only to formats such as {known.name}")
    network = _with_coordinates(instance.network, path, options)
    instance = replace(instance, network=replace(network, files=tuple(options.files)))
    return instance if trips is None else with_trips(instance, trips, options.drop_unreachable)


def read_trips(path: PathLike, options: Options) -> Trips:
    file = TextFile(as_path(path), options)
    return _format(file, "demand").read(file)


def as_path(source: PathLike) -> Path:
    if not isinstance(source, str | os.PathLike) or "\0" in str(source):
        raise InputError(f"expected the name of a file, not {source!r:.60}")
    return Path(os.path.expanduser(source))  # noqa: PTH111  (It leaves an unknown user alone.)


def _adjusted(instance: Instance, options: Options) -> Instance:
    """With the options that apply to the links of any format."""
    network, columns = instance.network, dict(instance.network.columns)
    by_key = {plain(name): name for name in columns}
    for name, heading in options.columns.items():
        if (
            name in (*LINKS.ends, "link_id", "directed", "two_way")
            or name in DEMAND
            or name in NODES
        ):
            continue
        if not instance.is_matched or name not in columns:
            if plain(heading) not in by_key:
                raise InputError(
                    f"{network.source.name}: no column of numbers {heading!r}; they are "
                    f"{', '.join(network.columns)}"
                )
            columns[name] = network.columns[by_key[plain(heading)]]
    network = replace(network, columns=options.filled(columns, network.link_count))
    network.require(*instance.complete)
    if options.two_way:
        network = both_ways(network, np.ones(network.link_count, bool))
    return replace(instance, network=network.opened() if options.through_zones else network)


def _format(file: TextFile, role: str) -> Format:
    if found := _format_of(file, _ROLES[role]):
        return found
    head = file.head
    line, text = next(((i, text) for i, text in enumerate(head.lines, 1) if text.strip()), (1, ""))
    if not text:
        raise head.error(1, "the file is empty")
    (other,) = _ROLES.keys() - {role}
    found = _format_of(file, _ROLES[other])
    if (found is None or found.name == "table") and tabular.is_unknown_table(file):
        return next(known for known in _ROLES[role] if known.name == "table")
    if found:
        raise head.error(
            line,
            f"this is a {found.name} {other} file where a {role} file is needed; are the two "
            "swapped? Give the network as the input and the demand with --demand",
        )
    raise head.error(
        line,
        f"{text.strip()[:40]!r} does not start a {role} file in a known format "
        f"({', '.join(known.name for known in _ROLES[role])}); a table needs a header",
    )


def _format_of(file: TextFile, formats: Sequence[Format[T]]) -> Format[T] | None:
    return next((known for known in formats if known.recognises(file)), None)


def _files_in(folder: Path, role: str, options: Options) -> list[Path]:
    """The files of a folder in this role. Tables count only if there is nothing else."""
    found = {}
    for path in _listing(folder):
        with suppress(InputError):
            file = TextFile(path, options)
            if not _SIDE_FILE.search(path.name) and (known := _format_of(file, _ROLES[role])):
                is_result = file.head.text.startswith("link,tail,head,flow")
                found[path] = 2 if is_result else int(known.name in ("table", "Excel"))
    best = min(1, *found.values()) if found else 1
    return [path for path, rank in found.items() if rank == best]


def _listing(folder: Path) -> list[Path]:
    try:
        return sorted(folder.iterdir())
    except OSError as error:
        raise InputError(f"{folder}: {error.strerror}") from None


def _network_in(folder: Path, options: Options) -> Path:
    found = _files_in(folder, "network", options)
    found = [path for path in found if _LINK_WORD.match(path.name)] or found
    if not found:
        raise InputError(f"{folder}: the folder holds no network file in a known format")
    if len(found) > 1:
        names = some_of((path.name for path in found), len(found))
        raise InputError(f"{folder}: the folder holds several networks ({names}); name one")
    return found[0]


def _partners(network: Path, words: Sequence[str]) -> list[Path]:
    """The files named as the network is, with one of these words for `net` or `links`. If one
    has the same ending, those with another do not count."""
    if not (parts := _LINK_WORD.match(network.name.removesuffix(".gz"))):
        return []
    before, (after, _, ending) = parts[1], parts[2].partition(".")
    pattern = rf"{re.escape(before)}({'|'.join(words)}){re.escape(after)}(\.\w+)?(\.gz)?"
    found = [path for path in _listing(network.parent) if re.fullmatch(pattern, path.name, re.I)]
    found = [path for path in found if path.is_file()]
    alike = [p for p in found if p.name.lower().removesuffix(".gz").endswith(ending.lower())]
    return [p for p in alike or found if p.suffix != ".gz" or p.with_suffix("") not in found]


def _demand_beside(network: Path, options: Options) -> Path:
    """`X_net` goes with `X_trips` and `C22` with `D22`, as does a folder's only demand file."""
    found = _partners(network, ("trips", "demands?", "od", "od_?matrix", "matrix"))
    if not found and network.name[:1] in "Cc":
        name = "d" + network.name[1:].lower().removesuffix(".gz")
        found = [p for p in _listing(network.parent) if p.name.lower().removesuffix(".gz") == name][
            :1
        ]
    if not found:
        found = [path for path in _files_in(network.parent, "demand", options) if path != network]
        if set(_files_in(network.parent, "network", options)) - set(found) != {network}:
            found = []
    if len(found) > 1:
        names = some_of((path.name for path in found), len(found))
        raise InputError(f"{network}: the demand could be in {names}; choose with --demand")
    if not found:
        raise InputError(f"{network}: no demand file found beside it; give one with --demand")
    return found[0]


def _with_coordinates(network: Network, path: Path, options: Options) -> Network:
    """A file of nodes that the user did not name is a courtesy, so its faults stop nothing."""
    if options.nodes is not None:
        if options.nodes.absolute() in options.files:
            return network
        return tabular.placed(network, tabular.node_table(TextFile(options.nodes, options)))
    if network.coordinates is None and options.files:
        for nodes in _partners(path, ("nodes?",))[:1]:
            try:
                if nodes.absolute() not in options.files:
                    return tabular.placed(network, tabular.node_table(TextFile(nodes, options)))
            except InputError as error:
                notice(f"no coordinates were read: {error}")
    return network
