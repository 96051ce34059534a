"""What a read has understood: the readers' notes, and the account that the user gets of them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from html import escape
from typing import NamedTuple

from manyflow.errors import notice, some_of
from manyflow.instances.units import Unit


class Column(NamedTuple):
    table: str
    heading: str
    meaning: str
    """Empty if it is not known."""
    feeds: str | None = None
    """The link column that it goes into, which the model may or may not read. With None, it is
    used if it has a meaning."""
    matters: bool = False
    """Whether the user should hear of it, if it is not used."""
    file: str = ""
    """That of a table other than the links."""

    def is_used(self, read: Collection[str]) -> bool:
        return bool(self.meaning) if self.feeds is None else self.feeds in read


@dataclass
class Notes:
    """They grow as files are read."""

    format: str = ""
    columns: list[Column] = field(default_factory=list)
    units: dict[str, Unit] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)
    unused_files: list[str] = field(default_factory=list)
    """Files, sheets and tables."""

    @property
    def capacity_unit(self) -> Unit | None:
        names = ("capacity", "lane_capacity", "total_capacity")
        return next((self.units[name] for name in names if name in self.units), None)

    def factor_of_demand(self, own: Unit | None, where: str) -> float:
        """What turns demand into the unit of the capacities, for bit rates and weights. Traffic is
        not converted, since it is not even over a day."""
        unit = self.capacity_unit
        if own is None or unit is None or own[1:] == unit[1:]:
            return 1.0
        if own.dimension != unit.dimension or own.dimension == "traffic":
            notice(
                f"{where}: the unit of demand is {own.name}, and that of capacity "
                f"{unit.name}; neither is converted, so see --demand-scale"
            )
            return 1.0
        self.remark(f"demand is converted from {own.name} to {unit.name}")
        return own.size / unit.size

    def judged(self, read: Collection[str]) -> dict[Column, bool]:
        """Whether each column is used. One that has been noted twice is, if either says so."""
        used = {(own.file, own.heading) for own in self.columns if own.is_used(read)}
        return {
            own: own.is_used(read)
            for own in self.columns
            if own.is_used(read) or (own.file, own.heading) not in used
        }

    def remark(self, text: str) -> None:
        if text not in self.remarks:
            self.remarks.append(text)

    def passed_over(self, read: Collection[str], has_cost: bool) -> dict[str, str]:
        """By file, a few words on what looks meaningful and was not used. The links' file is "".

        Whoever has named a cost knows which of the usual parameters it leaves out.
        """
        headings, parts = defaultdict[str, dict](dict), defaultdict[str, list[str]](list)
        for column, is_used in self.judged(read).items():
            is_expected = has_cost and column.meaning not in ("", "toll", "background")
            if column.matters and not (is_used or is_expected):
                headings[column.file][repr(column.heading)] = None
        for file, own in headings.items():
            parts[file].append(
                f"the column{'s' * (len(own) > 1)} {some_of(own, len(own), most=20)}"
            )
        if self.unused_files:
            parts[""].append(some_of(self.unused_files, len(self.unused_files), most=20))
        return {file: " and ".join(own) for file, own in parts.items()}


@dataclass(frozen=True, repr=False)
class Reading:
    format: str
    files: Sequence[str]
    files_not_used: Sequence[str]
    columns: Mapping[str, Mapping[str, str]]
    """By table and heading: what each column was used as."""
    columns_not_used: Mapping[str, Sequence[str]]
    units: Mapping[str, str]
    cost: str
    closed_zones: Sequence[object]
    remarks: Sequence[str]

    @classmethod
    def of(
        cls,
        notes: Notes,
        link_columns: Collection[str],
        read: Collection[str],
        files: Sequence[str],
        cost: str,
        closed_zones: Sequence[object],
    ) -> Reading:
        """`read` are those of the link columns that the model reads."""
        columns = notes.judged(read)
        if not any(column.table == "links" for column in columns):  # The format names them.
            columns = {Column("links", n, n, n): n in read for n in link_columns} | columns
        used, unused = defaultdict[str, dict[str, str]](dict), defaultdict[str, list[str]](list)
        for column, is_used in columns.items():
            if is_used:
                used[column.table][column.heading] = column.meaning or "a parameter"
            else:
                unused[column.table].append(column.heading)
        return cls(
            format=notes.format,
            files=files,
            files_not_used=list(notes.unused_files),
            columns=dict(used),
            columns_not_used=dict(unused),
            units={name: unit.name for name, unit in notes.units.items()},
            cost=cost,
            closed_zones=closed_zones,
            remarks=list(notes.remarks),
        )

    def summary(self) -> dict[str, object]:
        zones = [zone if isinstance(zone, int) else str(zone) for zone in self.closed_zones]
        return asdict(self) | {"closed_zones": zones}

    def __repr__(self) -> str:
        lines = [("format", self.format), ("files", ", ".join(self.files))]
        lines.append(("files not used", ", ".join(self.files_not_used)))
        for table in {**self.columns, **self.columns_not_used}:
            used = self.columns.get(table, {}).items()
            lines.append((table, ", ".join(h if h == m else f"{h} as {m}" for h, m in used)))
            lines.append(("  not used", ", ".join(self.columns_not_used.get(table, ()))))
        lines.append(("units", ", ".join(f"{name}: {unit}" for name, unit in self.units.items())))
        zones = some_of(map(str, self.closed_zones), len(self.closed_zones), most=5)
        lines += [("cost", self.cost), ("closed zones", zones or "none")]
        lines += [("remark", remark) for remark in self.remarks]
        return "\n".join(f"{name:16}{text}" for name, text in lines if text)

    def _repr_html_(self) -> str:
        return f"<pre>{escape(repr(self))}</pre>"
