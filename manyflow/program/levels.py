"""The two levels of a Pyomo model with a leader, and the follower's alone at a decision."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base import ConstraintData, ObjectiveData, VarData
from pyomo.core.base.param import ParamData
from pyomo.core.expr.numvalue import NumericValue, is_potentially_variable
from pyomo.core.expr.visitor import identify_mutable_parameters, identify_variables

from manyflow.arrays import Bools, Floats, first_true
from manyflow.errors import InputError
from manyflow.program.declaration import Built, Declaration, Family
from manyflow.program.declared_parts import set_number
from manyflow.program.deferred import unlisted
from manyflow.program.leader import Leader, TieableParam, substituted
from manyflow.rounding import round_down, round_up
from manyflow.solvers.compile import Compiled, active_parts, compile_rows


@dataclass(frozen=True)
class Row:
    """A constraint, or a variable's bound, with expressions in place of its tied Params."""

    name: str
    expr: NumericValue
    lower: float | None
    upper: float | None

    def to_bounded_expression(self, evaluate_bounds: bool) -> tuple[object, NumericValue, object]:
        return self.lower, self.expr, self.upper


class Levels:
    """A decision is an array with a value for each of the leader's `variables`."""

    def __init__(self, model: pyo.ConcreteModel, leader: Leader) -> None:
        self.model, self.leader = model, leader
        declaration = Declaration.of(model)
        with unlisted():
            every = {id(own): own for own in leader.component_data_objects(pyo.Var)}
            self.variables = [own for own in every.values() if not own.fixed]
            self._is_decision = set(map(id, self.variables)).__contains__
            self.objective, own_rows = active_parts(leader, owner=f"the leader {leader.name}")
            with _switched_off([leader]):
                self.follower_objective, rows = active_parts(model)
            parameters = model.component_objects(pyo.Param)
            self.ties: list[tuple[ParamData, NumericValue]] = [
                (parameter[index], expression)
                for parameter in parameters
                if isinstance(parameter, TieableParam)
                for index, expression in parameter.ties.items()
            ]
            stated = self._stated_rows(declaration)
            moving = [r for r in rows if id(r) not in stated and self.depends_on_decision(r.expr)]
            self.outside = [row for row in moving if self._has_only_decisions(row)]
            """Rows outside the block that are on the leader's variables alone, and so its own."""
        self.leader_rows = [*own_rows, *self.outside]
        self.moving_rows = [row for row in moving if not any(row is o for o in self.outside)]
        """The follower's rows that depend on the decision, other than the balances."""
        self.balance_ties = list(self._ties_in_balances(declaration))

    @property
    def follower_rows(self) -> list[ConstraintData]:
        """All of them, so this builds every commodity."""
        with _switched_off([self.leader, *self.outside]):
            return active_parts(self.model)[1]

    @property
    def sign(self) -> int:
        return 1 if self.objective.sense == pyo.minimize else -1

    @cached_property
    def bounds(self) -> Floats:
        """The lower ones, and the upper."""
        given = np.array([own.bounds for own in self.variables], float).reshape(-1, 2)
        return np.where(np.isnan(given), [-np.inf, np.inf], given).T

    @cached_property
    def integer(self) -> Bools:
        return np.array([not own.is_continuous() for own in self.variables], bool)

    def integer_bounds(self) -> tuple[Floats, Floats]:
        lower, upper = self.bounds[:, self.integer]
        if (place := first_true(np.isinf(upper - lower))) is not None:
            name = self.variables[np.flatnonzero(self.integer)[place]].name
            raise InputError(f"{name} is a leader's integer, so it needs both of its bounds")
        return round_up(lower), round_down(upper)

    def values(self) -> Floats:
        """Those that the variables hold, with NaN for none."""
        return np.array([own.value for own in self.variables], float)

    def given(self, start: Any) -> Floats:
        """The `values`, but for those of a start: a table of decisions, or a mapping from variables
        or their names."""
        names, values = [own.name for own in self.variables], self.values()
        if hasattr(start, "columns") and {"variable", "value"} <= set(start.columns):
            pairs = zip(start["variable"], start["value"], strict=True)
            known = dict(pairs)
            start = {name: known[name] for name in names if name in known}
        if start is None or (isinstance(start, str) and start == "values"):
            return values
        if not isinstance(start, Mapping):
            raise InputError(f"a leader starts from a result or its values, not {start!r:.60}")
        places = {name: place for place, name in enumerate(names)}
        for variable, value in start.items():
            if (name := str(variable)) not in places:
                raise InputError(f"the start has {name}, which is no free variable of the leader")
            values[places[name]] = value
        return values

    def interior(self) -> Floats:
        """A decision that closes no link and empties no pair, if any does."""
        lower, upper = self.bounds
        with np.errstate(invalid="ignore"):
            middle = np.where(np.isfinite(upper - lower), (lower + upper) / 2, 1 + lower.clip(0))
        return np.where(self.integer, np.ceil(middle), middle).clip(lower, upper)

    @cached_property
    def _tied(self) -> Mapping[int, NumericValue]:
        return {id(parameter): expression for parameter, expression in self.ties}

    def untied(self, expression: NumericValue) -> NumericValue:
        """With each tied Param's expression in its place."""
        return substituted(expression, self._tied)

    def depends_on_decision(self, expression: NumericValue | float | None) -> bool:
        if not hasattr(expression, "is_expression_type"):
            return False
        parameters = identify_mutable_parameters(expression) if self.ties else ()
        return any(id(own) in self._tied for own in parameters) or any(
            self._is_decision(id(own)) for own in identify_variables(expression)
        )

    def _has_only_decisions(self, row: ConstraintData) -> bool:
        variables = identify_variables(row.expr, include_fixed=False)
        return all(self._is_decision(id(own)) for own in variables)

    @staticmethod
    def _stated_rows(declaration: Declaration | None) -> set[int]:
        """Those that the commodities of a formulated model stand for."""
        built = [] if declaration is None else declaration.built().values()
        return {id(row) for own in built for row in own.balance.values()}

    def _ties_in_balances(
        self, declaration: Declaration | None
    ) -> Iterator[tuple[ParamData, NumericValue]]:
        """A decision that was written into a destination's balance is that pair's demand."""
        for family in () if declaration is None else declaration.families:
            pairs = family.commodities.pairs
            for commodity, built in family.built.items():
                for pair in family.commodities.pairs_of(commodity) if family.demand else ():
                    row = built.balance.get(int(pairs.destination[pair]))
                    demand = family.demand[pair - family.pairs.start]
                    if row is None or not demand.is_parameter_type():
                        continue
                    if any(self._is_decision(id(own)) for own in identify_variables(row.expr)):
                        yield demand, _delivered(family, built, row, pair)

    def rows(self, constraints: Iterable[ConstraintData]) -> Iterator[Row]:
        for constraint in constraints:
            lower, body, upper = constraint.to_bounded_expression()
            yield from self.between(constraint.name, lower, body, upper)

    def between(self, name: str, lower: object, body: NumericValue, upper: object) -> Iterator[Row]:
        """A side that depends on the decision joins the body, in a row of its own."""
        sides, body = [], self.untied(body)
        for side, limits in ((lower, (0.0, None)), (upper, (None, 0.0))):
            if moves := self.depends_on_decision(side):
                yield Row(name, body - self.untied(side), *limits)
            sides.append(None if moves or side is None else float(pyo.value(side)))
        if sides != [None, None]:
            yield Row(name, body, *sides)

    def moving_bounds(self, variables: Iterable[VarData]) -> Iterator[tuple[VarData, Row]]:
        """The upper bounds that hold a tied Param, such as a link's capacity, as rows."""
        for own in variables if self.ties else ():
            if self.depends_on_decision(own.upper):
                yield own, next(self.between(own.name, None, own, own.upper))

    def compiled(
        self, objective: ObjectiveData, rows: Iterable[Row], first: Sequence[VarData]
    ) -> Compiled:
        """One level, with these variables and then the leader's as its first columns."""
        columns = [*first, *self.variables]
        return compile_rows(objective, self.untied(objective.expr), list(rows), columns)

    def load(self, decision: Floats) -> None:
        """Set the variables, and the Params that are tied to them."""
        for variable, value in zip(self.variables, decision.tolist(), strict=True):
            variable.set_value(value, skip_validation=True)
        for parameter, expression in (*self.ties, *self.balance_ties):
            try:
                set_number(parameter, float(pyo.value(self.untied(expression))))
            except (ArithmeticError, ValueError) as error:
                raise InputError(f"{parameter.name} cannot be evaluated: {error}") from None

    @contextmanager
    def restored(self) -> Iterator[None]:
        """On leaving, the variables and the tied Params have their values of before."""
        with ExitStack() as undo:
            for variable in self.variables:
                undo.callback(variable.set_value, variable.value, skip_validation=True)
            for parameter, _ in (*self.ties, *self.balance_ties):
                undo.callback(set_number, parameter, parameter.value)
            yield

    @contextmanager
    def follower(
        self, dropped: Sequence[ConstraintData], limits: Iterable[tuple[VarData, float]] = ()
    ) -> Iterator[None]:
        """Within this the model is the follower's alone, at the decision that it holds, with some
        rows dropped and some upper bounds in their place."""
        with ExitStack() as undo:
            undo.enter_context(_switched_off([self.leader, *self.outside, *dropped]))
            for variable in self.variables:
                variable.fix(skip_validation=True)
                undo.callback(variable.unfix)
            for variable, limit in limits:
                undo.callback(variable.setub, variable.upper)
                variable.setub(limit if variable.ub is None else min(limit, variable.ub))
            yield


@contextmanager
def _switched_off(parts: Sequence[ConstraintData | Leader]) -> Iterator[None]:
    for part in parts:
        part.deactivate()
    try:
        yield
    finally:
        for part in parts:
            part.activate()


def _delivered(family: Family, built: Built, row: ConstraintData, pair: int) -> NumericValue:
    """What a pair's balance asks its flows to deliver."""
    commodities, (lower, body, _) = family.commodities, row.to_bounded_expression()
    excess, empty = (
        body - (0 if lower is None else lower),
        dict.fromkeys(map(id, built.flow.values()), 0),
    )
    arriving = next(
        flow
        for link, flow in built.flow.items()
        if commodities.paths is not None
        or commodities.network.head[link] == commodities.pairs.destination[pair]
    )
    ones = {id(own): 1 for own in identify_variables(excess)} | empty
    slope = pyo.value(substituted(excess, ones | {id(arriving): 1}) - substituted(excess, ones))
    if not slope or not is_potentially_variable(rest := substituted(excess, empty)):
        raise InputError(f"{row.name} has a leader's variable, but not as the pair's demand")
    return -rest / slope
