"""Several methods on one subject, timed alike."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from manyflow.api.running import run, tracked
from manyflow.decomposition.methods import as_method
from manyflow.decomposition.path_newton.method import saturated_example
from manyflow.errors import InputError, ManyflowError
from manyflow.models.base import Subject, check_subject, name_of
from manyflow.plugins import Method
from manyflow.program.node_arc import NodeArc
from manyflow.program.program import FlowProgram
from manyflow.search.result import Progress
from manyflow.search.settings import Settings

if TYPE_CHECKING:
    import pandas as pd

Row = dict[str, Any]
DEFAULT_METHODS = ("monolith", "auto")
_FIGURES = ("objective", "lower_bound", "gap", "iterations", "seconds")
_SIZES = ("variables", "constraints")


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
    _add_speedups(rows, settings.gap)
    return rows, list(histories)


def _add_speedups(rows: list[Row], gap: float) -> None:
    """A ratio of times needs the same work on both sides: two runs that finished at one value."""
    for row in rows:
        row["speedup"] = None
    values = [row.pop("minimised", None) for row in rows]
    solved = [(row, value) for row, value in zip(rows, values, strict=True) if value is not None]
    if not solved:
        return
    best = min(value for _, value in solved)
    finished = [
        row
        for row, value in solved
        if row["status"] in ("optimal", "local") and row["seconds"]
        if value - best <= 2 * gap * (abs(best) or 1) or row["status"] == "optimal"
    ]
    monoliths = [row for row, _ in solved if row["method"] == "monolith"]
    baseline = next((row for row in monoliths or finished if row in finished), None)
    for row in finished if baseline else ():
        row["speedup"] = baseline and baseline["seconds"] / row["seconds"]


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
    table = pd.DataFrame(rows, columns=[*names, "status", *figures, "message", *_SIZES])
    table = table.astype(
        dict.fromkeys(figures, float) | dict.fromkeys(["iterations", *_SIZES], "Int64")
    )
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
        result, tracker = tracked(method, subject, settings)
        history += result.progress
        sizes = dict(zip(_SIZES, _size(tracker.way_back.program, result.method), strict=True))
        minimised = None if result.objective is None else tracker.sign * result.objective
        return result.summary() | sizes | {"minimised": minimised}
    except ManyflowError as error:
        return _without_result(method, "failed", str(error))
    except Exception as error:
        return _without_result(method, "failed", f"{type(error).__name__}: {error}")


def _size(program: FlowProgram | None, method: str) -> tuple[int | None, int | None]:
    """The columns and rows that a method held. Commodities that take paths have none, and an
    unedited problem has a variable and a row for each link's total."""
    if program is None:
        return None, None
    if program.compiled is not None:
        matrices = program.outer.program
    elif method == "monolith" and (node_arc := NodeArc.of(program)):
        matrices = node_arc.program
    else:
        links = None if program.commodities is None else program.commodities.network.link_count
        return links, links
    return len(matrices.cost), matrices.row_count


def _without_result(method: Method, status: str, message: str) -> Row:
    return {
        "status": status,
        "method": method.name,
        **dict.fromkeys(_FIGURES + _SIZES),
        "message": message,
    }
