"""A small table from a data frame, a text file or a workbook."""

import os
from collections.abc import Sequence

from manyflow.errors import InputError
from manyflow.filenames import as_path
from manyflow.instances.formats import workbook
from manyflow.instances.formats.records import Records
from manyflow.instances.formats.sheets import Sheet
from manyflow.instances.formats.text import TextFile
from manyflow.instances.options import Options
from manyflow.instances.spellings import Vocabulary

Layout = tuple[Vocabulary, tuple[str, ...]]
"""The columns that a table may have, and those that it needs."""


def records_of(table: object, name: str, layouts: Sequence[Layout], options: Options) -> Records:
    """A file must fit one of the layouts."""
    if not isinstance(table, str | os.PathLike):
        return Records.of_frame(table, name, options)

    def layout(sheet: Sheet) -> Layout | None:
        return next((own for own in layouts if sheet.found(own[0], *own[1])), None)

    file = TextFile(as_path(table), options)
    sheets = workbook.sheets_in(file) if workbook.is_workbook(file) else [Sheet.of(file, layout)]
    if not (sheets and sheets[0].rows):
        raise InputError(f"{file.path}: the table is empty")
    sheet = next(filter(layout, sheets), sheets[0])
    if sheet.title:  # The network's own workbook may have this sheet.
        unused = options.notes.unused_files
        unused[:] = [own for own in unused if own != f"the sheet {sheet.title!r}"]
    if (found := layout(sheet)) is None:
        return Records(sheet.rows[sheet.widest()], [], sheet.source, options, sheet)
    return Records.of_sheet(sheet, found[0], *found[1])
