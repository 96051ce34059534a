"""Logic as disjunctions, disjunctions as rows with a big M, and special ordered sets as binaries.

A big M keeps a convex row convex in a way that can be proved, which the hull's perspectives do not.

A special ordered set of type n has a binary for each window of n neighbours:

    sum of window[w] <= 1
    lower[i] * allowed[i] <= x[i] <= upper[i] * allowed[i],  allowed[i] = sum of the windows over i
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable

import pyomo.environ as pyo
from pyomo.common.errors import PyomoException
from pyomo.common.modeling import unique_component_name
from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr
from pyomo.core.base import BlockData, ConstraintData, VarData
from pyomo.core.base.boolean_var import BooleanVarData
from pyomo.core.base.component import ComponentData
from pyomo.core.base.sos import SOSConstraintData
from pyomo.core.expr.visitor import identify_variables
from pyomo.gdp import Disjunct, Disjunction, GDP_Error
from pyomo.gdp.util import get_transformed_constraints

from manyflow.deadline import check_deadline
from manyflow.errors import UnsupportedError
from manyflow.program.deferred import unlisted
from manyflow.program.reformulation.bounds import Bounds
from manyflow.program.reformulation.model_copy import ModelCopy


def active(block: BlockData, kind: type) -> list[ComponentData]:
    """Those in its disjuncts too. A commodity that is not built has none that matter here."""
    with unlisted():
        inside = (pyo.Block, Disjunct)
        return list(block.component_data_objects(kind, active=True, descend_into=inside))


def own_rows(disjunct: BlockData) -> list[ConstraintData]:
    """Without those of the disjuncts within it."""
    return list(disjunct.component_data_objects(pyo.Constraint, active=True))


def restate_logic(model: BlockData, booleans: Iterable[BooleanVarData]) -> None:
    by_block = defaultdict(list)
    for constraint in active(model, pyo.LogicalConstraint):
        by_block[constraint.parent_block()].append(constraint)
    if by_block:
        _add_binaries(model, booleans)
    # Block by block, or Pyomo would reuse a negation that is defined only within one disjunct.
    for constraints in by_block.values():
        check_deadline("building the model")
        try:
            with unlisted():
                transformation = pyo.TransformationFactory("contrib.logical_to_disjunctive")
                transformation.apply_to(model, targets=constraints)
        except (PyomoException, KeyError, NotImplementedError, TypeError, ValueError) as error:
            name = next(constraint.name for constraint in constraints if constraint.active)
            reason = " ".join(str(error).split())
            raise UnsupportedError(f"{name} cannot be stated with binaries: {reason}") from None


def _add_binaries(model: BlockData, booleans: Iterable[BooleanVarData]) -> None:
    """Each Boolean gets one, with its name."""
    binaries = pyo.Var(pyo.Any, dense=False, within=pyo.Binary)
    model.add_component(unique_component_name(model, "binary"), binaries)
    for boolean in booleans:
        if boolean.get_associated_binary() is None:
            boolean.associate_binary_var(binaries[boolean.name])
        if boolean.fixed and boolean.value is not None:
            boolean.get_associated_binary().fix(int(boolean.value))


def adopt_lone_disjuncts(model: BlockData) -> None:
    """One that is in no active disjunction holds if its indicator is true, and need not hold."""
    joined = {id(disjunct) for each in active(model, Disjunction) for disjunct in each.disjuncts}
    for disjunct in active(model, Disjunct):
        if id(disjunct) not in joined:
            parent, block = disjunct.parent_block(), pyo.Block()
            parent.add_component(unique_component_name(parent, "_optional"), block)
            block.otherwise = Disjunct()
            block.choice = Disjunction(expr=[disjunct, block.otherwise])


def restate_disjunctions(copy: ModelCopy, bounds: Bounds) -> None:
    rows = [
        (row, disjunct) for disjunct in active(copy.model, Disjunct) for row in own_rows(disjunct)
    ]
    big_m = {
        row: _big_m(row, disjunct, bounds, copy)
        for row, disjunct in rows
        if not _has_own_big_m(row)
    }
    try:
        with unlisted():
            pyo.TransformationFactory("gdp.bigm").apply_to(copy.model, bigM=big_m)
    except GDP_Error as error:
        raise UnsupportedError(" ".join(str(error).split())) from None
    for row, _ in rows:
        for side in get_transformed_constraints(row):
            copy.note_added(side, row)


def _has_own_big_m(row: ConstraintData) -> bool:
    """Whether the user gave one, in a suffix called `BigM`."""
    block = row.parent_block()
    while block is not None:
        suffix = block.component("BigM")
        if isinstance(suffix, pyo.Suffix) and any(
            key in suffix for key in (row, row.parent_component(), None)
        ):
            return True
        block = block.parent_block()
    return False


def _big_m(
    row: ConstraintData, disjunct: BlockData, bounds: Bounds, copy: ModelCopy
) -> tuple[float, float]:
    """How far the body can fall below its lower side, as a negative number, and rise above its
    upper. Neither is on the wrong side of zero, since nested disjuncts take multiples of them."""
    check_deadline("building the model")
    variables = list(identify_variables(row.body, include_fixed=False))
    limits = [bounds.of(variable, unless=disjunct) for variable in variables]
    shortfall, excess = _violations(row, variables, limits)
    if math.isfinite(shortfall) and math.isfinite(excess):
        return -shortfall, excess
    # Name a bound that is in the way even if all the others are given.
    boxed = [_finite(*limit) for limit in limits]
    for place, (variable, (lower, upper)) in enumerate(zip(variables, limits, strict=True)):
        trials = {"an upper": (boxed[place][0], upper), "a lower": (lower, boxed[place][1])}
        for side, trial in trials.items():
            if trial != boxed[place]:
                others = [*boxed[:place], trial, *boxed[place + 1 :]]
                if math.isinf(sum(_violations(row, variables, others))):
                    raise UnsupportedError(
                        f"{copy.name(row)} is in a disjunct, which needs {side} bound on "
                        f"{copy.name(variable)}"
                    )
    names = ", ".join(copy.name(variable) for variable in variables[:3])
    raise UnsupportedError(
        f"{copy.name(row)} is in a disjunct, and must be finite within the bounds of {names}"
    )


def _finite(lower: float, upper: float) -> tuple[float, float]:
    inside = min(max(1.0, lower), upper)
    return lower if math.isfinite(lower) else inside, upper if math.isfinite(upper) else inside


def _violations(
    row: ConstraintData, variables: list[VarData], limits: list[tuple[float, float]]
) -> tuple[float, float]:
    """The most by which each side can be broken within the limits, by interval arithmetic."""
    declared = [(variable.lower, variable.upper) for variable in variables]
    try:
        for variable, limit in zip(variables, limits, strict=True):
            variable.bounds = limit
        least, most = compute_bounds_on_expr(row.body)
    except (ArithmeticError, PyomoException, ValueError):
        least = most = None
    finally:
        for variable, own in zip(variables, declared, strict=True):
            variable.bounds = own
    least, most = -math.inf if least is None else least, math.inf if most is None else most
    shortfall = 0.0 if row.lb is None else _excess(row.lb, least)
    return shortfall, 0.0 if row.ub is None else _excess(most, row.ub)


def _excess(high: float, low: float) -> float:
    """A difference that is only rounding would be a tiny entry in the matrix."""
    return 0.0 if math.isclose(high, low, rel_tol=1e-14) else max(high - low, 0.0)


def restate_sos(sos: SOSConstraintData, bounds: Bounds) -> BlockData:
    """Deactivates it, and returns the new block beside it."""
    members = [member for member, _ in sorted(sos.get_items(), key=lambda item: item[1])]
    block, parent = pyo.Block(), sos.parent_block()
    parent.add_component(unique_component_name(parent, "_sos"), block)
    sos.deactivate()
    if len(members) <= sos.level:
        return block
    windows = range(len(members) - sos.level + 1)
    block.window = pyo.Var(windows, within=pyo.Binary)
    block.rows = pyo.ConstraintList()
    block.rows.add(pyo.quicksum(block.window.values()) <= 1)
    for position, member in enumerate(members):
        lower, upper = bounds.of(member)
        for bound, side in ((upper, "an upper"), (lower, "a lower")):
            if math.isinf(bound):
                raise UnsupportedError(
                    f"{sos.name} is a SOSConstraint, which needs {side} bound on {member.name}"
                )
        over = windows[max(position - sos.level + 1, 0) : position + 1]
        allowed = pyo.quicksum(block.window[window] for window in over)
        if upper > 0:
            block.rows.add(member <= upper * allowed)
        if lower < 0:
            block.rows.add(member >= lower * allowed)
    return block
