"""The files that a run was asked to write: checked before it, and written together after it."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

from manyflow.errors import notice
from manyflow.reports import archive, exports, files, staging
from manyflow.search.result import Result


class Output:
    def __init__(self, given: Mapping[str, Any], problem: Any) -> None:
        self._folder, self._inputs = given["out"], staging.inputs_of(problem)
        self._exports: list[Path] = given["export"] or []
        named = [(path, exports.writer_for(path, problem.network)) for path in self._exports]
        if given["save"]:
            named.append((given["save"], archive.write))
        if given["report"]:
            from manyflow.reports import page

            named.append((given["report"], page.write))
        names = [files.LINKS, files.SUMMARY, *[files.TURNS] * (problem.network.turns is not None)]
        in_folder = [self._folder / name for name in names if self._folder]
        staging.check_targets([*in_folder, *(path for path, _ in named)], self._inputs)
        self._writers = dict(named)

    def write(self, result: Result) -> None:
        writers = dict(files.writers(result, self._folder)) if self._folder else {}
        for path, write in self._writers.items():
            if result.flow is None and path in self._exports:
                notice(f"{path} was not written, since there are no flows")
            else:
                writers[path] = partial(write, result)
        staging.write_whole(writers, self._inputs)
