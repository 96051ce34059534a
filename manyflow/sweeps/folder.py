"""The folder of a sweep: what names each scenario's file, and which stored results still hold.

A file is `LABEL-ROW-SUBJECT.npz`. `ROW` is a digest of the unchanged subject, the method and the
row's cells. That cannot see all, since a Param at zero hides where it enters. So `SUBJECT` is a
digest of the subject as the row has changed it. Releases up to 515f794 wrote `LABEL-ROW.npz`.
"""

import os
import re
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd

from manyflow.api.scenario_table import LABELS, Row, changes_in
from manyflow.digest import digest, is_plain_data
from manyflow.errors import InputError, ManyflowError, notice
from manyflow.models.base import BaseProblem, Subject, flow_program
from manyflow.reports import archive
from manyflow.search.result import Result
from manyflow.sweeps.scenarios import Baseline

_UNSURE = "unsure"


class Folder:
    def __init__(self, path: Path, baseline: Baseline, rows: Sequence[Row], run: tuple) -> None:
        """`run` has the method, and the settings that bear on a result."""
        self._path, self._baseline, self._rows = path, baseline, rows
        identity = baseline.identity()
        self._is_sure, key = is_plain_data(identity, *run), digest(identity, *run)
        self._stems = [_stem(row, key) for row in rows]
        self._subjects = defaultdict[str, set[str]](set)
        for file in path.glob("*-*.npz"):
            stem, _, subject = file.stem.rpartition("-")
            self._subjects[stem].add(subject)
        if self._subjects and not self._is_sure:
            notice(
                f"nothing in {path} is reused: the method or the model holds a function, whose "
                "data may have changed"
            )

    def file(self, number: int, subject: str) -> Path:
        """That of a scenario whose changed subject has this `subject_digest`."""
        return self._path / f"{self._stems[number]}-{subject}.npz"

    def stored(self, number: int) -> tuple[Result, Path] | None:
        """A scenario's result and its file, if it is sure to be for that very scenario."""
        if (file := self._stored_file(number) if self._is_sure else None) is None:
            return None
        try:
            return archive.read(file), file
        except InputError as error:
            notice(f"{error}; it is solved again")
            return None

    def _stored_file(self, number: int) -> Path | None:
        stem, changes = self._stems[number], changes_in(self._rows[number])
        if subjects := self._subjects[stem] - {_UNSURE}:
            with suppress(ManyflowError):  # The solve will report it.
                subject = subject_digest(self._baseline.changed(changes))
                return self.file(number, subject) if subject in subjects else None
            return None
        released = self._path / f"{stem}.npz"
        return released if released.exists() and not self._baseline.hides(changes) else None


def subject_digest(subject: Subject) -> str:
    """Of all that decides the optimum of a problem, or of a model as it stands."""
    parts = subject.identity() if isinstance(subject, BaseProblem) else _compiled(subject)
    return digest(parts) if is_plain_data(parts) else _UNSURE


def _compiled(model: Subject) -> object:
    program = flow_program(model)
    if program.leader is not None:  # It is no plain data, so the model is always solved again.
        return program.leader
    outer, own, problem = program.outer, program.commodities, program.problem
    places = outer.flow_columns, outer.link_rows, outer.unserved_columns
    parts: list[object] = [outer.program, program.sign, places]
    if own is not None:
        parts += [own.pairs, own.first_pair, own.class_of, own.cost, own.bound, own.supply]
        parts += [own.paths, own.barred, sorted(own.refused)]
    return [*parts, problem.identity() if isinstance(problem, BaseProblem) else None]


def _stem(row: Row, key: str) -> str:
    changes = {name: _content(value) for name, value in changes_in(row).items()}
    label = next((str(row[name]) for name in LABELS[:4] if name in row), "scenario")
    words = re.sub(r"[^A-Za-z0-9]+", "-", label)[:40].strip("-")
    return f"{words}-{digest(key, sorted(changes.items()))}".lstrip("-")


def _content(value: object) -> object:
    if isinstance(value, str | os.PathLike) and os.path.isfile(value):  # noqa: PTH113
        return np.fromfile(value, np.uint8)
    if isinstance(value, pd.DataFrame | pd.Series):
        return value.to_csv()
    return float(value) if isinstance(value, int | float) else value
