"""Where a network's files are: in a folder, or among the public ones that `tntp:NAME` downloads."""

import logging
import os
import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from manyflow.errors import InputError, notice, some_of
from manyflow.instances.formats.beside import LINK_WORD, RESULTS, listing, named, once, partners
from manyflow.instances.formats.registry import ROLES, foreign, format_of, refuse_foreign
from manyflow.instances.formats.text import TextFile
from manyflow.instances.options import Options
from manyflow.instances.spellings import plain

_SIDE_FILE = re.compile(
    r"^[.~]|(^|_)(flow|nodes?|toll|config)\.|\.(arc|mut|sup|npz|md|rst|html?|log|ya?ml|py)$"
    r"|^(readme|licen[cs]e|notice|changelog|movements?|turns?|zones?|poi|link_tod)(?![a-z_])|^readme",
    re.I,
)
_RESULT = "link,tail,head,flow"
_RANKS = {
    "table": 1,
    "Excel": 1,
    "GeoJSON": 2,
    "GraphML": 2,
    "SQLite": 2,
    "node-link JSON": 2,
    "GML": 2,
}
"""Tables count only if there is nothing else, and maps, which are often exports, after those."""


def _files_in(folder: Path, role: str, options: Options) -> list[Path]:
    """The files of a folder in this role, and of the first rank that has any."""
    found = {}
    for path in listing(folder):
        with suppress(InputError):
            file = TextFile(path, replace(options, files=[]))  # To look is not to read.
            if _SIDE_FILE.search(path.name) or file.head.text.startswith(_RESULT) or foreign(file):
                continue
            if known := format_of(file, ROLES[role]):
                is_gmns = known.name == "table" and "from_node_id" in file.head.text[:2000]
                found[path] = 0 if is_gmns else _RANKS.get(known.name, 0)
    found = {path: rank for path, rank in found.items() if not RESULTS.search(path.name)} or found
    return [path for path, rank in found.items() if rank == min(found.values())]


def _is_gmns(links: Path) -> bool:
    return (
        named(links, "node") is not None
        and "from_node_id" in TextFile(links, Options()).head.text[:2000]
    )


def network_in(folder: Path, options: Options) -> Path:
    found = _files_in(folder, "network", options)
    found = [path for path in found if LINK_WORD.match(path.name)] or found
    found = [
        path for path in found if re.match(r"links?\.csv", path.name, re.I) and _is_gmns(path)
    ] or found
    if not found:
        for path in filter(Path.is_file, listing(folder)):
            refuse_foreign(TextFile(path, options))
        raise InputError(f"{folder}: the folder holds no network file in a known format")
    if len(found) > 1:
        names = some_of((path.name for path in found), len(found))
        raise InputError(f"{folder}: the folder holds several networks ({names}); name one")
    return found[0]


def _matrices_of_graph(network: Path) -> list[Path]:
    if not (parts := re.fullmatch(r"(.*)\.graph(\.gz)?", network.name, re.I)):
        return []
    pattern = rf"{re.escape(parts[1])}(\.\d+)?\.demands(\.gz)?"
    return once([p for p in listing(network.parent) if re.fullmatch(pattern, p.name, re.I)])


def demand_beside(network: Path, options: Options) -> Path | None:
    """`X_net` goes with `X_trips`, `X.graph` with `X.0000.demands` and `C22` with `D22`, as does a
    folder's only demand file."""
    words = ("trips", "demands?", "od", "od_?matrix", "matrix")
    found = _matrices_of_graph(network) or partners(network, words)
    if not found and network.name[:1] in "Cc":
        name = "d" + network.name[1:].lower().removesuffix(".gz")
        beside = listing(network.parent)
        found = [path for path in beside if path.name.lower().removesuffix(".gz") == name][:1]
    if not found and (matrices := network.with_name("matrices")).is_dir():  # As AequilibraE has.
        found = [path for path in listing(matrices) if path.suffix.lower() == ".omx"]
        found = [path for path in found if "skim" not in path.stem.lower()]
    if not found:
        found = [path for path in _files_in(network.parent, "demand", options) if path != network]
        if set(_files_in(network.parent, "network", options)) - set(found) != {network}:
            found = []
    if len(found) > 1:
        names = some_of((path.name for path in found), len(found))
        raise InputError(f"{network}: the demand could be in {names}; choose with --demand")
    return found[0] if found else None


TERMS = (
    "The data is for academic research only, and a publication must name its source: "
    "Transportation Networks for Research Core Team, "
    "https://github.com/bstabler/TransportationNetworks"
)
_HOST = "https://raw.githubusercontent.com"
_LIST = Path(__file__).with_name("catalogue.txt")


class _File(NamedTuple):
    name: str
    checksum: str
    origin: str


def is_entry(source: str) -> bool:
    return source.lower().startswith("tntp:")


def fetch(source: str) -> Path:
    """The folder of this network in the cache, with every file there and checked."""
    import pooch

    lines = _LIST.read_text("ascii").splitlines()
    files = [_File(*line.split()) for line in lines if not line.startswith("#")]
    folders = list(dict.fromkeys(file.name.partition("/")[0] for file in files))
    wanted = plain(source.partition(":")[2])
    found = [name for name in folders if wanted in (plain(name), plain(name.partition("-")[0]))]
    if len(found) != 1:
        raise InputError(f"unknown network {source!r}; choose from tntp:{', '.join(folders)}")
    files = [file for file in files if file.name.startswith(f"{found[0]}/")]
    host = os.environ.get("MANYFLOW_MIRROR", _HOST).rstrip("/")
    cache = Path(os.environ.get("MANYFLOW_CACHE") or pooch.os_cache("manyflow")) / "tntp"
    store = pooch.create(
        cache,
        base_url="",
        registry={file.name: file.checksum for file in files},
        urls={file.name: f"{host}/{file.origin}" for file in files},
    )
    if not all((cache / file.name).exists() for file in files):
        notice(f"Downloading {found[0]} to {cache / found[0]}. {TERMS}")
    logger = pooch.get_logger()
    level = logger.level
    logger.setLevel(logging.WARNING)
    try:
        for file in files:
            store.fetch(file.name, downloader=pooch.HTTPDownloader(timeout=20))
    except (OSError, ValueError) as error:
        cause = "its checksum is wrong" if "hash" in str(error) else type(error).__name__
        addresses = "".join(f"\n  {host}/{file.origin}" for file in files)
        raise InputError(
            f"{source}: could not download {Path(file.name).name} ({cause}). Without a "
            f"connection, put these files in {cache / found[0]}:{addresses}"
        ) from None
    finally:
        logger.setLevel(level)
    return cache / found[0]
