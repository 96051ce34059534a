"""An objective in flows and a leader's variables, as link costs at any one decision."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from manyflow.algebra.expression import Expr, fold, substitute, symbol
from manyflow.algebra.numeric import evaluate
from manyflow.arrays import Bools, Floats, Ints, first_true
from manyflow.costs.compiled import Power
from manyflow.costs.link_costs import LinkCosts
from manyflow.program.obstacle import Cause, refusal
from manyflow.program.outer_routing import link_costs
from manyflow.solvers.compile import Compiled
from manyflow.solvers.convexity import nonconvex_rows
from manyflow.solvers.domains import domain_bounds
from manyflow.solvers.nonlinear import OBJECTIVE, Nonlinear, Terms
from manyflow.solvers.program import Program


@dataclass(frozen=True, eq=False)
class _FlowTerms:
    """Terms in one flow each. An argument is `slope * flow`, plus a shift by the decision."""

    terms: Terms
    flow: Ints
    slope: Floats
    """Terms by arguments."""
    power: Floats | None
    """If each term is a multiple of a power of its flow, that power."""


class MovingCosts:
    """The first `count` columns of the program are flows, and the others are the decision."""

    def __init__(self, compiled: Compiled, count: int) -> None:
        self._program = program = compiled.program.only_rows(np.zeros(0, int))
        self._count, nonlinear = count, program.nonlinear
        on_flows, on_decision = nonlinear.incidence[:, :count], nonlinear.incidence[:, count:]
        flows_in = np.diff(on_flows.indptr)
        if (term := first_true(flows_in > 1)) is not None:
            names = compiled.name_columns(on_flows[[term]].indices)
            fault = f"{{}} has a term that joins {names}"
            raise refusal(Cause.NONLINEAR, compiled.objective.name, fault)
        self.on_decision = program.only_terms(np.flatnonzero(flows_in == 0)).nonlinear
        """The terms that have no flow."""
        self.incidence = sparse.csr_array(on_flows.T @ on_decision)
        """Flows by variables, with an entry where a flow's cost depends on the variable."""
        with_flows = program.only_terms(np.flatnonzero(flows_in))
        self._shifts = with_flows.nonlinear.combinations[:, count:]
        self._parts = list(self._flow_terms(with_flows))
        self.is_polynomial: Bools = np.ones(count, bool)
        """The flows whose costs are sums of powers, which have no pole."""
        for part in self._parts:
            self.is_polynomial[part.flow] &= part.power is not None
        self._known: tuple[bytes, LinkCosts] | None = None

    def _flow_terms(self, program: Program) -> Iterator[_FlowTerms]:
        on_flows = program.nonlinear.combinations[:, : self._count]
        slope, is_shifted = on_flows.sum(axis=1), np.diff(self._shifts.indptr) > 0
        flow = np.full(len(slope), -1)
        flow[np.diff(on_flows.indptr) > 0] = on_flows.indices
        for group in program.nonlinear.groups:
            powers = np.where(flow < 0, 0.0, np.where(is_shifted, np.nan, 1.0))[group.arguments]
            power = _power(group, powers)
            is_power = power >= 1
            for which, own in ((is_power, power[is_power]), (~is_power, None)):
                if which.any():
                    terms = group.take(which)
                    arguments = terms.arguments
                    yield _FlowTerms(terms, flow[arguments].max(axis=1), slope[arguments], own)

    def at(self, decision: Floats, limit: Floats, pole: Floats) -> LinkCosts:
        """A flow whose cost is not finite gets a limit of zero."""
        key = np.r_[decision[self.incidence.indices], limit, pole].tobytes()
        if self._known is None or self._known[0] != key:
            program = self._in_flows(decision, limit)
            self._known = key, link_costs(program, np.arange(self._count), pole)
        return self._known[1]

    def is_convex(self, decision: Floats, limit: Floats) -> bool:
        return not len(nonconvex_rows(self._in_flows(decision, limit)))

    def _in_flows(self, decision: Floats, limit: Floats) -> Program:
        shift, cost, limit = (
            self._shifts @ decision,
            self._program.cost[: self._count],
            limit.copy(),
        )
        groups, powers = [], []
        for part in self._parts:
            shifts = shift[part.terms.arguments]
            if part.power is None:
                groups.append(_shifted(part, shifts))
                continue
            weight = part.terms.at((part.slope + shifts).T)
            limit[part.flow[~np.isfinite(weight)]] = 0
            weight, is_linear = np.where(np.isfinite(weight), weight, 0), part.power == 1
            cost = cost + np.bincount(part.flow, weight * is_linear, self._count)
            powers.append(np.array([part.flow, weight, part.power])[:, ~is_linear])
        if powers and (table := np.hstack(powers)).size:
            keys, same = np.unique(table[0] + 1j * table[2], return_inverse=True)
            flow, weight, power = keys.real, np.bincount(same, table[1]).astype(float), keys.imag
            constants, row = np.c_[np.ones(len(flow)), power], np.full(len(flow), OBJECTIVE)
            groups.append(
                Terms(Power.shapes[0][0], row, weight, flow.astype(int)[:, None], constants)
            )
        program = Program.of(cost, (0, limit), sparse.csr_array((0, self._count)), (0, 0))
        identity = sparse.eye_array(self._count, format="csr")
        program = replace(program, nonlinear=Nonlinear(identity, groups))
        if self.is_polynomial.all():
            return program
        return replace(program, upper=domain_bounds(program)[1])


def _shifted(part: _FlowTerms, shifts: Floats) -> Terms:
    """As terms in the flow alone, whose slopes and shifts are further constants."""
    terms, first = part.terms, part.terms.constants.shape[1]
    arguments: dict[str, Expr] = {}
    for i, has_flow in enumerate(np.count_nonzero(part.slope, axis=0)):
        slope, shift = symbol(f"p{first + i}"), symbol(f"p{first + terms.arity + i}")
        arguments[f"a{i}"] = slope * symbol("a0") + shift if has_flow else shift
    constants = np.c_[terms.constants, part.slope, shifts]
    shape = substitute(terms.shape, arguments)
    return Terms(shape, terms.row, terms.weight, part.flow[:, None], constants)


def _power(terms: Terms, of_arguments: Floats) -> Floats:
    """Each term's degree of homogeneity in its flow, given those of its arguments, or NaN."""
    given = {f"a{i}": column for i, column in enumerate(of_arguments.T)}
    constants: Mapping[str, Floats] = terms.named_constants
    zero = np.zeros(len(terms.row))

    def visit(node: Expr, *powers: Floats) -> Floats:
        if not node.args:
            return given.get(node.value, zero) if node.op == "symbol" else zero
        if node.op in ("mul", "div"):
            return powers[0] + powers[1] if node.op == "mul" else powers[0] - powers[1]
        if node.op in ("add", "sub"):
            return np.where(powers[0] == powers[1], powers[0], np.nan)
        if node.op == "pow" and node.args[1].symbols <= constants.keys():
            return powers[0] * evaluate(node.args[1], constants)
        return np.where(np.any(powers, axis=0), np.nan, 0.0)

    return fold(terms.shape, visit)
