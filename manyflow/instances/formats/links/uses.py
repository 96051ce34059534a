"""Which links and movements are open to cars, or to each class of traffic."""

import re
from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from manyflow.arrays import Bools

CARS = "auto"
_CARS = re.compile(r"\b(auto|a|car|sov|hov\d?|p|passenger|drive)\b")
_DEEPEST = 20  # Groups within groups.


def _listed(cell: str, groups: Mapping[str, str]) -> set[str]:
    """The uses and groups that a cell names, with all that those groups hold."""
    found, cells = set[str](), [cell]
    for _ in range(_DEEPEST):
        new = {use.strip() for own in cells for use in re.split("[,;|]", own.casefold())} - found
        found, cells = found | new, [groups[use] for use in new if use in groups]
    return found


def _is_among(use: str, listed: set[str], groups: Mapping[str, str]) -> bool:
    if use == CARS:
        return any(map(_CARS.search, listed - groups.keys()))
    return not listed.isdisjoint((use, use.removesuffix("s"), f"{use}s"))


def admitted(cells: Sequence[str], use: str, groups: Mapping[str, str]) -> Bools:
    """For cells of `allowed_uses`. `groups` has the uses of each group, which may be groups."""
    listed = {cell: _listed(cell, groups) for cell in set(cells)}
    verdicts = {
        cell: not cell or "all" in own - groups.keys() or _is_among(use, own, groups)
        for cell, own in listed.items()
    }
    return np.array([verdicts[cell] for cell in cells], bool)


def uses_of(
    classes: Mapping[Hashable, str | None], cells: Sequence[str], groups: Mapping[str, str]
) -> dict[Hashable, str]:
    """The use of each class: the one that it was given, or its name if the cells know that, or
    else that of cars."""
    known = {*groups}.union(*(_listed(cell, groups) for cell in {*cells, *groups.values()}))
    names = {name: str(name).casefold() for name in classes}
    return {
        name: CARS
        if (use := (given or names[name]).casefold()) in ("car", "cars")
        or not (given or _is_among(use, known, groups))
        else use
        for name, given in classes.items()
    }


def barred_column(name: Hashable) -> str:
    """The link column that is 1 where a class may not go."""
    return f"barred_to_{name}"


def spelled_out(modes: Sequence[str]) -> list[str]:
    """AequilibraE's modes, each of which is a letter, as lists of groups."""
    return [",".join(f"mode {ord(letter)}" for letter in cell) for cell in modes]


def groups_of(modes: Mapping[str, str]) -> dict[str, str]:
    """For those lists, from the name of each letter. Unless one is called car, cars have c."""
    modes = modes if "car" in modes.values() else {**modes, "c": "car"}
    return {f"mode {ord(letter)}": name for letter, name in modes.items() if len(letter) == 1}
