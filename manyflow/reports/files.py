"""A result as `summary.json` and `links.csv` in a folder."""

import json
from functools import partial
from pathlib import Path

from manyflow.reports.exports import write_csv
from manyflow.reports.staging import Writers
from manyflow.search.result import Result

FORMAT_VERSION = 1
LINKS, SUMMARY, TURNS, VALUES = "links.csv", "summary.json", "turns.csv", "values.csv"
SCENARIO_FLOWS = "scenario_flows.csv"


def to_json(data: object) -> str:
    return json.dumps(data, indent=2, allow_nan=False, default=str)


def writers(result: Result, folder: Path) -> Writers:
    summary = {"format_version": FORMAT_VERSION, **result.summary()}
    summary["prices"] = None if result.prices is None else result.prices.tolist()
    has_turns = result.solution.turn_flow is not None
    summary |= {"turns": TURNS} if has_turns else {}
    tables = {TURNS: result.turns} if has_turns else {}
    tables |= {LINKS: result} if result.values is None else {VALUES: result.values.reset_index()}
    if result.solution.tables:
        summary["tables"] = result.solution.tables
        tables |= {f"{name}.csv": getattr(result, name) for name in result.solution.tables}
    if (found := result.solution.scenarios) is not None:
        import pandas as pd

        assert result.scenarios is not None
        summary["scenarios"] = result.scenarios.astype(object).to_dict("records")
        tables |= {"scenarios.csv": result.scenarios, SCENARIO_FLOWS: pd.DataFrame(found.records())}
    return {
        **{folder / name: partial(write_csv, table) for name, table in tables.items()},
        folder / SUMMARY: lambda path: path.write_text(to_json(summary) + "\n", encoding="utf-8"),
    }
