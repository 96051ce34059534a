"""What the user can say about how files are to be read."""

import codecs
import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from numbers import Real
from pathlib import Path

import numpy as np

from manyflow.arrays import Floats
from manyflow.errors import InputError, choose
from manyflow.instances.notes import Notes


@dataclass(frozen=True)
class Options:
    """The fields are keywords of `manyflow.read`, apart from those from `has_cost` on."""

    columns: Mapping[str, str] = field(default_factory=dict)
    fill: Mapping[str, float] = field(default_factory=dict)
    through_zones: bool = False
    two_way: bool | None = None
    drop_unreachable: bool = False
    nodes: Path | None = None
    encoding: str | None = None
    decimal: str | None = None
    cost_first: bool = False
    sheet: str | None = None
    matrix: str | None = None
    zones: str | None = None
    length_unit: str | None = None
    admissible_paths: bool = False
    hop_limits: bool = False
    modules: str | None = None
    close_zones: bool = False
    turns: object = field(default=None, compare=False)
    ban_u_turns: bool = False
    max_hops: int | None = None
    path_limits: Mapping[str, float] = field(default_factory=dict)
    has_cost: bool = False
    """Whether the user has named one, which may need no times."""
    takes_turns: bool = field(default=True, compare=False)
    """Whether the problem is of a kind that can."""
    classes: Mapping[Hashable, str | None] = field(default_factory=dict)
    """The classes of traffic, each with the use that the user has given it."""
    uses: dict[Hashable, str] = field(default_factory=dict)
    """Each class's name in `allowed_uses`, once the links have shown which there are."""
    notes: Notes = field(default_factory=Notes)
    files: list[Path] = field(default_factory=list)
    """Grows as files are read, so that no output is ever written over one of them."""

    def __post_init__(self) -> None:
        for name in ("columns", "fill", "path_limits"):
            if not isinstance(getattr(self, name), Mapping):
                raise InputError(f"{name} must be a dictionary by column name")
        for name, value in self.fill.items():
            if not isinstance(value, Real) or math.isnan(value) or value < 0:
                raise InputError(f"--fill {name} must be zero or more, not {value!r}")
        if self.close_zones and self.through_zones:
            raise InputError("--close-zones and --through-zones say the opposite; give only one")
        if self.decimal is not None:
            choose(dict.fromkeys(("point", "comma")), self.decimal, "decimal mark")
        if self.encoding is not None:
            try:
                codecs.lookup(self.encoding)
                "".encode(self.encoding).decode(self.encoding)
                "a".encode(self.encoding)
            except (LookupError, UnicodeError):
                raise InputError(f"unknown encoding {self.encoding!r}") from None

    def filled(self, columns: Mapping[str, Floats], count: int) -> dict[str, Floats]:
        """With `fill` wherever a value is missing or not finite, or a capacity is zero.

        Under `modules`, a fixed cost is a set-up cost, and makes no fixed-charge design.
        """
        filled = dict(columns)
        for name, value in self.fill.items():
            column = filled.get(name, np.full(count, np.nan))
            gap = ~np.isfinite(column) | ((column == 0) & (name == "capacity"))
            filled[name] = np.where(gap, float(value), column)
        if self.modules is not None and "fixed_cost" in filled:  # Another name for the same.
            filled["setup_cost"] = filled.pop("fixed_cost")
        return filled
