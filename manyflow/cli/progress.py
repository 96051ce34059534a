"""A line on the terminal that shows how a run is going."""

from __future__ import annotations

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from manyflow.display import figure

if TYPE_CHECKING:
    from rich.status import Status

    from manyflow.search.result import Progress


class Line:
    """Does nothing without a `status` to write to."""

    def __init__(self, status: Status | None = None) -> None:
        self._status, self._name = status, ""

    def announce(self, name: str) -> None:
        self._name = name
        if self._status:
            self._status.update(name)

    def update(self, progress: Progress) -> None:
        if self._status:
            self._status.update(
                f"{self._name}  iteration {progress.iteration}  gap {figure('gap', progress.gap)}  "
                f"objective {figure('objective', progress.objective)}  {progress.seconds:.1f} s"
            )


@contextmanager
def live_line() -> Iterator[Line]:
    if not sys.stderr.isatty():
        yield Line()
        return
    from rich.console import Console
    from rich.logging import RichHandler

    console, logger = Console(stderr=True), logging.getLogger("manyflow")
    handler = RichHandler(console=console, show_time=False, show_level=False, show_path=False)
    logger.addHandler(handler)
    try:
        with console.status("reading") as status:
            yield Line(status)
    finally:
        logger.removeHandler(handler)
