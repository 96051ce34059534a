"""Times from lengths and speeds, capacities from lanes, and the unit of the lengths."""

from dataclasses import replace

import numpy as np

from manyflow.arrays import Bools, Floats, Shapes
from manyflow.errors import InputError, notice
from manyflow.instances.crs import are_degrees, metres_between, metres_per_unit
from manyflow.instances.formats.links.table import GMNS, OSM, LinkTable
from manyflow.instances.formats.records import Records
from manyflow.instances.network import Network
from manyflow.instances.shapes import metres_along
from manyflow.instances.units import (
    FOOT,
    KM,
    KPH,
    METRE,
    MILE,
    MINUTE,
    MPH,
    Unit,
    length_unit,
    split_cells,
)

ADVICE = "give the unit with --length-unit foot, metre, km or mile"

_STRAIGHTNESS = 0.55, 1.08  # What a typical link's crow-fly distance may be, over its length.
_BEYOND_THE_EARTH = 1e5  # In km or miles.


def checked_unit(network: Network, length: Floats, unit: Unit, says: str, asks: bool) -> Unit:
    """`says` is who has stated the `unit`: "user", "file", or nobody. If the coordinates refute it
    but do not give another, this `asks` for it."""
    name, fitting = network.source.name, _units_that_fit(network, length)
    if not fitting or unit in fitting:
        return unit
    if fitting == [METRE, FOOT]:
        if asks and says != "user":
            raise InputError(
                f"{name}: the lengths are in the unit of the projected coordinates, and hardly in "
                f"{unit.name}; {ADVICE}"
            )
        return unit
    is_near = 1 / 3 < fitting[0].size / unit.size < 3
    if says == "user" or (says and is_near):
        notice(f"{name}: the length unit is {unit.name}, but by the coordinates {fitting[0].name}")
        return unit
    if not is_near:
        notice(
            f"{name}: the length unit is taken to be {fitting[0].name} and not {unit.name}, as the "
            "coordinates show; see --length-unit"
        )
    return fitting[0]


def _units_that_fit(network: Network, length: Floats) -> list[Unit]:
    """None, if the coordinates are missing or are those of a sketch."""
    if (points := network.coordinates) is None:
        return []
    start, end = points[network.tail], points[network.head]
    is_geographic = are_degrees(points, network.crs)
    straight = metres_between(start, end, network.crs, is_geographic)
    known = (straight > 0) & (length > 0) & np.isfinite(length)
    if not known.any():
        return []
    ratio, (least, most) = np.median(straight[known] / length[known]), _STRAIGHTNESS
    if is_geographic or metres_per_unit(network.crs):
        return [unit for unit in (METRE, FOOT, KM, MILE) if least <= ratio / unit.size <= most]
    is_projected = np.nanmax(np.abs(points)) > _BEYOND_THE_EARTH
    return [METRE, FOOT] if is_projected and least <= ratio <= most else []


def measured(shapes: Shapes, crs: str, records: Records, is_needed: bool) -> Floats | None:
    """The metres along each line. In an unknown system, the user must give its unit."""
    in_degrees = are_degrees(np.concatenate([own for own in shapes if own is not None]), crs)
    if in_degrees or metres_per_unit(crs):
        return metres_along(shapes, crs, in_degrees)
    if records.options.length_unit:
        return metres_along(shapes, crs, False) * length_unit(records.options.length_unit).size
    if is_needed:
        raise InputError(
            f"{records.source.name}: the lines cannot be measured, as the unit of their "
            f"coordinates is not known; {ADVICE}"
        )
    return None


_MOST_IN_A_LANE = 2500  # Vehicles an hour.


class Roads:
    """`columns` gets what is worked out, and `feeds` the column that each meaning went into."""

    def __init__(self, table: LinkTable, network: Network, is_two_way: Bools, hours: float) -> None:
        """Capacities by lane are hourly, and the demand is for so many `hours`."""
        self._hours = hours
        self._table, self._network, self._is_two_way = table, network, is_two_way
        self._options, self._notes = table.records.options, table.records.options.notes
        self._is_gmns = table.dialect == GMNS
        given = {name: measure.values for name, measure in table.measures.items()}
        self._given = replace(self._options, fill=table.fill).filled(given, len(table))
        self._missing = np.full(len(table), np.nan)
        self._of_period = given.get("total_capacity", self._missing)
        self._needed: dict[str, Floats] = {}
        self.columns: dict[str, Floats] = {}
        self.feeds: dict[str, str] = {}
        self._notes.units |= {name: m.unit for name, m in table.measures.items() if m.unit}

        self._take_raw_speeds()
        self._add_capacity()
        self._add_time()
        if self._is_gmns:
            self.columns = self._of_gmns()

    def _of_gmns(self) -> dict[str, Floats]:
        """The names of the files in released sweeps depend on this very order."""
        found = self._given | self.columns
        columns = {n: found.get(n, self._missing) for n in ("free_flow_time", "capacity", "length")}
        for name, default in {"b": 0.15, "power": 4.0, "toll": 0.0}.items():
            columns[name] = np.where(np.isnan(own := found.get(name, self._missing)), default, own)
        return columns

    def _take_raw_speeds(self) -> None:
        """osm2gmns may keep the unit of `30 mph` only in `free_speed_raw`, beside a speed of 30."""
        records, speed = self._table.records, self._given.get("free_speed", self._missing)
        if (place := records.place_of("freespeedraw")) is None:
            return
        cells, units = split_cells(records.text(place), ("speed",))
        raw = np.array(
            [
                float(c) if u and c.replace(".", "", 1).isdecimal() else np.nan
                for c, u in zip(cells, units, strict=True)
            ]
        )
        if (counts := np.isfinite(raw) & (np.isnan(speed) | (raw == speed))).any():
            unit = self._notes.units.setdefault("free_speed", KPH)
            raw = raw * [(own or unit).size / unit.size for own in units]
            self._given["free_speed"] = np.where(counts, raw, speed)
            self._notes.remark("a speed has the unit of its free_speed_raw")

    def _need(self, name: str, spared: Bools) -> Floats:
        closed_links = self._network.closed_links
        spared = spared if closed_links is None else spared | closed_links
        self._needed[name] = np.where(spared, 1.0, self._given.get(name, self._missing))
        return self._needed[name]

    def _add_capacity(self) -> None:
        given, table = self._given, self._table
        each, whole = "lane_capacity", "capacity" if "capacity" in table else "total_capacity"
        if self._is_gmns:
            whole = "total_capacity"
            if "lane_capacity" not in given and self._is_of_all_lanes():
                self.feeds[whole] = "capacity"
                total = given.get(whole, self._missing)
                given[whole] = np.where(np.isfinite(total), total, given["capacity"])
            elif "lane_capacity" not in given:
                each = "capacity"
        if each not in given and not self._is_gmns:
            if whole in given and whole != "capacity":
                self.columns["capacity"], self.feeds[whole] = given[whole], "capacity"
            elif whole in given and np.isfinite(given.get("lanes", np.nan)).any():
                self._notes.remark("capacity is that of all lanes; see --column lane_capacity=")
            return
        total = given.get(whole, self._missing)
        if not self._is_gmns and "capacity" in self._options.fill and "capacity" not in table:
            total = np.where(
                np.isfinite(given[each] * given.get("lanes", 1)), total, given["capacity"]
            )
        is_sized = np.isfinite(total)
        if self._is_gmns:
            given.setdefault("lanes", np.ones(len(total)))
        if table.dialect == OSM and "lanes" in table:  # It counts those of both directions.
            is_shared = self._is_two_way & np.isfinite(table.measures["lanes"].values)
            given["lanes"] = np.where(is_shared, np.maximum(given["lanes"] / 2, 1), given["lanes"])
        with np.errstate(over="ignore"):
            by_lane = self._need(each, is_sized) * self._need("lanes", is_sized)
        is_hourly = ~np.isfinite(self._of_period)
        self.columns["capacity"] = np.where(is_sized, total, by_lane) * np.where(
            is_hourly, self._hours, 1
        )
        self.feeds[whole] = "capacity"
        if not is_sized.all():
            self.feeds |= {each: "capacity", "lanes": "capacity"}
            self._notes.remark("capacity is given for one lane, and multiplied by the lanes")
        elif each == "capacity" and whole in table:
            self.feeds[each] = ""

    def _is_of_all_lanes(self) -> bool:
        """GMNS has the capacity of a lane, but some of its writers give that of the link."""
        capacity, lanes = (self._given.get(name, self._missing) for name in ("capacity", "lanes"))
        known = (
            (capacity > 0) & (lanes > 0) & ~np.isfinite(self._given.get("total_capacity", np.nan))
        )
        capacity, lanes, name = capacity[known], lanes[known], self._network.source.name
        if not (wide := lanes > 1).any():
            return False
        of_lane = capacity / lanes
        is_too_much = np.median(capacity[wide]) > _MOST_IN_A_LANE >= np.median(of_lane[wide])
        widths = [np.median(capacity[lanes == count]) for count in (lanes.min(), lanes.max())]
        grows = np.ptp(lanes) > 0 and widths[1] / widths[0] >= 0.75 * lanes.max() / lanes.min()
        if is_too_much and grows:
            notice(
                f"{name}: capacity grows with the lanes, so it is read as that of the whole link; "
                "if it is per lane, say so with --column lane_capacity=capacity"
            )
        elif is_too_much or (grows and np.ptp(of_lane) == 0):
            notice(
                f"{name}: capacity is read as per lane, as GMNS has it; if it is that of the whole "
                "link, say so with --column total_capacity=capacity"
            )
        return bool(is_too_much and grows)

    def _add_time(self) -> None:
        given, network, options = self._given, self._network, self._options
        own = self._table.measures.get("free_flow_time")
        time = given.get("free_flow_time", self._missing)
        is_timed = np.isfinite(time)
        if "length" not in given and network.shapes is not None and not self._is_gmns:
            needs_it = "free_speed" in given and not (
                is_timed.any() or "cost" in given or options.has_cost
            )
            if (
                metres := measured(network.shapes, network.crs, self._table.records, needs_it)
            ) is not None:
                given["length"] = self.columns["length"] = metres
                self._notes.units["length"], self._options = (
                    METRE,
                    replace(options, length_unit=None),
                )
                self._notes.remark("length is measured along the geometry")
        has_speed = {"length", "free_speed"} <= given.keys() and ("cost" not in given or own)
        derives = bool(self._is_gmns or has_speed) and not is_timed.all()
        if derives:
            length, speed = (self._need(name, is_timed) for name in ("length", "free_speed"))
        if self._is_gmns or not options.has_cost:
            replace(network, columns=self._needed).require(*self._needed)
        if "length" not in given or not (derives or self._is_gmns):
            return
        unit, per_hour = self._units(derives)
        if self._is_gmns:  # Its lengths are kept in those of the speed.
            usual = per_hour if per_hour in (KPH, MPH) else KPH
            self.columns["length"] = given["length"] * (unit.size / usual.size)
        if not derives:
            return
        if self._is_gmns or not options.has_cost:
            network.source.require(~((speed == 0) & (length > 0)), "free_speed is zero")
        with np.errstate(all="ignore"):
            minutes = np.where(
                length == 0, 0.0, 60 * (length * (unit.size / per_hour.size)) / speed
            )
        self._check_typical(minutes[~is_timed], unit)
        clock = self._notes.units.setdefault("free_flow_time", MINUTE)
        self._notes.units["free_speed"] = per_hour
        self._notes.remark(
            "free_flow_time is length over speed" + ", where it is missing" * bool(own)
        )
        self.columns["free_flow_time"] = np.where(is_timed, time, minutes / clock.size)
        self.feeds |= {"length": "free_flow_time", "free_speed": "free_flow_time"}

    def _units(self, give_times: bool) -> tuple[Unit, Unit]:
        """Of length and speed. Where only one is known, the other is of the same system."""
        chosen, units = self._options.length_unit, self._notes.units
        unit, per_hour = (
            length_unit(chosen) if chosen else units.get("length"),
            units.get("free_speed"),
        )
        says = "user" if chosen else "file" if unit else ""
        unit = unit or (MILE if per_hour == MPH else KM)
        if give_times:
            asks = self._is_gmns or not self._options.has_cost
            unit = checked_unit(self._network, self._given["length"], unit, says, asks)
        if give_times or says:
            units["length"] = unit
        return unit, per_hour or (MPH if unit in (MILE, FOOT) else KPH)

    def _check_typical(self, minutes: Floats, unit: Unit) -> None:
        """A heading's own unit is believed, since a railway or a sea route may well take hours."""
        known, stated = minutes[np.isfinite(minutes)], self._table.measures.get("length")
        if self._options.length_unit or not len(known) or stated is None or stated.unit:
            return
        if (typical := np.median(known)) > 60 and (self._is_gmns or not self._options.has_cost):
            raise InputError(
                f"{self._network.source.name}: a typical link would take {typical / 60:.3g} hours, "
                f"so its length is hardly in the unit {unit.name}; {ADVICE}"
            )
