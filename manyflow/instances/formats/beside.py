"""The files that lie beside a network and go with it."""

import re
from collections.abc import Sequence
from pathlib import Path

from manyflow.errors import InputError
from manyflow.instances.options import Options

LINK_WORD = re.compile(r"(.*)(?:network|net|links?|edges?|arcs?)(?![a-z])(.*)", re.I)
RESULTS = re.compile(r"performance|results?|output|assign|summary|skim|solution", re.I)
BEARING = (
    *("movements?", "turns?", "turn_?(?:penalt|restrict|ban|prohibit)[a-z]*", "tolls?", "settings"),
    *("(?:link|movement|segment|lane)_tod", "segments?", "signal_timing_plan", "mode_type"),
    *("demand_period", "link_type", "agent_type", "modules?", "capacit(?:y|ies)", "costs?"),
    *("closures?", "restrictions?", "preloads?", "suppl(?:y|ies)", "scenarios?", "classes"),
)
"""The names of files, sheets and tables that could change the answer."""


def listing(folder: Path) -> list[Path]:
    try:
        return sorted(folder.iterdir())
    except OSError as error:
        raise InputError(f"{folder}: {error.strerror}") from None


def partners(network: Path, words: Sequence[str]) -> list[Path]:
    """The files named as the network is, with one of these words for `net` or `links`. If one
    has the same ending, those with another do not count."""
    if not (parts := LINK_WORD.match(network.name.removesuffix(".gz"))):
        return []
    before, (after, _, ending) = parts[1], parts[2].partition(".")
    pattern = rf"{re.escape(before)}({'|'.join(words)}){re.escape(after)}(\.\w+)?(\.gz)?"
    found = [path for path in listing(network.parent) if re.fullmatch(pattern, path.name, re.I)]
    found = [path for path in found if path.is_file()]
    alike = [p for p in found if p.name.lower().removesuffix(".gz").endswith(ending.lower())]
    return once(alike or found)


def once(paths: list[Path]) -> list[Path]:
    """Without the gzipped copies of the others."""
    return [path for path in paths if path.suffix != ".gz" or path.with_suffix("") not in paths]


def named(network: Path, stem: str) -> Path | None:
    """A table such as `node.csv`, in the singular or the plural."""
    names = {f"{stem}{plural}.csv{zipped}" for plural in ("", "s") for zipped in ("", ".gz")}
    return next((path for path in listing(network.parent) if path.name.lower() in names), None)


def note_unused(network: Path, options: Options, is_folder: bool) -> None:
    """The companions that could bear on the answer. If a whole folder was given, those are any in
    it with such a name, and further tables of demand. `Notes` lose the ones that are read later."""
    found = [path for word in BEARING for path in partners(network, [word])]
    if is_folder:
        words = "|".join([*BEARING, "demands?", "trips", "od"])
        telling = re.compile(
            rf"(^|[\W_])({words})([\W_].*)?\.(csv|tsv|txt|xlsx|ya?ml|omx)(\.gz)?$", re.I
        )
        found += [
            p
            for p in listing(network.parent)
            if telling.search(p.name) and not RESULTS.search(p.name)
        ]
    unread = (path.name for path in dict.fromkeys(found) if path.absolute() not in options.files)
    options.notes.unused_files += unread
