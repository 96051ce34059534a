"""The lines that links follow on a map, and how long they are."""

import re
from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from manyflow.arrays import Floats, Shapes
from manyflow.instances.crs import metres_between

_POINTS_AT_ONCE = 100_000
_LINE = re.compile(r"\s*(?:SRID=\d+;)?\s*(?:MULTI)?LINESTRING[\sZM]*\((.*)\)\s*", re.I | re.S)


def shapes_of(lines: Sequence[object]) -> Shapes | None:
    """From well-known text, lists of points, or objects such as Shapely's. None if none is one."""
    shapes = np.fromiter(map(_shape, lines), object, len(lines))
    return shapes if any(shape is not None for shape in shapes) else None


def _shape(line: object) -> Floats | None:
    points = getattr(line, "wkt", line)
    try:
        if isinstance(points, str):
            if not (found := _LINE.fullmatch(points)):
                return None
            texts = (part.split(",") for part in re.split(r"\)\s*,\s*\(", found[1]))
            points = joined_parts(
                [np.array([p.strip(" ()\n").split()[:2] for p in own], float) for own in texts]
            )
        shape = np.asarray(points, float)
    except (IndexError, TypeError, ValueError):
        return None
    if not (shape.ndim == 2 and min(shape.shape) >= 2):
        return None
    return (
        shape[:, :2]
        if np.isfinite(shape[[0, -1], :2]).all() and not np.isinf(shape).any()
        else None
    )


def turned(shapes: Shapes, which: np.ndarray) -> Shapes:
    """With these the other way round."""
    shapes = shapes.copy()
    for link in np.flatnonzero(which):
        shapes[link] = None if shapes[link] is None else shapes[link][::-1]
    return shapes


def ends_of(shapes: Shapes) -> Floats:
    """Links by their first and last point, by x and y. NaN where there is no shape."""
    unknown = np.full((2, 2), np.nan)
    return np.array([unknown if shape is None else shape[[0, -1]] for shape in shapes])


def parts_of(shape: Floats) -> list[Floats]:
    gaps = np.flatnonzero(np.isnan(shape[:, 0])).tolist()
    return [shape[start + 1 : stop] for start, stop in pairwise([-1, *gaps, len(shape)])]


def joined_parts(parts: Sequence[Floats]) -> Floats:
    """One line from parts in any order. A part that joins no other comes after a row of NaN."""
    if len(parts) == 1:
        return parts[0]
    at, rows = defaultdict(list), list[Floats]()
    for number, part in enumerate(parts):
        at[tuple(part[-1])].append((number, -1))
    for number, part in enumerate(parts):
        at[tuple(part[0])].append((number, 1))
    ends = [
        (len(at[tuple(part[0])]) % 2 == 0, False, number, 1) for number, part in enumerate(parts)
    ]
    ends += [
        (len(at[tuple(part[-1])]) % 2 == 0, True, number, -1) for number, part in enumerate(parts)
    ]
    left = set(range(len(parts)))
    for *_, number, way in sorted(ends):  # Loose starts first, and then loose ends.
        if number in left and rows:
            rows.append(np.full((1, 2), np.nan))
        skipped = 0
        while number in left:
            left.remove(number)
            rows.append(parts[number][::way][skipped:])
            onward, skipped = at[tuple(parts[number][::way][-1])], 1
            while onward and number not in left:
                number, way = onward.pop()
    return np.concatenate(rows)


def metres_along(shapes: Shapes, crs: str, in_degrees: bool) -> Floats:
    """NaN where there is no shape."""
    known = np.flatnonzero([shape is not None for shape in shapes])
    counts, lengths = np.array([len(own) for own in shapes[known]]), np.full(len(shapes), np.nan)
    starts = np.flatnonzero(np.diff(np.cumsum(counts) // _POINTS_AT_ONCE)) + 1
    for links, sizes in zip(np.split(known, starts), np.split(counts, starts), strict=True):
        points, owner = np.concatenate([*shapes[links]]), np.repeat(np.arange(len(links)), sizes)
        steps = np.nan_to_num(metres_between(points[:-1], points[1:], crs, in_degrees))
        lengths[links] = np.bincount(owner[1:], steps * (owner[1:] == owner[:-1]), len(links))
    return lengths
