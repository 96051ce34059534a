"""A Pyomo block as it stands, compiled to a program, and the way back for its solution."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import Protocol, Self

import numpy as np
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.core.base import BlockData, ConstraintData, ObjectiveData, VarData
from pyomo.core.base.component import Component, ComponentData
from scipy import sparse

from manyflow.algebra.expression import Expr
from manyflow.algebra.from_pyomo import Reader, Sum, UnreadableError
from manyflow.arrays import Floats, Ints, offsets
from manyflow.deadline import check_deadline
from manyflow.errors import InputError, UnsupportedError, some_of
from manyflow.solvers.nonlinear import OBJECTIVE, Nonlinear, Terms
from manyflow.solvers.program import Program

_PASSIVE = (pyo.Var, pyo.Param, pyo.Set, pyo.RangeSet, pyo.SetOf, pyo.Expression, pyo.Suffix)
_UNDERSTOOD = (pyo.Block, pyo.Constraint, pyo.Objective, pyo.BuildAction, pyo.BuildCheck)
_COLUMNS_PER_CHECK, _ROWS_PER_CHECK = 4096, 16  # Between looks at the clock.


class Source(Protocol):
    """The block that the user wrote, where a reformulated copy of it was compiled."""

    def origin(self, row: ConstraintData) -> ConstraintData | None:
        """The user's own constraint that a row states, if there is one."""

    def name(self, part: ComponentData) -> str:
        """That of a row or column, in the user's terms."""

    def load_booleans(self) -> None:
        """Set the Boolean variables from the binaries that stand for them."""


@dataclass(frozen=True, eq=False)
class Compiled:
    """The program always minimises: its objective is `sign` times the block's."""

    block: BlockData
    program: Program
    variables: list[VarData]
    constraints: list[ConstraintData]
    objective: ObjectiveData
    sign: int
    source: Source | None = None

    def name_rows(self, rows: Iterable[int]) -> str:
        parts = [self.objective if row == OBJECTIVE else self.constraints[row] for row in rows]
        return self._names(parts)

    def name_columns(self, columns: Iterable[int]) -> str:
        parts = [self.variables[column] for column in columns]
        return self._names(parts)

    def _names(self, parts: list[ComponentData]) -> str:
        names = (self.source.name(part) if self.source else part.name for part in parts)
        return some_of(names, len(parts), most=3)

    def columns_of(self, variables: Iterable[VarData]) -> Ints:
        """Each variable's column, or -1 if it has none."""
        return np.array([self._positions.get(id(variable), -1) for variable in variables], int)

    def require_columns(self, variables: Iterable[VarData]) -> Ints:
        variables = list(variables)
        columns = self.columns_of(variables)
        for position in np.flatnonzero(columns < 0)[:1]:
            raise InputError(f"{variables[position].name} is fixed, or is used nowhere")
        return columns

    def rows_of(self, constraints: Iterable[ConstraintData]) -> Ints:
        return self.columns_of(constraints)

    @cached_property
    def _positions(self) -> dict[int, int]:
        numbered = chain(enumerate(self.variables), enumerate(self.constraints))
        return {id(part): position for position, part in numbered}

    def without(self, rows: Ints, columns: Ints) -> Self:
        rows = np.delete(np.arange(len(self.constraints)), rows)
        columns = np.delete(np.arange(len(self.variables)), columns)
        return replace(
            self,
            program=self.program.only_rows(rows).only_columns(columns),
            variables=[self.variables[column] for column in columns],
            constraints=[self.constraints[row] for row in rows],
        )

    def values(self) -> Floats:
        """The variables' present values, with NaN for those that have none."""
        return np.array([variable.value for variable in self.variables], dtype=float)

    def load(self, x: Floats, duals: Floats | None = None) -> dict[ConstraintData, float]:
        """Set the variables, and any `dual` suffix. Returns the known duals by constraint."""
        x = np.clip(x, self.program.lower, self.program.upper)
        x = np.where(self.program.integer, np.round(x) + 0.0, x)
        for variable, value in zip(self.variables, x.tolist(), strict=True):
            variable.set_value(value, skip_validation=True)
        if self.source is not None:
            self.source.load_booleans()
        known = {} if duals is None else self._by_constraint(self.sign * duals)
        suffix = self.block.component("dual")
        if isinstance(suffix, pyo.Suffix) and suffix.import_enabled():
            suffix.clear()
            suffix.update(known)
        return known

    def _by_constraint(self, duals: Floats) -> dict[ConstraintData, float]:
        """A reformulation may have made a row of each side of a constraint. Their duals add up."""
        known: dict[ConstraintData, float] = {}
        for row, dual in zip(self.constraints, duals.tolist(), strict=False):
            constraint = self.source.origin(row) if self.source else row
            if hasattr(constraint, "ctype") and not math.isnan(dual):
                known[constraint] = known.get(constraint, 0.0) + dual
        return known


def compile_block(
    block: BlockData,
    variables: Iterable[VarData] = (),
    rows: Iterable[ConstraintData] = (),
    ignored: Collection[type] = (),
) -> Compiled:
    """Fixed variables and parameters become numbers, and inactive components are left out.

    The given `variables` are the first columns, even if unused or fixed. The `rows` come last.
    Components of the `ignored` types are left out, where they would be refused.
    """
    with PauseGC():  # None of the many new objects is garbage.
        objective, constraints = _active_parts(block, ignored)
        return _compile(block, objective, [*constraints, *rows], variables)


def _active_parts(
    block: BlockData, ignored: Collection[type]
) -> tuple[ObjectiveData, list[ConstraintData]]:
    """Each part comes once, however many names `pyo.Reference` has given it."""
    constraints: dict[int, ConstraintData] = {}
    objectives: dict[int, ObjectiveData] = {}
    for component in block.component_objects(active=True, descend_into=True):
        check_deadline("building the model")
        if component.ctype is pyo.Constraint:
            constraints.update((id(data), data) for data in _active_members(component))
        elif component.ctype is pyo.Objective:
            objectives.update((id(data), data) for data in _active_members(component))
        elif component.ctype is pyo.Var:
            _check_fixed(component)
        elif component.ctype not in (*_PASSIVE, *_UNDERSTOOD, *ignored):
            _check_unused(component)
    if len(objectives) != 1:
        names = ", ".join(objective.name for objective in objectives.values()) or "none"
        raise InputError(f"the model needs one active objective, but has {names}")
    return next(iter(objectives.values())), list(constraints.values())


def _active_members(component: Component) -> list[ComponentData]:
    members = component.values() if hasattr(component, "values") else [component]
    return [member for member in members if getattr(member, "active", True)]


def _check_unused(component: Component) -> None:
    if hasattr(component, "deactivate") and _active_members(component):
        raise UnsupportedError(
            f"{component.name} is a {component.ctype.__name__}, which no method takes; "
            "state it with variables and constraints, for example by a Pyomo transformation"
        )


def _compile(
    block: BlockData,
    objective: ObjectiveData,
    constraints: list[ConstraintData],
    variables: Iterable[VarData],
) -> Compiled:
    variables = list(variables)
    held = [(column, variable) for column, variable in enumerate(variables) if variable.fixed]
    try:
        for _, variable in held:
            variable.unfix()
        compiled = _Builder(variables).build(block, objective, constraints)
    finally:
        for _, variable in held:
            variable.fix()
    for column, variable in held:
        compiled.program.lower[column] = compiled.program.upper[column] = variable.value
    return compiled


def _check_fixed(variables: pyo.Var) -> None:
    for variable in variables.values():
        if variable.fixed and variable.value is not None:
            lower, upper = variable.bounds
            value, slack = variable.value, 1e-9 * (1 + abs(variable.value))
            too_low = lower is not None and value < lower - slack
            if too_low or (upper is not None and value > upper + slack):
                raise InputError(f"{variable.name} is fixed at {value}, outside {variable.bounds}")


class _Builder:
    def __init__(self, variables: Iterable[VarData]) -> None:
        self._variables: list[VarData] = []
        self._columns: dict[int, int] = {}
        self._reader = Reader(self._column_of)
        self._combinations: dict[tuple, int] = {}
        self._terms: dict[Expr, list[tuple]] = defaultdict(list)
        for variable in variables:
            self._column_of(variable)

    def _column_of(self, variable: VarData) -> int:
        column = self._columns.get(id(variable))
        if column is None:
            column = self._columns[id(variable)] = len(self._variables)
            self._variables.append(variable)
            if column % _COLUMNS_PER_CHECK == 0:
                check_deadline("building the model")
        return column

    def build(
        self, block: BlockData, objective: ObjectiveData, constraints: list[ConstraintData]
    ) -> Compiled:
        sign = 1 if objective.sense == pyo.minimize else -1
        goal = self._read(objective, OBJECTIVE, sign)[0]
        rows, sides = [], []
        for row, constraint in enumerate(constraints):
            if row % _ROWS_PER_CHECK == 0:
                check_deadline("building the model")
            body, lower, upper = self._read(constraint, row, 1)
            rows.append(body.linear)
            sides.append((lower - body.constant, upper - body.constant))
        cost = sign * self._matrix([goal.linear]).toarray()[0]
        row_lower, row_upper = np.array(sides, dtype=float).reshape(-1, 2).T.copy()
        lower, upper = self._bounds()
        integer = np.array([not variable.is_continuous() for variable in self._variables], bool)
        for column in np.flatnonzero(integer):
            if not (variable := self._variables[column]).is_integer():
                raise UnsupportedError(f"{variable.name} is neither continuous nor integer")
        groups = [
            Terms(shape, *(np.array(field) for field in zip(*terms, strict=True)))
            for shape, terms in self._terms.items()
        ]
        nonlinear = Nonlinear(self._matrix([dict(key) for key in self._combinations]), groups)
        matrix, offset = self._matrix(rows), sign * goal.constant
        program = Program(
            cost, lower, upper, matrix, row_lower, row_upper, integer, nonlinear, offset
        )
        return Compiled(block, program, self._variables, constraints, objective, sign)

    def _bounds(self) -> Floats:
        """The lower ones, and the upper."""
        bounds = []
        for column, variable in enumerate(self._variables):
            if column % _COLUMNS_PER_CHECK == 0:
                check_deadline("building the model")
            try:
                bounds.append(variable.bounds)
            except (ArithmeticError, TypeError, ValueError) as error:
                fault = f"a bound of {variable.name} cannot be evaluated: {error}"
                raise InputError(fault) from None
        given = np.array(bounds, float).reshape(-1, 2)
        return np.where(np.isnan(given), [-np.inf, np.inf], given).T.copy()

    def _read(
        self, component: ConstraintData | ObjectiveData, row: int, sign: int
    ) -> tuple[Sum, float, float]:
        """The linear part of a row and its bounds. Its nonlinear terms are filed by shape."""
        try:
            if row == OBJECTIVE:
                lower, expression, upper = None, component.expr, None
            else:
                lower, expression, upper = component.to_bounded_expression(evaluate_bounds=True)
            body = self._reader.split(expression)
            check = body.constant + sum(body.linear.values())
            for weight, node in body.nonlinear:
                check_deadline("building the model")
                shape, arguments, constants = self._reader.term(node)
                keys = [tuple(argument.items()) for argument in arguments]
                if not keys:
                    raise ValueError("its variables cancel inside a nonlinear term")
                slots = [self._combinations.setdefault(k, len(self._combinations)) for k in keys]
                self._terms[shape].append((row, sign * weight, slots, constants))
                check += weight + sum(constants)
            if not math.isfinite(check):
                raise ValueError("it holds a NaN or an infinite number")
        except UnreadableError as error:
            raise UnsupportedError(f"{component.name}: {error}") from None
        except (ArithmeticError, TypeError, ValueError) as error:
            raise InputError(f"{component.name} cannot be evaluated: {error}") from None
        return body, -np.inf if lower is None else lower, np.inf if upper is None else upper

    def _matrix(self, rows: Sequence[dict[int, float]]) -> sparse.csr_array:
        columns = np.fromiter(chain.from_iterable(rows), dtype=np.int32)
        values = np.fromiter(chain.from_iterable(map(dict.values, rows)), dtype=float)
        starts = offsets([len(row) for row in rows]).astype(np.int32)
        matrix = sparse.csr_array((values, columns, starts), (len(rows), len(self._variables)))
        matrix.sort_indices()
        return matrix
