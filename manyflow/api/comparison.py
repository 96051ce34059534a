"""Several methods on one subject, timed alike."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from manyflow.api.running import run
from manyflow.decomposition.methods import as_method
from manyflow.decomposition.path_newton.method import saturated_example
from manyflow.errors import InputError, ManyflowError
from manyflow.models.base import Subject, check_subject, name_of
from manyflow.plugins import Method
from manyflow.search.result import Progress
from manyflow.search.settings import Settings

if TYPE_CHECKING:
    import pandas as pd

Row = dict[str, Any]
DEFAULT_METHODS = ("monolith", "auto")
_FIGURES = ("objective", "lower_bound", "gap", "iterations", "seconds")


def compare_methods(
    subject: Subject,
    methods: Iterable[str | Method] | None,
    settings: Settings,
    announce: Callable[[str], object] = lambda name: None,
) -> tuple[list[Row], list[Sequence[Progress]]]:
    """Each method's summary, with its `speedup`, and history. Ctrl-C skips those that remain."""
    check_subject(subject)
    names = (
        DEFAULT_METHODS if methods is None else [methods] if isinstance(methods, str) else methods
    )
    chosen = [as_method(method) for method in names]
    if not chosen:
        raise InputError("name at least one method to compare")
    rows, histories = [], []
    for method in chosen:
        announce(method.name)
        histories.append(history := list[Progress]())
        rows.append(_attempt(method, subject, settings, history))
        if rows[-1]["status"] == "interrupted":
            break
    _tell_apart(rows, chosen)
    solved = [row for row in rows if row["objective"] is not None]
    baseline = min(solved, key=lambda row: row["method"] != "monolith", default=None)
    for row in rows:
        known = baseline is not None and row["objective"] is not None and row["seconds"]
        row["speedup"] = baseline["seconds"] / row["seconds"] if baseline and known else None
    return rows, list(histories)


def _tell_apart(rows: list[Row], methods: list[Method]) -> None:
    """If two rows have the same method, every row gets a `label`: the call that made it."""
    if len({row["method"] for row in rows}) == len(rows):
        return
    labels = [method.label() for method in methods]
    for number, (row, label) in enumerate(zip(rows, labels, strict=False)):
        repeats = labels.count(label) > 1
        row["label"] = f"{label} #{labels[:number].count(label) + 1}" if repeats else label


def as_table(
    subject: Subject, rows: list[Row], histories: list[Sequence[Progress]]
) -> pd.DataFrame:
    """A DataFrame that keeps the histories among its `attrs`, for the plots."""
    import pandas as pd

    figures = [*_FIGURES, "speedup"]
    names = ["method", "label"] if "label" in rows[0] else ["method"]
    table = pd.DataFrame(rows, columns=[*names, "status", *figures, "message"])
    table = table.astype(dict.fromkeys(figures, float) | {"iterations": "Int64"})
    table.attrs = {"name": name_of(subject), "histories": _Uncopied(histories)}
    return table


class _Uncopied(list):
    def __deepcopy__(self, memo: object) -> list:
        return self  # Pandas copies `attrs` at every step.


def _attempt(method: Method, subject: Subject, settings: Settings, history: list[Progress]) -> Row:
    try:
        # A tiny problem first, so that no method is charged for loading libraries and kernels.
        with suppress(ManyflowError):
            brief = Settings(time_limit=2, solver=settings.solver)
            if run(type(method)(), saturated_example(), brief).status == "interrupted":
                return _without_result(method, "interrupted", "")
        result = run(method, subject, settings)
        history += result.progress
        return result.summary()
    except ManyflowError as error:
        return _without_result(method, "failed", str(error))
    except Exception as error:
        return _without_result(method, "failed", f"{type(error).__name__}: {error}")


def _without_result(method: Method, status: str, message: str) -> Row:
    return {"status": status, "method": method.name, **dict.fromkeys(_FIGURES), "message": message}
