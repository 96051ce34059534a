"""What a seeded draw can come to, and the counts of many."""

import logging
import sys
from collections import Counter

VERDICTS = ("right", "refused", "unfinished", "wrong")
"""From the best to the worst."""


def assert_mostly_right(judge, seeds, least):
    """No draw is wrong, and at least so many are right."""
    found = [judge(seed) for seed in seeds]
    assert [seen for verdict, seen in found if verdict == "wrong"] == []
    others = [seen for verdict, seen in found if verdict != "right"]
    assert len(found) - len(others) >= least, others
    return found


def count_verdicts(judge):
    """For the seeds that the command line gives, as the arguments of `range`."""
    logging.getLogger("manyflow").setLevel(logging.ERROR)
    counts = Counter()
    for seed in range(*map(int, sys.argv[1:])):
        verdict, seen = judge(seed)
        counts[verdict] += 1
        if verdict != "right":
            print(verdict, seen, flush=True)
    print(dict(counts))
