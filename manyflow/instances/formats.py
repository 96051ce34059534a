"""From what the user names to an instance: find the files, tell their format and read them."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Generic, TypeVar

from manyflow.errors import InputError, some_of
from manyflow.instances import canad, generators, mnetgen, pairs, pisa, tntp
from manyflow.instances.network import Instance, Trips
from manyflow.instances.text import TextFile

T = TypeVar("T")
_HEAD = 1 << 16  # Bytes that are enough to tell a format.


@dataclass(frozen=True)
class Format(Generic[T]):
    name: str
    recognises: Callable[[TextFile], bool]
    read: Callable[[TextFile], T]


NETWORK_FORMATS: Sequence[Format[Instance]] = (
    Format("Mnetgen", mnetgen.is_network, mnetgen.read_network),
    Format("TNTP", tntp.is_network, tntp.read_network),
    Format("Canad", canad.is_canad, canad.read_canad),
    Format("Mulgen", canad.is_mulgen, canad.read_mulgen),
    Format("Pisa", pisa.is_network, pisa.read_network),
    Format("C/D pair", pairs.is_network, pairs.read_network),
)
DEMAND_FORMATS: Sequence[Format[Trips]] = (
    Format("TNTP", tntp.is_trips, tntp.read_trips),
    Format("C/D pair", pairs.is_trips, pairs.read_trips),
)


def load(
    source: str | os.PathLike[str],
    demand: str | os.PathLike[str] | None = None,
    cost_first: bool = False,
) -> Instance:
    """Read a file or folder, or run a generator. `demand` replaces the demand found with it."""
    path = Path(source).expanduser()
    if isinstance(source, str) and generators.is_generator(source) and not os.path.isfile(path):  # noqa: PTH113
        instance = generators.generate(source)
    else:
        path = _network_in(path) if os.path.isdir(path) else path  # noqa: PTH112
        instance = _read(path, "network", NETWORK_FORMATS, "demand", DEMAND_FORMATS)
    if cost_first:
        instance = _swap_cost_and_capacity(instance)
    if demand is None and (instance.demand is not None or instance.commodities is not None):
        return instance
    if instance.commodities is not None:
        raise InputError(f"{path}: this format has its own supplies, and takes no --demand")
    path = _demand_beside(path) if demand is None else Path(demand).expanduser()
    trips = _read(path, "demand", DEMAND_FORMATS, "network", NETWORK_FORMATS)
    return replace(instance, demand=trips.on(instance.network))


def _read(
    path: Path, role: str, formats: Sequence[Format[T]], other: str, others: Sequence[Format]
) -> T:
    head = TextFile.open(path, _HEAD)
    if found := _format_of(head, formats):
        return found.read(TextFile.open(path))
    rows = head.rows()
    if not rows:
        raise head.error(1, "the file is empty")
    if found := _format_of(head, others):
        raise head.error(
            rows[0].line,
            f"this is a {found.name} {other} file where a {role} file is needed; are the two "
            "swapped? Give the network as the input and the demand with --demand",
        )
    raise head.error(
        rows[0].line,
        f"{' '.join(rows[0].fields)[:40]!r} does not start a {role} file in a known format "
        f"({', '.join(known.name for known in formats)})",
    )


def _format_of(head: TextFile, formats: Sequence[Format[T]]) -> Format[T] | None:
    return next((known for known in formats if known.recognises(head)), None)


def _files_in(folder: Path, formats: Sequence[Format]) -> Iterator[Path]:
    """The files of a folder that are in these formats, passing over side tables."""
    for path in sorted(folder.iterdir()):
        if path.is_file() and not re.search(
            r"^\.|_(flow|node|toll)\.|\.(arc|mut|sup)$", path.name, re.I
        ):
            try:
                if _format_of(TextFile.open(path, _HEAD), formats):
                    yield path
            except InputError:
                continue


def _network_in(folder: Path) -> Path:
    found = list(_files_in(folder, NETWORK_FORMATS))
    if not found:
        raise InputError(f"{folder}: the folder holds no network file in a known format")
    if len(found) > 1:
        names = some_of((path.name for path in found), len(found))
        raise InputError(f"{folder}: the folder holds several networks ({names}); name one")
    return found[0]


def _demand_beside(network: Path) -> Path:
    """`X_net` goes with `X_trips` and `C22` with `D22`, as does a folder's only demand file."""
    name = network.name.removesuffix(".gz")
    partners = (re.sub("(.*)net(work)?", r"\1trips", name, flags=re.I), re.sub("^[Cc]", "D", name))
    expected = [partner for partner in partners if partner != name]
    siblings = sorted(network.parent.iterdir())
    for partner in expected:
        for path in siblings:
            if path.name.lower().removesuffix(".gz") == partner.lower():
                return path
    demands = list(_files_in(network.parent, DEMAND_FORMATS))
    if len(demands) == 1 and list(_files_in(network.parent, NETWORK_FORMATS)) == [network]:
        return demands[0]
    tried = f" (looked for {expected[0]})" if expected else ""
    raise InputError(f"{network}: no demand file found beside it{tried}; give one with --demand")


def _swap_cost_and_capacity(instance: Instance) -> Instance:
    network = instance.network
    if list(network.columns) != ["capacity", "cost"]:
        raise InputError(f"{network.source.name}: --cost-first applies only to C/D pairs")
    columns = {"cost": network.columns["capacity"], "capacity": network.columns["cost"]}
    return replace(instance, network=replace(network, columns=columns))
