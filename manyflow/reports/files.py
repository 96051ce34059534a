"""A result as `summary.json` and `links.csv` in a folder."""

import json
from functools import partial
from pathlib import Path

from manyflow.reports.exports import write_csv
from manyflow.reports.staging import Writers
from manyflow.runs.result import Result

FORMAT_VERSION = 1
LINKS, SUMMARY = "links.csv", "summary.json"


def to_json(data: object) -> str:
    return json.dumps(data, indent=2, allow_nan=False)


def writers(result: Result, folder: Path) -> Writers:
    summary = {"format_version": FORMAT_VERSION, **result.summary()}
    summary["prices"] = None if result.prices is None else result.prices.tolist()
    return {
        folder / LINKS: partial(write_csv, result),
        folder / SUMMARY: lambda path: path.write_text(to_json(summary) + "\n", encoding="utf-8"),
    }
