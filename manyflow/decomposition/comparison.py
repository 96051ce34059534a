"""Several methods on one subject, timed alike."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

from manyflow.decomposition.method import Method
from manyflow.decomposition.methods import as_method, check_subject, run
from manyflow.decomposition.path_newton.method import saturated_example
from manyflow.decomposition.tracker import Settings
from manyflow.errors import InputError, ManyflowError
from manyflow.models.extension import Extension
from manyflow.models.multiflow import Multiflow

DEFAULT_METHODS = ("monolith", "auto")
_FIGURES = ("objective", "lower_bound", "gap", "iterations", "seconds")


def compare_methods(
    subject: Any,
    methods: Iterable[str | Method] | None,
    settings: Settings,
    announce: Callable[[str], object] = lambda name: None,
) -> list[dict[str, Any]]:
    """A summary for each method, with its `speedup`. Ctrl-C skips the methods that remain."""
    if not isinstance(subject, Multiflow | Extension):
        check_subject(subject)
    names = (
        DEFAULT_METHODS if methods is None else [methods] if isinstance(methods, str) else methods
    )
    chosen = [as_method(method) for method in names]
    if not chosen:
        raise InputError("name at least one method to compare")
    rows = []
    for method in chosen:
        announce(method.name)
        rows.append(_attempt(method, subject, settings))
        if rows[-1]["status"] == "interrupted":
            break
    solved = [row for row in rows if row["objective"] is not None]
    baseline = min(solved, key=lambda row: row["method"] != "monolith", default=None)
    for row in rows:
        known = baseline is not None and row["objective"] is not None and row["seconds"]
        row["speedup"] = baseline["seconds"] / row["seconds"] if baseline and known else None
    return rows


def _attempt(method: Method, subject: Any, settings: Settings) -> dict[str, Any]:
    try:
        # A tiny problem first, so that no method is charged for loading libraries and kernels.
        with suppress(ManyflowError):
            tiny = saturated_example()
            if (
                run(type(method)(), tiny, Settings(time_limit=2, solver=settings.solver)).status
                == "interrupted"
            ):
                return _without_result(method, "interrupted", "")
        return run(method, subject, settings).summary()
    except ManyflowError as error:
        return _without_result(method, "failed", str(error))
    except Exception as error:
        return _without_result(method, "failed", f"{type(error).__name__}: {error}")


def _without_result(method: Method, status: str, message: str) -> dict[str, Any]:
    return {"status": status, "method": method.name, **dict.fromkeys(_FIGURES), "message": message}
