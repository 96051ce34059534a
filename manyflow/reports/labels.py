"""Labels on a map, each at or near its point, so that none covers another."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.text import Text

_MARGIN = 2.5  # Points round a text, which hold its box.
_LEADER = {"arrowstyle": "-", "color": "0.3", "lw": 0.5, "shrinkA": 0, "shrinkB": 0}
_ANGLES = np.linspace(0.5 * np.pi, 2.5 * np.pi, 12, endpoint=False)
_SHIFTS = np.vstack(
    [
        (0, 0),
        *(far * np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)]) for far in range(4, 160, 4)),
    ]
)
"""In points, the nearest first."""


def spread(axes: Axes, labels: Sequence[Text]) -> None:
    """Move each label, in turn, to the nearest place that is free, with a line back to its point.
    One that finds no room is hidden."""
    if not labels:
        return
    from matplotlib.transforms import offset_copy

    for label in labels:
        label.set_in_layout(False)  # Or the axes would change size once the labels have moved.
    figure: Any = axes.figure.figure
    figure.draw_without_rendering()
    per_point, taken = figure.dpi / 72, np.zeros((0, 4))
    for label in labels:
        box = label.get_window_extent().extents / per_point + _MARGIN * np.array([-1, -1, 1, 1])
        boxes = box + np.tile(_SHIFTS, 2)
        meets = (boxes[:, None, :2] < taken[:, 2:]) & (boxes[:, None, 2:] > taken[:, :2])
        free = np.flatnonzero(~meets.all(axis=2).any(axis=1))
        label.set_visible(len(free) > 0)
        taken = np.vstack([taken, boxes[free[:1]]])
        if len(free) and free[0]:
            x, y = _SHIFTS[free[0]]
            label.set_transform(offset_copy(axes.transData, figure, x, y, "points"))
            style: dict[str, Any] = {"textcoords": "offset points", "arrowprops": _LEADER}
            axes.annotate("", label.get_position(), (x, y), zorder=2.7, **style).set_in_layout(
                False
            )
