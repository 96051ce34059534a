"""What a coordinate system says about distances."""

import re
from contextlib import suppress
from functools import cache
from importlib import import_module

import numpy as np

from manyflow.arrays import Floats

_EARTH = 6_371_009.0  # Its mean radius, in metres.
_EQUATOR = 6_378_137.0  # The radius that the Mercator systems take.
_MERCATOR = re.compile(r"\b(3857|900913|3395|102100)\b")
_IN_METRES = re.compile(
    r"\b(32[67]\d\d|258\d\d|269[0-2]\d|283[45]\d|784[5-9]|785\d|66(69|7\d|8[0-7])|3146[6-9]"
    r"|27700|2154|2056|28992|3035|2193|3006|3067|2180|31370)\b"
)
"""UTM in its usual datums, and common national grids."""


def are_degrees(points: Floats, crs: str = "") -> bool:
    """Whether they can be longitudes and latitudes. No projection has a network that near zero."""
    is_listed = bool(re.search(r"\b\d{4,5}\b|CRS84|WGS ?84$", crs, re.I))
    is_geographic = not crs or (is_listed and not (_IN_METRES.search(crs) or _MERCATOR.search(crs)))
    return is_geographic and not (np.abs(points) > (180, 90)).any()


@cache
def metres_per_unit(crs: str) -> float | None:
    """Of a projected system, if that is known. With the extra `gis`, any is."""
    if _IN_METRES.search(crs) or _MERCATOR.search(crs):
        return 1.0
    with suppress(ImportError, RuntimeError):
        system = (
            import_module("pyproj").CRS(f"EPSG:{crs}" if crs.isdigit() else crs) if crs else None
        )
        if system is not None and system.is_projected:
            return system.axis_info[0].unit_conversion_factor
    return None


def metres_between(start: Floats, end: Floats, crs: str, in_degrees: bool) -> Floats:
    """Along great circles, by the haversine formula, or else on the map. Where the map's unit is
    not known, the distances are in that."""
    if in_degrees:
        start, end = np.radians(start), np.radians(end)
        east, north = np.sin((end - start) / 2).T ** 2
        return (
            2 * _EARTH * np.arcsin(np.sqrt(north + np.cos(start[:, 1]) * np.cos(end[:, 1]) * east))
        )
    on_map = np.hypot(*(end - start).T) * (metres_per_unit(crs) or 1.0)
    if _MERCATOR.search(crs):  # Its scale grows towards the poles.
        return on_map / np.cosh((start + end)[:, 1] / (2 * _EQUATOR))
    return on_map
