"""A Pyomo block as it stands, compiled to a program, and the way back for its solution."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from numbers import Real
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.core.base import BlockData, ConstraintData, ExpressionData, ObjectiveData, VarData
from pyomo.core.base.component import Component, ComponentData
from pyomo.core.expr.numeric_expr import LinearExpression, NumericValue, SumExpression
from pyomo.core.expr.visitor import identify_mutable_parameters
from scipy import sparse

from manyflow.algebra.expression import Expr
from manyflow.algebra.from_pyomo import ParseCache, ParsedExpression, UnreadableError, read
from manyflow.arrays import Floats, Ints, first_true, offsets
from manyflow.deadline import check_deadline
from manyflow.errors import InputError, ManyflowError, UnsupportedError, some_of
from manyflow.solvers.nonlinear import OBJECTIVE, Nonlinear, Terms
from manyflow.solvers.program import Program

_PASSIVE = (pyo.Var, pyo.Param, pyo.Set, pyo.RangeSet, pyo.SetOf, pyo.Expression, pyo.Suffix)
_UNDERSTOOD = (pyo.Block, pyo.Constraint, pyo.Objective, pyo.BuildAction, pyo.BuildCheck)
_COLUMNS_PER_CHECK = 4096  # Between looks at the clock.


class Original(Protocol):
    """The block that the user wrote, where a reformulated copy of it was compiled."""

    def origin(self, row: Any) -> ConstraintData | str | None:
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
    source: Original | None = None

    def name_rows(self, rows: Iterable[int]) -> str:
        parts = [self.objective if row == OBJECTIVE else self.constraints[row] for row in rows]
        return self._names(parts)

    def name_columns(self, columns: Iterable[int]) -> str:
        parts = [self.variables[column] for column in columns]
        return self._names(parts)

    def column_names(self) -> list[str]:
        return [self.source.name(v) if self.source else v.name for v in self.variables]

    def _names(self, parts: list[ComponentData]) -> str:
        names = (self.source.name(part) if self.source else part.name for part in parts)
        return some_of(names, len(parts), most=3)

    def columns_of(self, variables: Iterable[VarData]) -> Ints:
        """Each variable's column, or -1 if it has none."""
        return np.array([self._positions.get(id(variable), -1) for variable in variables], int)

    def require_columns(self, variables: Iterable[VarData]) -> Ints:
        variables = list(variables)
        columns = self.columns_of(variables)
        if (position := first_true(columns < 0)) is not None:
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

    def load(self, x: Floats, is_relaxed: bool = False) -> None:
        """Set the variables. The integers are rounded, unless the point `is_relaxed`."""
        x = np.clip(x, self.program.lower, self.program.upper)
        x = x if is_relaxed else np.where(self.program.integer, np.round(x) + 0.0, x)
        for variable, value in zip(self.variables, x.tolist(), strict=True):
            variable.set_value(value, skip_validation=True)
        if self.source is not None:
            self.source.load_booleans()

    def load_duals(self, duals: Mapping[ConstraintData, float]) -> None:
        """Into the block's `dual` suffix, if it has one."""
        suffix = self.block.component("dual")
        if isinstance(suffix, pyo.Suffix) and suffix.import_enabled():
            suffix.clear()
            suffix.update(duals)

    def by_constraint(self, duals: Floats) -> dict[ConstraintData, float]:
        """The known duals of the program's rows, for the block's own objective.

        A reformulation may have made a row of each side of a constraint. Their duals add up.
        """
        known: dict[ConstraintData, float] = {}
        for row, dual in zip(self.constraints, (self.sign * duals).tolist(), strict=False):
            constraint = self.source.origin(row) if self.source else row
            if not isinstance(constraint, ExpressionRow | None) and not math.isnan(dual):
                known[constraint] = known.get(constraint, 0.0) + dual
        return known


class ExpressionRow(NamedTuple):
    """An expression that is compiled as if it were a row."""

    name: str
    expr: NumericValue

    def to_bounded_expression(self, evaluate_bounds: bool) -> tuple[int, NumericValue, int]:
        return 0, self.expr, 0


def compile_expressions(
    expressions: Iterable[ExpressionData], variables: Iterable[VarData]
) -> Compiled:
    """Each is a row, less its lower side. The `variables` are the first columns."""
    block = pyo.ConcreteModel()
    block.nothing = pyo.Objective(expr=0)
    return compile_block(block, variables, [ExpressionRow(e.name, e) for e in expressions])


def compile_block(
    block: BlockData,
    variables: Iterable[VarData] = (),
    rows: Iterable[ConstraintData] = (),
    ignored: Collection[type] = (),
    readings: ParseCache | None = None,
) -> Compiled:
    """Fixed variables and parameters become numbers, and inactive components are left out.

    The given `variables` are the first columns, even if unused or fixed. The `rows` come last.
    Components of the `ignored` types are left out, where they would be refused.
    """
    with PauseGC():  # None of the many new objects is garbage.
        objective, constraints = active_parts(block, ignored)
        return _compile(block, objective, [*constraints, *rows], variables, readings)


def compile_rows(
    objective: ObjectiveData, body: NumericValue, rows: list[Any], variables: Iterable[VarData]
) -> Compiled:
    """Some rows of a model, and its objective with another body. The `variables` come first."""
    stand_in = pyo.Objective(expr=body, sense=objective.sense, name=objective.name)
    stand_in.construct()
    with PauseGC():
        return _compile(objective.model(), stand_in, rows, variables, None)


def active_parts(
    block: BlockData, ignored: Collection[type] = (), owner: str = "the model"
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
        raise InputError(f"{owner} needs one active objective, but has {names}")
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
    readings: ParseCache | None,
) -> Compiled:
    variables = list(variables)
    held = [(column, variable) for column, variable in enumerate(variables) if variable.fixed]
    try:
        for _, variable in held:
            variable.unfix()
        compiled = _ProgramBuilder(variables, readings).build(block, objective, constraints)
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


_FAULTS = UnreadableError, ArithmeticError, TypeError, ValueError


def _named(error: Exception, component: ComponentData) -> ManyflowError:
    if isinstance(error, UnreadableError):
        return UnsupportedError(f"{component.name}: {error}")
    return InputError(f"{component.name} cannot be evaluated: {error}")


def _odd_parameters(expression: NumericValue | float) -> str:
    """For an error of arithmetic: the Params that are not finite or, without any, those at zero."""
    values = {p.name: p(exception=False) for p in identify_mutable_parameters(expression)}
    odd = {name: v for name, v in values.items() if isinstance(v, Real) and not math.isfinite(v)}
    odd = odd or {name: v for name, v in values.items() if v == 0}
    causes = some_of((f"{name} is {value}" for name, value in odd.items()), len(odd), most=4)
    return f" ({causes})" if odd else ""


def _require_finite(number: float) -> None:
    if not math.isfinite(number):
        raise ValueError("it holds a NaN or an infinite number")


def _summands(expression: NumericValue | float) -> Iterator[NumericValue | float]:
    if isinstance(expression, SumExpression) and not isinstance(expression, LinearExpression):
        for summand in expression.args:
            yield from _summands(summand)
    else:
        yield expression


class _ProgramBuilder:
    def __init__(self, variables: Iterable[VarData], readings: ParseCache | None) -> None:
        self._variables: list[VarData] = []
        self._columns: dict[int, int] = {}
        self._readings = readings
        self._combinations: dict[tuple, int] = {}
        self._terms: dict[Expr, list[tuple]] = defaultdict(list)
        self._columns_of(list({id(variable): variable for variable in variables}.values()))

    def _columns_of(self, variables: Sequence[VarData]) -> list[int]:
        """Each that is new gets the next one."""
        columns, known = self._columns, self._variables
        found = [columns.setdefault(id(variable), len(columns)) for variable in variables]
        if (first := len(known)) < len(columns):
            known += [v for v, column in zip(variables, found, strict=True) if column >= first]
        return found

    def build(
        self, block: BlockData, objective: ObjectiveData, constraints: list[ConstraintData]
    ) -> Compiled:
        sign = 1 if objective.sense == pyo.minimize else -1
        constant, goal = self._read_objective(objective, sign)
        rows, sides = [], []
        for row, constraint in enumerate(constraints):
            linear, *bounds = self._read_row(constraint, row)
            rows.append(linear)
            sides.append(bounds)
        cost = sign * self._matrix([goal]).toarray()[0]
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
        matrix, offset = self._matrix(rows), sign * constant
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

    def _read_objective(
        self, objective: ObjectiveData, sign: int
    ) -> tuple[float, dict[int, float]]:
        """Summand by summand, so that only the link costs that changed are read again."""
        constant, linear = 0.0, defaultdict[int, float](float)
        try:
            readings = [self._read(part, part) for part in _summands(objective.expr)]
        except _FAULTS as error:
            raise _named(error, objective) from None
        for reading in readings:
            constant += reading.constant
            for column, coefficient in self._linear_part(reading).items():
                linear[column] += coefficient
        for reading in readings:
            self._file_terms(reading, OBJECTIVE, sign)
        return constant, linear

    def _read_row(
        self, constraint: ConstraintData, row: int
    ) -> tuple[dict[int, float], float, float]:
        """Its linear part and its bounds."""
        try:
            try:
                lower, body, upper = constraint.to_bounded_expression(evaluate_bounds=True)
            except (ArithmeticError, ValueError) as error:
                raise ValueError(f"{error}{_odd_parameters(constraint.expr)}") from None
            reading = self._read(body, constraint.expr)
        except _FAULTS as error:
            raise _named(error, constraint) from None
        linear = self._linear_part(reading)
        self._file_terms(reading, row, 1)
        lower, upper = -np.inf if lower is None else lower, np.inf if upper is None else upper
        return linear, lower - reading.constant, upper - reading.constant

    def _read(self, expression: NumericValue | float, source: object) -> ParsedExpression:
        check_deadline("building the model")
        try:
            known = self._readings
            reading = read(expression) if known is None else known.read(expression, source)
            _require_finite(reading.constant + sum(reading.linear.values()))
            for weight, term in reading.terms:
                _require_finite(weight + sum(term.constants))
        except (ArithmeticError, ValueError) as error:
            raise ValueError(f"{error}{_odd_parameters(expression)}") from None
        return reading

    def _linear_part(self, reading: ParsedExpression) -> dict[int, float]:
        columns, linear = (
            self._columns_of(reading.variables[: reading.linear_count]),
            reading.linear,
        )
        return dict(zip(map(columns.__getitem__, linear), linear.values(), strict=True))

    def _file_terms(self, reading: ParsedExpression, row: int, sign: int) -> None:
        """By their shapes."""
        columns = self._columns_of(reading.variables) if reading.terms else []
        for weight, (shape, arguments, constants) in reading.terms:
            keys = [tuple((columns[i], c) for i, c in argument.items()) for argument in arguments]
            slots = [self._combinations.setdefault(key, len(self._combinations)) for key in keys]
            self._terms[shape].append((row, sign * weight, slots, constants))

    def _matrix(self, rows: Sequence[dict[int, float]]) -> sparse.csr_array:
        columns = np.fromiter(chain.from_iterable(rows), dtype=np.int32)
        values = np.fromiter(chain.from_iterable(map(dict.values, rows)), dtype=float)
        starts = offsets([len(row) for row in rows]).astype(np.int32)
        matrix = sparse.csr_array((values, columns, starts), (len(rows), len(self._variables)))
        matrix.sort_indices()
        return matrix
