"""Writing files whole or not at all, and never over an input."""

import os
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path

from manyflow.errors import InputError
from manyflow.models.base import Outline
from manyflow.search.result import Result

Writers = Mapping[Path, Callable[[Path], object]]
"""For each file, a function that writes its content to a given path."""


def inputs_of(*subjects: object) -> list[Path]:
    """The files that were read for these problems or results."""
    problems = (s.problem if isinstance(s, Result) else s for s in subjects)
    return [path for p in problems if isinstance(p, Outline) for path in p.network.files]


def check_targets(targets: Iterable[Path], inputs: Iterable[Path]) -> None:
    """Fail before a long run, not after it, if these could not be written."""
    present, seen = [path for path in inputs if path.exists()], set()
    for target in targets:
        with _reporting(target):
            if target.exists() and not target.is_file():
                kind = "a folder" if target.is_dir() else "no regular file"
                raise InputError(f"{target} is {kind}, so the result cannot go there")
            if target.exists() and any(map(target.samefile, present)):
                raise InputError(f"{target} is an input, and is never overwritten; write elsewhere")
            if (real := os.path.realpath(target)) in seen:
                raise InputError(f"{target} is named for two outputs")
            seen.add(real)
            nearest = next(path for path in Path(real).parents if os.path.lexists(path))
            tempfile.TemporaryDirectory(prefix=".manyflow-", dir=nearest).cleanup()


def write_whole(writers: Writers, inputs: Iterable[Path] = ()) -> None:
    """Every file is complete before any replaces an earlier one. A failure puts those back."""
    check_targets(writers, inputs)
    with ExitStack() as stack:
        staged = {}
        for name, write in writers.items():
            with _reporting(name):
                target = Path(os.path.realpath(name))
                target.parent.mkdir(parents=True, exist_ok=True)
                folder = tempfile.TemporaryDirectory(prefix=".manyflow-", dir=target.parent)
                staged[target] = new = Path(stack.enter_context(folder)) / f"new{name.suffix}"
                write(new)
                with new.open("rb+") as stream:
                    os.fsync(stream.fileno())
                if target.exists():
                    shutil.copymode(target, new)
                    if len(writers) > 1:
                        shutil.copy2(target, new.with_name("old"))
        _swap(staged)


def _swap(staged: Mapping[Path, Path]) -> None:
    try:
        for target, new in staged.items():
            with _reporting(target):
                new.replace(target)
    except BaseException:
        if any(new.exists() for new in staged.values()):
            for target, new in staged.items():
                if not new.exists():
                    old = new.with_name("old")
                    shutil.move(old, target) if old.exists() else target.unlink()
        raise


@contextmanager
def _reporting(target: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot write to {target}: {error.strerror or error}") from None
