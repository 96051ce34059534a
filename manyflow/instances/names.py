"""The user's names for nodes and zones: reading them from text, and finding them again."""

import re
import unicodedata
from collections.abc import Hashable, Sequence

import numpy as np

from manyflow.arrays import Ints, Names
from manyflow.errors import notice, some_of

_WHOLE = re.compile(r"(0|-?[1-9][0-9]{0,17})([.,]0+)?")
_ALL_PLAIN = re.compile(r"(?:(?:0|-?[1-9][0-9]{0,17});)*+")
_FRACTION = re.compile(r"[0-9]+[.,]0*[1-9][0-9]*")


def objects(values: Sequence[Hashable]) -> Names:
    """An array of any names, even tuples."""
    return np.fromiter(values, object, len(values))


def read_names(cells: Sequence[str]) -> Names:
    """Integers if all are plainly so, and otherwise text: `007` and `7` are two names.

    `12.0` is 12, as a spreadsheet writes it, unless other names have decimals that matter.
    """
    if _ALL_PLAIN.fullmatch(text := ";".join(cells) + ";") and text.count(";") == len(cells):
        return np.fromiter(map(int, cells), np.int64, len(cells))
    distinct = set(cells)
    whole = {cell: match[1] for cell in distinct if (match := _WHOLE.fullmatch(cell))}
    if len(whole) == len(distinct):
        numbers = {cell: int(digits) for cell, digits in whole.items()}
        return np.fromiter(map(numbers.__getitem__, cells), np.int64, len(cells))
    if any(map(_FRACTION.fullmatch, distinct)):
        whole = {}
    texts = {cell: unicodedata.normalize("NFC", whole.get(cell, cell)) for cell in distinct}
    return objects([texts[cell] for cell in cells])


def positions(known: Names, wanted: Names, where: str, exactly: bool = False) -> Ints:
    """Where each wanted name is among the known ones, or -1.

    Unless `exactly`, a name may match the only one that differs in case, and a number the only
    one with leading zeros, which a spreadsheet would have removed.
    """
    if known.dtype.kind == wanted.dtype.kind == "i" and len(known):
        if known.min() >= 0 and known.max() < 4 * len(known):  # Plain numbering needs no search.
            table = np.full(known.max() + 3, -1, np.int32)
            table[np.asarray(known, int) + 1] = np.arange(len(known))
            return table.take(np.asarray(wanted, int) + 1, mode="clip")
        order = np.argsort(known)
        place = order[np.searchsorted(known[order], wanted).clip(max=len(known) - 1)]
        return np.where(known[place] == wanted, place, -1).astype(np.int32)
    names, asked = known.tolist(), wanted.tolist()
    index = {name: place for place, name in enumerate(names)}
    if exactly:
        return np.array([index.get(name, -1) for name in asked], np.int32)
    if missing := [name for name in dict.fromkeys(asked) if name not in index]:
        used, alike = set(asked), _alike(names)  # Whoever uses both 7 and "7" tells them apart.
        by_text = {str(name): place for name, place in index.items() if name not in used}
        guessed = []
        for name in missing:
            index[name] = by_text.get(str(name), -1)
            similar = alike.get(_loose(name), [])
            if isinstance(name, str):
                texts = [other for other in similar if isinstance(other, str)]
                similar = [other for other in texts if _loose(other, "") == _loose(name, "")]
            if index[name] < 0 and len(similar) == 1:
                index[name] = index[similar[0]]
                guessed.append(f"{name!r} as {similar[0]!r}")
        if guessed:
            notice(f"{where}: read {some_of(guessed, len(guessed), most=3)}")
    return np.fromiter(map(index.__getitem__, asked), np.int32, len(asked))


def report_lookalikes(names: Names, where: str) -> None:
    if names.dtype.kind == "i":
        return
    groups = [" and ".join(map(repr, g)) for g in _alike(names.tolist()).values() if len(g) > 1]
    if groups:
        notice(f"{where}: these are different nodes: {some_of(groups, len(groups), most=3)}")


def _alike(names: Sequence[Hashable]) -> dict[str, list[Hashable]]:
    groups: dict[str, list[Hashable]] = {}
    for name in names:
        groups.setdefault(_loose(name), []).append(name)
    return groups


def _loose(name: Hashable, padding: str = "0") -> str:
    return " ".join(str(name).casefold().split()).lstrip(padding)
