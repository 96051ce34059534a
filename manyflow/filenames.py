"""A file as the user names it."""

import os
from pathlib import Path

from manyflow.errors import InputError

PathLike = str | os.PathLike[str]


def as_path(source: PathLike) -> Path:
    if not isinstance(source, str | os.PathLike) or "\0" in str(source):
        raise InputError(f"expected the name of a file, not {source!r:.60}")
    return Path(os.path.expanduser(source))  # noqa: PTH111  (It leaves an unknown user alone.)
