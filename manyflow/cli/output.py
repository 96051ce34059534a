"""What a run writes: a line of progress on the terminal, and the files that were asked for."""

from __future__ import annotations

import logging
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from manyflow.display import figure
from manyflow.errors import notice
from manyflow.reports import archive, exports, files, staging
from manyflow.search.result import Result

if TYPE_CHECKING:
    from rich.status import Status

    from manyflow.search.result import Progress


class Output:
    def __init__(self, given: Mapping[str, Any], problem: Any, tables: Sequence[Path] = ()) -> None:
        """`tables` were read besides the problem."""
        self._folder, self._inputs = given["out"], [*staging.inputs_of(problem), *tables]
        self._report = given["report"]
        self._exports: list[Path] = given["export"] or []
        named = [(path, exports.writer_for(path, problem.network)) for path in self._exports]
        if given["save"]:
            named.append((given["save"], archive.write))
        if given["report"]:
            from manyflow.reports import page

            named.append((given["report"], page.write))
        names = [files.LINKS, files.SUMMARY, *[files.TURNS] * (problem.network.turns is not None)]
        names += [files.VALUES] * (not problem.network.link_count)
        in_folder = [self._folder / name for name in names if self._folder]
        staging.check_targets([*in_folder, *(path for path, _ in named)], self._inputs)
        self._writers: dict[Path, Any] = dict(named)

    def write(self, result: Result, before: Result | None = None) -> None:
        """With a result `before`, the report is an appraisal."""
        writers = dict(files.writers(result, self._folder)) if self._folder else {}
        for path, write in self._writers.items():
            if result.flow is None and path in self._exports:
                notice(f"{path} was not written, since there are no flows")
            elif path == self._report and before is not None and result.flow is not None:
                writers[path] = partial(write, result, before=before)
            else:
                writers[path] = partial(write, result)
        staging.write_whole(writers, self._inputs)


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
