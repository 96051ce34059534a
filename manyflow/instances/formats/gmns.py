"""GMNS: a table of links, with node.csv and maybe its config, use groups, geometry and settings."""

import re
from dataclasses import replace

from manyflow.errors import InputError, notice
from manyflow.instances.formats import beside
from manyflow.instances.formats.links.reading import Context
from manyflow.instances.formats.records import Records
from manyflow.instances.formats.sheets import Sheet
from manyflow.instances.formats.text import TextFile
from manyflow.instances.spellings import Vocabulary
from manyflow.instances.units import Unit, length_unit, unit_of

_CONFIG = Vocabulary((), "", dict.fromkeys(("long_length", "speed", "crs"), ""))
_GROUPS = Vocabulary((), "", {"use_group": "", "uses": ""})
_PERIOD = Vocabulary((), "", {"demand_period_starting_hours": "", "demand_period_ending_hours": ""})
_GEOMETRY = Vocabulary((), "", {"geometry_id": "", "geometry": ""})


def context_of(file: TextFile) -> Context:
    config = _config(file)
    groups = _pairs(file, "use_group", _GROUPS)
    return Context(
        units=_units(config, file),
        crs=config.get("crs", ""),
        use_groups={group.casefold(): uses for group, uses in groups.items()},
        lines=_pairs(file, "geometry", _GEOMETRY),
        hours=_hours(file),
    )


def _hours(file: TextFile) -> float:
    """The length of DTALite's period of demand, if its settings have just one. Otherwise 1."""
    if (path := beside.named(file.path, "setting")) is None:
        return 1.0
    settings = TextFile(path, replace(file.options, files=[]))  # It counts as read if it tells.
    sheet, spans = Sheet.of(settings, lambda own: own.found(_PERIOD, *_PERIOD.spellings)), []
    if sheet.found(_PERIOD, *_PERIOD.spellings):
        records = Records.of_sheet(sheet, _PERIOD, *_PERIOD.spellings)
        start, end = records.measures(records.match(_PERIOD)).values()
        spans = list(set(zip(start.values.tolist(), end.values.tolist(), strict=True)))
    elif "[demand_period]" in settings.text:
        clocks = set(re.findall(r"\b(\d\d)(\d\d)_(\d\d)(\d\d)\b", settings.text))
        spans = [(int(a) + int(b) / 60, int(c) + int(d) / 60) for a, b, c, d in clocks]
    if len(spans) != 1:
        return 1.0
    if not (hours := spans[0][1] - spans[0][0]) > 0:
        raise InputError(f"{path}: the period of demand does not end after it starts")
    file.options.files.append(path.absolute())
    if hours != 1:
        notice(
            f"{path}: the demand is that of {hours:g} hours, so hourly capacities are "
            "multiplied by that"
        )
    return hours


def _sheet(file: TextFile, stem: str, vocabulary: Vocabulary) -> Sheet | None:
    if (path := beside.named(file.path, stem)) is None:
        return None
    return Sheet.of(TextFile(path, file.options), lambda sheet: _top(sheet, vocabulary) is not None)


def _top(sheet: Sheet, vocabulary: Vocabulary) -> int | None:
    tops = (sheet.header(vocabulary, name) for name in vocabulary.spellings)
    return next((top for top in tops if top is not None), None)


def _pairs(file: TextFile, stem: str, vocabulary: Vocabulary) -> dict[str, str]:
    """The second of a companion's two columns, by the first."""
    if (sheet := _sheet(file, stem, vocabulary)) is None:
        return {}
    records = Records.of_sheet(sheet, vocabulary, *vocabulary.spellings).without_nan()
    places = records.match(vocabulary)
    return dict(zip(*(records.text(places[name]) for name in vocabulary.spellings), strict=True))


def _config(file: TextFile) -> dict[str, str]:
    sheet = _sheet(file, "config", _CONFIG)
    if sheet is None or len(sheet.rows) < (top := _top(sheet, _CONFIG) or 0) + 2:
        return {}
    places, values = _CONFIG.find(sheet.rows[top], {}), sheet.rows[top + 1]
    given = {name: values[at] for name, (at, *_) in places.items() if at < len(values)}
    return {name: value for name, value in given.items() if value not in ("", "NaN")}


def _units(config: dict[str, str], file: TextFile) -> dict[str, Unit]:
    units = {}
    if "long_length" in config and not file.options.length_unit:
        units["length"] = length_unit(config["long_length"])
    if "speed" in config:
        unit = unit_of(config["speed"])
        if unit is not None and unit.dimension == "length":
            unit = unit_of(f"{unit.name}/h")
        if unit is None or unit.dimension != "speed":
            raise InputError(
                f"{beside.named(file.path, 'config')}: unknown unit of speed {config['speed']!r}; "
                "write it as mph, km/h or m/s"
            )
        units["free_speed"] = unit
    return units
