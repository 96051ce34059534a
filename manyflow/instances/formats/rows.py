"""Rows of named values, gathered by column in space that is linear in the number of values."""

from collections import defaultdict
from collections.abc import Iterable, Mapping

import numpy as np

from manyflow.errors import notice, some_of
from manyflow.instances.formats.records import BEARS_ON_THE_ANSWER, Records
from manyflow.instances.network import Source
from manyflow.instances.options import Options
from manyflow.instances.spellings import is_known, plain

_FREE_CELLS, _CELLS_PER_VALUE = 20_000, 3
_MOST_KNOWN = 60  # Columns that are kept for their headings, however empty they are.


class Rows:
    """In a table, each row has a cell for every name. So the rarest names are left out, unless the
    readers know them."""

    def __init__(self, rows: Iterable[Mapping[str, object]] = ()) -> None:
        self._columns: dict[str, tuple[list[int], list[object]]] = defaultdict(lambda: ([], []))
        self._texts: dict[str, str] = {}
        self._count = 0
        for row in rows:
            self.add(row)

    def __len__(self) -> int:
        return self._count

    def add(self, row: Mapping[str, object]) -> None:
        for name, value in row.items():
            places, values = self._columns[name]
            if value is not None:
                places.append(self._count)
                values.append(self._texts.setdefault(value, value) if type(value) is str else value)
        self._count += 1

    def records(self, source: Source, options: Options, is_file: bool = True) -> Records:
        """It gives up its values."""
        header, columns = self._kept(source, options), []
        for name in header:
            places, values = self._columns.pop(name)
            columns.append(np.full(self._count, None))
            columns[-1][places] = np.fromiter(values, object, len(values))
        return Records(header, columns, source, options, is_file=is_file)

    def _kept(self, source: Source, options: Options) -> list[str]:
        filled = {name: len(places) for name, (places, _) in self._columns.items()}
        most = (_FREE_CELLS + _CELLS_PER_VALUE * sum(filled.values())) // max(self._count, 1)
        if len(filled) <= most:
            return list(filled)
        asked = set(map(plain, (*options.columns.values(), *options.path_limits)))
        ranked = sorted(filled, key=filled.__getitem__, reverse=True)
        known = [name for name in ranked if plain(name) in asked or is_known(name)]
        kept = {*ranked[:most], *known[:_MOST_KNOWN]}
        options.notes.remark(f"{len(filled) - len(kept):,} rare properties are not read")
        if lost := [
            n for n in filled if n not in kept and BEARS_ON_THE_ANSWER.search(n[:200].lower())
        ]:
            names = some_of(map(repr, lost), len(lost))
            notice(f"{source.name}: not used, since few rows have them: {names}")
        return [name for name in filled if name in kept]
