"""A result as `summary.json` and `links.csv` in a folder."""

import json
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from manyflow.decomposition.result import Result
from manyflow.errors import InputError

FORMAT_VERSION = 1
NAMES = ("links.csv", "summary.json")


def to_json(data: Any) -> str:
    return json.dumps(data, indent=2, allow_nan=False)


def check_folder(folder: Path) -> None:
    """Fail before a long run, not after it, if the result could not be written."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    with _staging(nearest, folder):
        for name in NAMES:
            if (folder / name).is_dir():
                raise InputError(f"{folder / name} is a folder, so the result cannot go there")


def write(result: Result, folder: Path) -> None:
    """Both files are complete before either replaces an earlier one."""
    summary = {"format_version": FORMAT_VERSION, **result.summary()}
    summary["prices"] = None if result.prices is None else result.prices.tolist()
    with _reporting(folder):
        folder.mkdir(parents=True, exist_ok=True)
    with _staging(folder, folder) as staging:
        result.links.to_csv(staging / "links.csv", index=False, lineterminator="\n")
        (staging / "summary.json").write_text(to_json(summary) + "\n", encoding="utf-8")
        for name in NAMES:
            (staging / name).replace(folder / name)


@contextmanager
def _staging(within: Path, folder: Path) -> Iterator[Path]:
    with _reporting(folder), tempfile.TemporaryDirectory(prefix=".manyflow-", dir=within) as name:
        yield Path(name)


@contextmanager
def _reporting(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}") from None
