"""Excel workbooks. The sheets of links, demand and nodes are told by their headers."""

import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import repeat
from typing import Any

import numpy as np

from manyflow.errors import InputError, choose, optional
from manyflow.instances.formats import beside, tabular
from manyflow.instances.formats.links.reading import Context, read_links
from manyflow.instances.formats.records import BEARS_ON_THE_ANSWER, Records
from manyflow.instances.formats.sheets import TOP, Sheet
from manyflow.instances.formats.text import TextFile, is_number
from manyflow.instances.limits import check_limit
from manyflow.instances.network import Instance, Source, Supplies, Trips
from manyflow.instances.spellings import NODES, words_of

_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def is_workbook(file: TextFile) -> bool:
    return file.head.data.startswith((_ZIP, _OLD_EXCEL))


def read_network(file: TextFile) -> Instance:
    sheets = sheets_in(file)
    links = _pick(file, sheets, tabular.has_links, "links", "sheet")
    others = [sheet for sheet in sheets if sheet is not links]
    own = [Records.of_sheet(sheet, NODES, "node") for sheet in filter(tabular.has_nodes, others)]
    nodes = own[-1] if own and file.options.nodes is None else tabular.nodes_beside(file)
    instance = read_links(tabular.links_in(links), nodes, Context())
    unread = [sheet for sheet in others if nodes is None or sheet is not nodes.sheet]
    file.options.notes.unused_files += [_named(sheet) for sheet in unread if _is_telling(sheet)]
    if any(map(tabular.has_trips, others)) or (others and file.options.matrix):
        return replace(instance, trips=lambda: _trips(file, others))
    return instance


def read_trips(file: TextFile) -> Trips | Supplies:
    return _trips(file, sheets_in(file))


def _trips(file: TextFile, sheets: list[Sheet]) -> Trips | Supplies:
    sheet, notes = _pick(file, sheets, tabular.has_trips, "demand", "matrix"), file.options.notes
    notes.unused_files[:] = [name for name in notes.unused_files if name != _named(sheet)]
    return tabular.trips_in(sheet)


def _named(sheet: Sheet) -> str:
    return f"the sheet {sheet.title!r}"


def _is_telling(sheet: Sheet) -> bool:
    """Whether it could change the answer, unless the user has chosen among sheets of its kind."""
    options = sheet.options
    if (options.matrix and tabular.has_trips(sheet)) or (
        options.sheet and tabular.has_links(sheet)
    ):
        return False
    has_numbers = any(is_number(cell) for row in sheet.rows[:TOP] for cell in row)
    headings = " ".join(map(words_of, sheet.rows[sheet.widest()][:100]))
    return _is_named_otherwise(sheet) or bool(has_numbers and BEARS_ON_THE_ANSWER.search(headings))


def _is_named_otherwise(sheet: Sheet) -> bool:
    """As turns, tolls or modules are, whose tables may look like one of links."""
    return bool(re.fullmatch("|".join(beside.BEARING), sheet.title.replace(" ", "_"), re.I))


def _pick(
    file: TextFile, sheets: list[Sheet], fits: Callable[[Sheet], bool], role: str, option: str
) -> Sheet:
    by_title = {sheet.title.lower(): sheet for sheet in sheets}
    if (chosen := getattr(file.options, option)) is not None:
        return choose(by_title, chosen, f"sheet of {file.path}:")
    found = list(filter(fits, sheets)) or ([by_title[role]] if role in by_title else sheets)
    found = [sheet for sheet in found if not _is_named_otherwise(sheet)] or found
    if len(found) != 1:
        raise InputError(
            f"{file.path}: which sheet has the {role}? Choose from "
            f"{', '.join(sheet.title for sheet in found) or 'none'} with --{option} NAME"
        )
    return found[0]


def sheets_in(file: TextFile) -> list[Sheet]:
    if file.data.startswith(_OLD_EXCEL):
        raise InputError(f"{file.path}: this is an old or locked workbook; save it as .xlsx or CSV")
    try:
        with zipfile.ZipFile(io.BytesIO(file.data)) as archive:
            parts = archive.infolist()
            check_limit(sum(p.file_size for p in parts), "bytes", f"{file.path}, decompressed")
            if "xl/workbook.xml" not in archive.namelist():
                raise InputError(
                    f"{file.path}: this archive is no Excel workbook; unpack it, or save it as "
                    ".xlsx or CSV"
                )
            has_formulas = False
            for part in parts:
                content = archive.read(part)
                has_formulas |= b"<f>" in content or b"<f " in content
                if b"<!ENTITY" in content:
                    raise InputError(f"{file.path}: XML entities are not allowed")
        with warnings.catch_warnings(action="ignore"):
            return [sheet for sheet in _read(file, has_formulas) if sheet.rows]
    except InputError:
        raise
    except Exception as error:  # A damaged workbook raises whatever its parser meets first.
        raise InputError(f"{file.path}: the workbook is damaged ({error!r:.100})") from None


def _read(file: TextFile, has_formulas: bool) -> Iterator[Sheet]:
    """A formula that was never calculated keeps its text, so that it is not taken for empty."""
    openpyxl = optional("openpyxl", "excel", f"reading {file.path}")
    books = [
        openpyxl.load_workbook(io.BytesIO(file.data), read_only=True, data_only=calculated)
        for calculated in ([True, False] if has_formulas else [True])
    ]
    size = 0
    for pages in zip(*(book.worksheets for book in books), strict=True):
        rows, lines, name = [], [], f"{file.path}, sheet {pages[0].title}"
        for page in pages:
            page.reset_dimensions()
        formulas = pages[1].values if has_formulas else repeat(())
        for line, (row, written) in enumerate(zip(pages[0].rows, formulas, strict=False), 1):
            check_limit(size := size + len(row) + 10, "sheet cells", name)
            if any(cells := list(map(_text, row, written or repeat(None)))):
                rows.append(cells)
                lines.append(line)
        width = max(map(len, rows), default=0)
        check_limit(width * len(rows), "sheet cells", name)
        rows = [row + [""] * (width - len(row)) for row in rows]
        source = Source(name, np.array(lines, dtype=np.int64), "row")
        yield Sheet(rows, source, file.options, pages[0].title)


def _text(cell: Any, formula: object) -> str:
    if cell.value is None:
        return "" if formula is None or cell.data_type == "str" else f"{formula} (not calculated)"
    if isinstance(cell.value, int) and set(digits := cell.number_format or "") == {"0"}:
        return str(cell.value).zfill(len(digits))  # The id 7, shown as 007.
    return str(cell.value).replace("\xa0", " ").strip()
