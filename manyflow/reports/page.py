"""A result or a comparison as one HTML page, which needs no other file and runs no script."""

import io
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from html import escape
from pathlib import Path
from typing import cast

import pandas as pd

from manyflow.display import html_listing, html_table
from manyflow.errors import InputError, notice, optional
from manyflow.filenames import PathLike, as_path
from manyflow.reports import plots, text
from manyflow.reports.appraisal import changed_links, compared_totals
from manyflow.reports.mean_design import beside_mean_design
from manyflow.reports.staging import inputs_of, write_whole
from manyflow.search.result import Result

_BUSIEST = 20
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2330; background: #fff;
       max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
h1 { font-size: 1.5rem; overflow-wrap: anywhere }
h2, caption { font-size: 1.1rem; margin: 1.6rem 0 .4rem }
section { display: flex; flex-wrap: wrap; gap: 0 4rem; align-items: start; overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .7rem; text-align: right; border-bottom: 1px solid #e2e5ea }
td { max-width: 22rem; overflow-wrap: break-word }
th { font-weight: 500; color: #566072 }
svg { width: 100%; height: auto }
"""


def report(
    subject: Result | pd.DataFrame, path: PathLike | Result, before: Result | PathLike | None = None
) -> None:
    """Write one HTML page, which needs no other file.

    `report(before, after, path)` is an appraisal. It leads with the time, distance and toll revenue
    of both, and its map zooms to what changed.

    Parameters
    ----------
    subject : Result, or the table from `compare`
        What to show.
    path : path
        The file.
    before : Result, optional
        The one to compare it with, if that is not the first of three arguments.

    Examples
    --------
    >>> result = mf.solve(mf.read("braess"), gap=1e-10)
    >>> mf.report(result, "braess.html")
    """
    if isinstance(path, Result):
        subject, path, before = path, before, subject  # type: ignore[assignment]
    if not isinstance(before, Result | None) or (before and not isinstance(subject, Result)):
        raise InputError("an appraisal takes a result before, one after, and a path")
    inputs = [*inputs_of(subject), *inputs_of(before)]
    write_whole({as_path(cast(PathLike, path)): partial(write, subject, before=before)}, inputs)


def write(subject: Result | pd.DataFrame, path: Path, before: Result | None = None) -> None:
    if isinstance(subject, Result):
        name = subject.problem.summary()["name"] if subject.problem else "model"
        parts = _of_result(subject) if before is None else _of_change(before, subject)
    elif isinstance(subject, pd.DataFrame):
        name, parts = subject.attrs.get("name", "model"), _of_comparison(subject)
    else:
        raise InputError(f"expected a result or the table from compare, not {subject!r:.60}")
    heading = escape(f"manyflow: {Path(str(name)).name}")
    path.write_text(
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        '<meta http-equiv="Content-Security-Policy" '
        "content=\"default-src 'none'; style-src 'unsafe-inline'; img-src data:\">\n"
        f"<title>{heading}</title><style>{_STYLE}</style></head>\n"
        f"<body><h1>{heading}</h1>\n{''.join(parts)}</body></html>\n",
        encoding="utf-8",
        errors="replace",
    )


def _of_result(result: Result) -> Iterator[str]:
    about = html_listing("Problem", result.problem.summary()) if result.problem else ""
    yield f"<section>{html_listing('Result', result.summary())}{about}</section>\n"
    yield from _of_decisions(result)
    if (totals := result.totals) is not None and len(totals) > 1:
        yield _table("By class", totals.reset_index())
    if len(links := result.links):
        yield _picture("Network", (9, 6.5), 1, partial(plots.plot_network, result))
    if result.progress:
        yield _picture("Convergence", (10, 3.6), 2, partial(plots.plot_convergence, result))
    if (scenarios := result.scenarios) is not None:
        yield _picture("Scenarios", (10, 3.4), 2, partial(plots.plot_scenarios, scenarios))
        yield f"<p>{escape(beside_mean_design(result))}</p>\n"
        yield _table("The dearest scenarios", scenarios.nlargest(_BUSIEST, "cost"))
    if result.certificate is not None:
        yield _table("The links that bind", result.certificate.head(10 * _BUSIEST))
    if result.modules is not None:
        yield _table("What to install", result.modules)
    if len(links):
        measure = "utilisation" if "utilisation" in links else "flow"
        yield _table(f"The links of highest {measure}", links.nlargest(_BUSIEST, measure))


def _of_change(before: Result, after: Result) -> Iterator[str]:
    yield _table("Before and after", compared_totals(before, after))
    yield _picture(
        "What changed", (9, 6.5), 1, partial(plots.plot_change, before, after, zoom=True)
    )
    yield from _of_decisions(after)
    yield _table("The links that changed most", changed_links(before, after).head(_BUSIEST))
    listings = (html_listing(n, own.summary()) for n, own in (("Before", before), ("After", after)))
    yield f"<section>{''.join(listings)}</section>\n"


def _of_decisions(result: Result) -> Iterator[str]:
    if result.decisions is None:
        return
    if plots.decided_links(result) is not None:
        yield _picture("Map of the decisions", (9, 6.5), 1, partial(plots.plot_decisions, result))
    for name in result.solution.tables:
        table = text.decisions(getattr(result, name))
        part = f": the first {5 * _BUSIEST} of {len(table):,}" * (len(table) > 5 * _BUSIEST)
        yield _table(name.capitalize() + part, table.head(5 * _BUSIEST))


def _of_comparison(table: pd.DataFrame) -> Iterator[str]:
    has_history = any(rows for _, rows in plots.histories(table))
    yield _table("Methods", table.astype(object).where(table.notna(), None))
    if has_history:
        yield _picture("Convergence", (10, 3.6), 2, partial(plots.plot_convergence, table))


def _table(heading: str, table: pd.DataFrame) -> str:
    cells = html_table(table.to_dict("records"), list(table.columns))
    return f"<h2>{heading}</h2><section>{cells}</section>\n"


def _picture(
    heading: str, size: tuple[float, float], panels: int, draw: Callable[..., object]
) -> str:
    try:
        matplotlib = optional("matplotlib", "plot", f"the picture '{heading}'")
    except InputError as error:
        notice(str(error))
        return f"<h2>{heading}</h2><p>{escape(str(error))}</p>\n"
    from matplotlib.figure import Figure

    figure, drawn = Figure(size, layout="constrained"), io.StringIO()
    # The browser sets the text, so a letter that Matplotlib's font lacks does not matter.
    with matplotlib.rc_context({"svg.fonttype": "none"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        draw(figure.subplots(1, panels))
        unsigned = dict.fromkeys(("Creator", "Date", "Format", "Type"))
        figure.savefig(drawn, format="svg", dpi=200, metadata=unsigned)
    svg = drawn.getvalue().partition("<svg")[2]
    return f'<h2>{heading}</h2><svg role="img" aria-label="{heading}"{svg}'
