"""How figures are written, in a terminal and in HTML. In HTML, every name is escaped."""

from collections.abc import Iterable, Mapping, Sequence
from html import escape
from numbers import Integral, Real

_LAYOUTS = {
    **dict.fromkeys(
        ("gap", "relative_gap", "average_excess_cost", "imbalance", "violation"), ".2e"
    ),
    **dict.fromkeys(("flow", "cost", "price", "added"), ",.6g"),
    **dict.fromkeys(
        ("toll", "count", "prior_flow", "prior", "demand", "rmse", "prior_rmse"), ",.6g"
    ),
    **dict.fromkeys(("before", "after"), ",.9g"),
    "change": "+,.6g",
    "share": "+.2%",
    "geh": ".2f",
    "geh_under_5": ".1%",
    "utilisation": ".1%",
    "seconds": ".3f",
    "speedup": ".1f",
}


def figure(name: str, value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if value is None or value != value or value == "":
        return "-"
    if not isinstance(value, Real) or name in (
        "link",
        "tail",
        "head",
        "id",
        "origin",
        "destination",
    ):
        return str(value)
    layout = "," if isinstance(value, Integral) else _LAYOUTS.get(name, ".12g")
    return format(value, layout)


def title(name: str) -> str:
    return "speed-up" if name == "speedup" else name.replace("_", " ")


def known(summary: Mapping[str, object]) -> dict[str, str]:
    """The figures that have a value, as they are shown."""
    return {
        title(name): figure(name, value)
        for name, value in summary.items()
        if isinstance(value, str | int | float) and value != ""
    }


def html_listing(heading: str, summary: Mapping[str, object]) -> str:
    left = ' style="text-align:left"'
    rows = "".join(
        f"<tr><th{left}>{escape(name)}</th><td{left}>{escape(text)}</td></tr>"
        for name, text in known(summary).items()
    )
    caption = f'<caption style="text-align:left;font-weight:bold">{escape(heading)}</caption>'
    return f'<table class="tex2jax_ignore mathjax_ignore">{caption}{rows}</table>'


def html_table(rows: Iterable[Mapping[str, object]], columns: Sequence[str]) -> str:
    head = "".join(f"<th>{escape(title(name))}</th>" for name in columns)
    cells = ("".join(f"<td>{escape(figure(n, row[n]))}</td>" for n in columns) for row in rows)
    body = "".join(f"<tr>{line}</tr>" for line in cells)
    return (
        '<table class="tex2jax_ignore mathjax_ignore">'
        f"<thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"
    )


class Summarised:
    """Shows as its summary in Jupyter."""

    def summary(self) -> Mapping[str, object]:
        raise NotImplementedError

    def _repr_html_(self) -> str:
        return html_listing(type(self).__name__, self.summary())
