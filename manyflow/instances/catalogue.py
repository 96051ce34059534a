"""The public TNTP networks, which `tntp:NAME` downloads on first use."""

import logging
import os
from pathlib import Path
from typing import NamedTuple

from manyflow.errors import InputError, notice
from manyflow.instances.spellings import plain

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
