"""Two results side by side: their totals, in the input's units."""

import numpy as np
import pandas as pd

from manyflow.arrays import selection_matrix
from manyflow.instances.assembly import matching
from manyflow.reports.tables import solved
from manyflow.search.result import Result
from manyflow.search.totals import TOTALS


def units(result: Result) -> dict[str, str]:
    """Of each total. One that the input does not state is that of its column."""
    known = solved(result)[0].notes.units
    time, length = (known.get(name) for name in ("free_flow_time", "length"))
    return {
        "total_time": f"vehicle-{time.name}s" if time else "flow x the input's time",
        "total_distance": f"vehicle-{length.name}" if length else "flow x the input's length",
        "toll_revenue": "flow x toll",
        "total_cost": "flow x cost",
    }


def compared_totals(before: Result, after: Result) -> pd.DataFrame:
    """`measure, unit, before, after, change, share`, in all and then for each class."""
    unit, rows = units(after), []
    names = list(TOTALS) if None not in (before.total_time, after.total_time) else ["total_cost"]
    for name in names:
        rows.append(
            (name.replace("_", " "), unit[name], getattr(before, name), getattr(after, name))
        )
    if before.totals is not None and after.totals is not None and len(after.totals) > 1:
        for users in after.totals.index.intersection(before.totals.index):
            for name, column in TOTALS.items():
                was, now = (own.totals[column][users] for own in (before, after))  # type: ignore[index]
                rows.append((f"{users}: {column.replace('_', ' ')}", unit[name], was, now))
    table = pd.DataFrame(rows, columns=["measure", "unit", "before", "after"]).dropna()
    change = table["after"] - table["before"]
    return table.assign(change=change, share=change / table["before"].replace(0, np.nan))


def changed_links(before: Result, after: Result) -> pd.DataFrame:
    """`link, tail, head, before, after, change` in flow, the largest change first."""
    (old, was), (network, flow) = solved(before), solved(after)
    was = was @ selection_matrix(matching(old, network), network.link_count)
    order = np.argsort(-np.abs(flow - was), kind="stable")
    figures = {"before": was[order], "after": flow[order], "change": (flow - was)[order]}
    return pd.DataFrame(network.listing(order) | {n: c.round(6) for n, c in figures.items()})
