"""The scenarios in which one link fails at a time."""

import numpy as np
import pandas as pd

from manyflow.errors import InputError
from manyflow.models.base import Subject, declared_problem
from manyflow.option_types import typed_options
from manyflow.program.goals import opposite_links


@typed_options
def link_failures(subject: Subject, both_ways: bool | None = None) -> pd.DataFrame:
    """A table for `sweep`: the intact network, and then each link closed.

    With `both_ways` a link fails together with the opposite one. That is the default where the
    two share their capacity.
    """
    if (problem := declared_problem(subject)) is None:
        raise InputError("link failures need a problem, or a model from formulate")
    network, links = problem.network, np.arange(problem.network.link_count)
    both_ways = problem.shares_capacity if both_ways is None else both_ways
    opposite = opposite_links(network) if both_ways else links
    rows = [{"scenario": "intact", "close": ""}]
    for link in network.usable[opposite[network.usable] >= network.usable]:
        name = network.label(network.tail[link], network.head[link])
        if opposite[link] == link:
            rows.append({"scenario": name, "close": f"{link}"})
        else:
            rows.append(
                {"scenario": name.replace("->", "<->"), "close": f"{link} {opposite[link]}"}
            )
    return pd.DataFrame(rows)
