"""Labels on a map, each at or near its point, so that none covers another."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.text import Annotation

_MARGIN = 2.5  # Points round a text, which hold its box.
_ANGLES = np.linspace(0.5 * np.pi, 2.5 * np.pi, 12, endpoint=False)
_SHIFTS = np.vstack(
    [
        (0, 0),
        *(far * np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)]) for far in range(4, 80, 4)),
    ]
)
"""In points, the nearest first."""


def spread(axes: Axes, labels: Sequence[Annotation]) -> None:
    """Move each label, in turn, to the nearest place that is free. Its text must be placed by an
    offset in points. One that finds no room is hidden."""
    if not labels:
        return
    figure: Any = axes.figure.figure
    figure.draw_without_rendering()
    per_point, taken = figure.dpi / 72, np.zeros((0, 4))
    for label in labels:
        box = label.get_window_extent().extents / per_point + _MARGIN * np.array([-1, -1, 1, 1])
        boxes = box + np.tile(_SHIFTS, 2)
        meets = (boxes[:, None, :2] < taken[:, 2:]) & (boxes[:, None, 2:] > taken[:, :2])
        free = np.flatnonzero(~meets.all(axis=2).any(axis=1))
        label.set_visible(len(free) > 0)
        if len(free):
            label.xyann, taken = tuple(_SHIFTS[free[0]]), np.vstack([taken, boxes[free[0]]])
        if len(free) and free[0]:
            leader = {"arrowstyle": "-", "color": "0.3", "lw": 0.5, "shrinkA": 0, "shrinkB": 0}
            place: dict[str, Any] = {"xytext": label.xyann, "textcoords": "offset points"}
            axes.annotate("", label.xy, arrowprops=leader, zorder=2.7, **place)
