"""The one rule by which a row of another table names links: by id, by position or by their ends."""

from collections import defaultdict
from collections.abc import Hashable
from functools import cached_property

import numpy as np

from manyflow.errors import InputError
from manyflow.instances.formats.records import Records, as_text
from manyflow.instances.names import objects, read_names
from manyflow.instances.network import Network


class LinkNames:
    """Each method gives, for each row, the links that it means. An empty cell gives None."""

    def __init__(self, network: Network, records: Records) -> None:
        self._network, self._records = network, records

    def by_id(self, place: int, must_exist: bool = True) -> list[list[int] | None]:
        """Both directions of a two-way link have its id."""
        network, known = self._network, defaultdict(list)
        if network.ids is None:
            raise InputError(
                f"{self._records.source.name}: {self._records.header[place]!r} names links by id, "
                f"and {network.source.name} has no link_id; name them by their two ends"
            )
        for link, name in enumerate(_ids(map(as_text, network.ids.tolist()))):
            known[name].append(link)
        names = _ids(self._records.text(place))
        for row, name in enumerate(names):
            if name and name not in known and must_exist:
                raise self._error(row, f"no link has the id {name!r}")
        return [known[name] if name else None for name in names]

    def by_position(self, place: int) -> list[list[int] | None]:
        """A cell may also have the ends, as a tuple or as `tail->head`."""
        found, count = list[list[int] | None](), self._network.link_count
        cells = zip(
            self._records.columns[place].tolist(), _ids(self._records.text(place)), strict=True
        )
        for row, (cell, text) in enumerate(cells):
            if isinstance(cell, tuple) or "->" in text:
                ends = (
                    cell if isinstance(cell, tuple) else [end.strip() for end in text.split("->")]
                )
                names = objects(ends) if isinstance(cell, tuple) else read_names(ends)
                found += self._between(names, row) if len(ends) == 2 else [[]]
            else:
                found.append(
                    [int(text)]
                    if text.isdecimal() and int(text[:19]) < count
                    else []
                    if text
                    else None
                )
            if found[-1] == []:
                raise self._error(
                    row,
                    f"no link {text:.40}: {self._records.header[place]} must be a position from 0 "
                    f"to {count - 1}, or the tail and head of a link",
                )
        return found

    def by_ends(self, tail: int, head: int) -> list[list[int] | None]:
        """Parallel links are all meant."""
        records = self._records
        is_empty = records.is_empty(tail) & records.is_empty(head)
        found, rows = list[list[int] | None]([None] * len(records)), np.flatnonzero(~is_empty)
        meant = self._between(records.take(rows).names(tail, head), rows)
        for row, links in zip(rows.tolist(), meant, strict=True):
            found[row] = links
        return found

    def _between(self, names: np.ndarray, rows: np.ndarray | int) -> list[list[int]]:
        ends = self._network.find(names, self._records.source.name).reshape(-1, 2)
        found = [self._by_ends.get((tail, head), []) for tail, head in ends.tolist()]
        if [] in found:
            tail, head = names.reshape(-1, 2)[place := found.index([])]
            raise self._error(int(np.atleast_1d(rows)[place]), f"there is no link {tail} -> {head}")
        return found

    @cached_property
    def _by_ends(self) -> dict[Hashable, list[int]]:
        network, links = self._network, defaultdict[Hashable, list[int]](list)
        for link, ends in enumerate(zip(network.tail.tolist(), network.head.tolist(), strict=True)):
            links[ends].append(link)
        return links

    def _error(self, row: int, cause: str) -> InputError:
        return InputError(f"{self._records.source.locate(row)}: {cause}")


def _ids(cells: object) -> list[str]:
    """As text, in which 12.0 is 12."""
    return list(map(str, read_names(list(cells)).tolist()))  # type: ignore[call-overload]
