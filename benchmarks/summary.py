"""The table that leads the performance page. Every figure in it is read from a table below."""

import re
from typing import NamedTuple

from benchmarks.common import Rows, cell


class Line(NamedTuple):
    task: str
    measure: str
    table: str
    column: str = "Speed-up"
    """The start of the header of each column that counts."""
    divisor: str | None = None


# fmt: off
LINES = (
    Line("[Models in plain Pyomo](#your-own-models)", "speed-up over HiGHS or Ipopt", "own_models"),
    Line("[Traffic assignment](#routing)", "speed-up over tap-b, solving alone", "routing"),
    Line("The same, with start-up and reading", "speed-up over tap-b", "routing",
         "tap-b process", "manyflow process"),
    Line("Austin and Philadelphia", "speed-up over tap-b, solving alone", "large"),
    Line("[Turns](#turns-and-the-proportional-split)", "time over the plain solve",
         "turns_and_splits", "With turns"),
    Line("[Edited models](#edited-models)", "speed-up over the monolith", "edits", "Monolith over"),
    Line("[Warm starts](#warm-starts)", "speed-up over a cold start", "snapshots"),
    Line("[Benders](#benders), the paper's networks", "speed-up over the monolith", "benders"),
    Line("Benders, other networks", "speed-up over the monolith", "benders_networks"),
    Line("[`al-bundle`](#lagrangian-methods)", "speed-up over the monolith", "bundle_monolith"),
    Line("[Linear multiflow](#linear-multiflow), `auto`", "speed-up over HiGHS", "linear",
         "Speed-up of `auto`"),
    Line("Linear multiflow, `column-generation`", "speed-up over HiGHS", "linear",
         "Speed-up of `column"),
    Line("Linear multiflow, published instances", "speed-up over mcfcg", "linear_published"),
    Line("Least worst utilisation", "speed-up over HiGHS's PDLP", "utilisation", "Over PDLP"),
    Line("Small linear and Mnetgen problems", "speed-up over HiGHS", "linear_choice"),
    Line("[Design bounds](#design)", "speed-up over HiGHS", "design_highs"),
    Line("Designs, by class of files", "mean excess over the best known", "designs", "Over best"),
    Line("[Biconjugate Frank-Wolfe](#frank-wolfe)", "speed-up over AequilibraE", "aequilibrae"),
)
# fmt: on
_FIGURE = re.compile(r"(?:over |under )?(-?[\d,.]+(?:e[-+]\d+)?)%?")


def rows(tables: dict[str, str]) -> Rows:
    """From the Markdown of each table, by name."""
    yield ["Task", "Measure", "Cases", "Least", "Greatest"]
    for line in LINES:
        figures = _figures(tables.get(line.table, ""), line.column)
        if line.divisor is not None:
            pairs = zip(figures, _figures(tables.get(line.table, ""), line.divisor), strict=False)
            figures = [cell(_number(above) / _number(below)) for above, below in pairs]
        figures = sorted(figures, key=_number)
        yield [line.task, line.measure, len(figures), *(figures[:1] + figures[-1:] or ["", ""])]


def _figures(table: str, column: str) -> list[str]:
    lines = [line.strip("|").split("|") for line in table.splitlines() if line.startswith("|")]
    return [
        text.strip()
        for row in lines[2:]
        for header, text in zip(lines[0], row, strict=True)
        if header.strip().startswith(column)
        and _FIGURE.fullmatch(text.strip())
        and "geometric mean" not in row[0].lower()
    ]


def _number(figure: str) -> float:
    return float(_FIGURE.fullmatch(figure)[1].replace(",", ""))
