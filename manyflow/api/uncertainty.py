"""A design and a table of scenarios as one problem."""

import math
import os
from numbers import Real

import numpy as np

from manyflow.api.scenario_table import ProblemBaseline, Row, changes_in, links_in, read_scenarios
from manyflow.arrays import Floats
from manyflow.errors import InputError
from manyflow.instances.spellings import plain
from manyflow.models.base import BaseProblem
from manyflow.models.design import Design
from manyflow.models.modular import Modular
from manyflow.models.scenarios import Scenario, ScenarioDesign

_NAMES = ("scenario", "name", "id", "label")
_ROUNDED = 1e-4  # Probabilities that are typed with a few digits may miss 1 by this.


def for_scenarios(
    base: BaseProblem, table: object, survives_failures: bool, unserved_cost: float | None
) -> ScenarioDesign:
    """Without a `table`, the design as it stands is the one scenario."""
    name, flags = base.network.source.name, "--scenarios, --survive-failures and --unserved-cost"
    if not isinstance(base, Design | Modular):
        raise InputError(
            f"{name}: {flags} are for a design, with fixed costs or --modules; "
            "to solve each scenario on its own, use sweep"
        )
    has_delay = (
        base.delay is not None if isinstance(base, Design) else base.delay_weight is not None
    )
    has_rules = base.demand_in_model.allowed is not None or base.single_path
    if has_delay or has_rules or base.has_side_limits:
        raise InputError(
            f"{name}: {flags} take no cost of delay, allowed paths, single paths, node capacities "
            "or lower bounds"
        )

    def heading(text: str) -> str:
        is_probability = plain(text) in ("probability", "prob")
        return "probability" if is_probability else ProblemBaseline(base).heading(text)

    rows: list[Row] = [{}] if table is None else read_scenarios(table, heading).to_dict("records")
    source = os.fspath(table) if isinstance(table, str | os.PathLike) else "scenarios"
    names = [
        next((row[key] for key in _NAMES if changes_in({"own": row.get(key)})), number)
        for number, row in enumerate(rows)
    ]
    places = [
        f"{source}, row {number}" + (f" ({name})" if name != number else "")
        for number, name in enumerate(names)
    ]
    scenarios, weights = [], _probabilities(rows, places, source).tolist()
    for row, own, place, probability in zip(rows, names, places, weights, strict=True):
        changes = {key: cell for key, cell in changes_in(row).items() if key != "probability"}
        try:
            # Where demand may go unserved, a closure may cut some of it off.
            kept_back = (
                changes.pop("close", []) if unserved_cost is not None and probability else []
            )
            closed = base.closed_with(base.network.any_of(links_in(kept_back)))
            problem = ProblemBaseline(base).changed(changes)
        except InputError as error:
            raise InputError(f"{place}: {error}") from None
        assert isinstance(problem, Design | Modular)
        scenarios.append(Scenario(own, probability, problem, closed))
    return ScenarioDesign(base.network, base, scenarios, survives_failures, unserved_cost).checked()


def _probabilities(rows: list[Row], places: list[str], source: str) -> Floats:
    if "probability" not in rows[0]:
        return np.full(len(rows), 1 / len(rows))
    for row, place in zip(rows, places, strict=True):
        if not (isinstance(given := row["probability"], Real) and 0 <= float(given) < math.inf):
            raise InputError(
                f"{place}: the probability must be a number from 0 to 1, not {given!r}"
            )
    weights = np.array([row["probability"] for row in rows], float)
    if abs((total := weights.sum()) - 1) > _ROUNDED:
        raise InputError(
            f"{source}: the probabilities in rows 0 to {len(rows) - 1} sum to {total:.6g}, not 1"
        )
    return weights / total
