"""What a sweep varies, a problem or a model, and the rows in which one link fails."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from manyflow.api.scenario_table import ProblemBaseline, Row, links_in, spelled
from manyflow.arrays import Ints
from manyflow.errors import InputError
from manyflow.models.base import BaseProblem, Subject, check_subject, declared_problem, flow_program
from manyflow.models.engineering import Engineering
from manyflow.models.problem import checked_scale
from manyflow.option_types import typed_options
from manyflow.program.goals import opposite_links
from manyflow.program.outer_routing import pricing_of
from manyflow.program.program import FlowProgram

if TYPE_CHECKING:
    import pyomo.environ as pyo


@dataclass(frozen=True)
class ModelBaseline:
    """A Pyomo model, of which each scenario edits a clone."""

    model: pyo.ConcreteModel

    def heading(self, text: str) -> str:
        model, keywords = self.model, []
        if _parameter(model, text) is not None:
            return text
        if declared_problem(model) is not None:
            if model.find_component("parameters.demand") is not None:
                keywords.append("demand_scale")
            if "flow" in model.component_map() and model.flow.ctype.__name__ == "Var":
                keywords.append("close")
        return spelled(text, keywords, [], "mutable parameters")

    def changed(self, changes: Row) -> pyo.ConcreteModel:
        model, problem = self.model.clone(), declared_problem(self.model)
        for name, value in changes.items():
            if (parameter := _parameter(model, name)) is not None:
                parameter.set_value(value)
            elif name == "close":
                assert problem is not None
                problem.close_in(
                    model, problem.closed_with(problem.network.any_of(links_in(value)))
                )
            else:
                for amount in model.parameters.demand.values():
                    amount.set_value(amount.value * checked_scale(value))
        return model

    def identity(self) -> object:
        """The names of the files in released sweeps depend on this very layout."""
        problem = declared_problem(self.model)
        problem = problem and problem.present(self.model)
        unlisted = problem and problem.without_listed_paths()
        beside = unlisted and unlisted.identity_beside_model()
        program = flow_program(self.model, shortcuts=beside is not None and unlisted is problem)
        matrices, commodities = program.outer.program, program.commodities
        rows, last = (
            np.setdiff1d(range(matrices.row_count), self._unlimited(program)),
            np.zeros(0, int),
        )
        if commodities is not None and commodities.any_recognised and commodities.size > 20_000:
            last = program.outer.link_rows[program.outer.link_rows >= 0]
        if len(last) or len(rows) < matrices.row_count:
            matrices = matrices.only_rows(np.r_[np.setdiff1d(rows, last), last])
        if commodities is None or not commodities.any_recognised:
            return matrices, None, beside
        return matrices, commodities.pairs.allowed or pricing_of(program).bars, beside

    def _unlimited(self, program: FlowProgram) -> Ints:
        """The rows of traffic engineering's infinite capacities."""
        from manyflow.program.declared_parts import declared_part

        rows, problem = declared_part(self.model, "capacity"), declared_problem(self.model)
        if not isinstance(problem, Engineering) or rows is None:
            return np.zeros(0, int)
        unlimited = np.isinf(problem.capacity)
        return program.outer.compiled.rows_of(row for a, row in rows.items() if unlimited[a])

    def hides(self, changes: Row) -> bool:
        """Whether a row sets a Param of the user's own whose present value leaves no trace."""
        from manyflow.program.declaration import Declaration

        declaration = Declaration.of(self.model)
        declared = set(map(id, declaration.parts if declaration else ()))
        members = (_parameter(self.model, name) for name in changes)
        own = [p for p in members if p is not None and id(p.parent_component()) not in declared]
        return any(member(exception=False) in (0, 1, -math.inf, math.inf) for member in own)


Baseline = ProblemBaseline | ModelBaseline


def baseline_of(subject: Subject) -> Baseline:
    if isinstance(subject, BaseProblem):
        return ProblemBaseline(subject)
    check_subject(subject)
    return ModelBaseline(subject)


def _parameter(model: pyo.ConcreteModel, name: str) -> pyo.Param | None:
    try:
        found = model.find_component(name)
    except Exception:  # Pyomo's parser of names raises errors of several kinds.
        return None
    mutable = found is not None and getattr(found.parent_component(), "mutable", False)
    return found if mutable and not found.is_indexed() else None


@typed_options
def link_failures(subject: Subject, both_ways: bool | None = None) -> pd.DataFrame:
    """The scenarios in which one link fails at a time.

    Parameters
    ----------
    subject : problem or formulated model
        Whose links fail.
    both_ways : bool, optional
        Whether a link fails together with the opposite one. That is the default where the two share
        their capacity.

    Returns
    -------
    DataFrame
        A table for `sweep`: the intact network, and then each link closed.

    Examples
    --------
    >>> len(mf.link_failures(mf.read("braess")))
    6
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
