"""Measure the performance tables, and write each into the docs as it ends."""

import argparse
import logging
import sys
from importlib import import_module
from pathlib import Path

from benchmarks import common, pages

_MODULES = (
    "routing",
    "start_up",
    "assignment",
    "own_models",
    "edits",
    "leaders",
    "scale",
    "benders",
    "lagrangian",
    "linear",
    "design",
    "design_search",
    "modular",
    "two_stage",
    "telecom",
    "frank_wolfe",
    "references",
    "release",
)


def main(arguments: list[str] | None = None) -> int:
    for module in _MODULES:
        import_module(f"benchmarks.{module}")
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("tables", nargs="*", help=f"by default all: {', '.join(common.TABLES)}")
    parser.add_argument(
        "--full", action="store_true", help="every instance; takes hours, not minutes"
    )
    parser.add_argument(
        "--tap-b", type=Path, help="the tap-b binary; without it the peer is pytraf"
    )
    parser.add_argument(
        "--mcfcg",
        type=Path,
        action="append",
        default=[],
        help="an mcfcg binary with HiGHS; of several, the fastest counts",
    )
    parser.add_argument("--release", type=Path, help="a checkout of an earlier manyflow")
    parser.add_argument(
        "--seconds",
        type=float,
        help="the limit in the tables of designs and kiwiel, and for mcfcg; 60, or 3 if quick",
    )
    parser.add_argument("--docs", type=Path, default=pages.ROOT, help="the checkout to write to")
    parser.add_argument("--print", action="store_true", help="only print the tables")
    parser.add_argument("--summary", action="store_true", help="only rewrite the summary table")
    given = parser.parse_args(arguments)
    for name in set(given.tables) - set(common.TABLES):
        parser.error(f"unknown table {name}")
    if given.summary:
        page = given.docs / "docs" / "performance.md"
        page.write_text(pages.summarised(page.read_text("utf-8")), "utf-8")
        return 0
    run = common.Run(
        given.full,
        given.tap_b,
        given.seconds or (60 if given.full else 3),
        None if given.print else given.docs,
        given.mcfcg,
        given.release,
    )

    logging.getLogger("manyflow").setLevel(logging.ERROR)
    common.warm_up()
    failed = False
    for name in given.tables or common.TABLES:
        common.log(f"\n{name}")
        try:
            text = pages.render(common.TABLES[name](run), run)
        except common.Unavailable as reason:
            common.log(f"skipped: {reason}")
        except common.Wrong as fault:
            common.log(f"FAILED: {fault}")
            failed = True
        else:
            print(f"\n### {name}\n\n{text}", flush=True)
            if not given.print:
                pages.write(given.docs, name, text)
        finally:
            run.peers.clear()
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
