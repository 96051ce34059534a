"""Each link's marginal cost and curvature, compiled, and kept in step as flow moves.

The built-in costs have closed forms here. Any other cost is differentiated, written out as source
and compiled to a C function, which the cached kernels call through its address.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import NamedTuple, Self

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.base import BaseContext
from numba.core.ccallback import CFunc
from numba.core.typing import Signature
from numba.extending import intrinsic

from manyflow.algebra.expression import ZERO, Expr
from manyflow.algebra.numeric import source
from manyflow.arrays import Floats, Ints
from manyflow.costs.compiled import Power
from manyflow.costs.delays import BPR, FLOW, Kleinrock, Linear, Polynomial
from manyflow.costs.link_costs import TINY_FLOW, CostGroup, LinkCosts
from manyflow.graph.compiling import inlined, inner, kernel

# The marginal cost is a constant, the first parameter a, plus:
CONSTANT = 0  # nothing
POWER = 1  # b * (c * x) ** d
POLE = 2  # b / (c - x) ** d, where d is 1 or 2
POLYNOMIAL = 3  # b * x + c * x ** 2 + ...
QUADRATIC = 4  # b * x, where x may be negative
# Any other form is the address of a C function.

_WIDTH = 4


class Marginals(NamedTuple):
    form: Ints
    parameters: Floats

    @classmethod
    def of(cls, costs: LinkCosts, spare: int = 0) -> Self:
        """The table for these costs, followed by some spare rows that cost nothing."""
        rows = [_CLOSED_FORMS.get(type(group.cost), _generated)(group) for group in costs.groups]
        width = max(_WIDTH, *(len(columns) for _, columns in rows))
        count = len(costs.surcharge) + spare
        table = cls(np.zeros(count, np.int64), np.zeros((count, width)))
        for group, (form, columns) in zip(costs.groups, rows, strict=True):
            table.form[group.links] = form
            for position, column in enumerate(columns):
                table.parameters[group.links, position] = column
        table.parameters[: len(costs.surcharge), 0] += costs.surcharge
        return table

    @classmethod
    def free(cls, count: int) -> Self:
        return cls(np.full(count, CONSTANT, np.int64), np.zeros((count, _WIDTH)))


Row = tuple[Ints | int, Sequence[Floats | float]]


def _bpr(group: CostGroup) -> Row:
    p = group.parameters
    time, power = p["free_flow_time"], p["power"]
    scale = time * p["b"] * (power + 1 if group.objective == "system" else 1)
    form = np.where(scale * power == 0, CONSTANT, POWER)
    return form, [time + scale * (power == 0), scale, 1 / p["capacity"], power]


def _kleinrock(group: CostGroup) -> Row:
    pole = group.cost.pole(group.parameters)
    scale, order = (pole, 2) if group.objective == "system" else (1, 1)
    return POLE, [group.parameters["fixed_delay"], scale, pole, order]


def _polynomial(group: CostGroup) -> Row:
    system = group.objective == "system"
    coefficients = enumerate(group.parameters.values())
    return POLYNOMIAL, [a * (k + 1 if system else 1) for k, a in coefficients]


def _power(group: CostGroup) -> Row:
    weight, scale, power = (group.parameters[name] for name in ("weight", "scale", "power"))
    return POWER, [0, weight * scale * power, scale, power - 1]


def _linear(group: CostGroup) -> Row:
    return CONSTANT, [group.parameters["unit_cost"]]


def _generated(group: CostGroup) -> Row:
    if group.marginal == ZERO:
        return CONSTANT, []
    function = _compile(group.marginal, group.curvature, tuple(group.parameters))
    return function.address, [0, *group.parameters.values()]


_CLOSED_FORMS: Mapping[type, Callable[[CostGroup], Row]] = {
    BPR: _bpr,
    Kleinrock: _kleinrock,
    Polynomial: _polynomial,
    Linear: _linear,
    Power: _power,
}


@cache  # This also keeps each function alive for as long as its address may be in a table.
def _compile(marginal: Expr, curvature: Expr, parameters: tuple[str, ...]) -> CFunc:
    names = {FLOW: "x"} | {name: f"row[{i}]" for i, name in enumerate(parameters, 1)}
    lines, (first, second) = source([marginal, curvature], names)
    body = [*lines, f"out[0] = {first}", f"out[1] = {second}"]
    scope: dict[str, object] = {"np": np}
    exec("def link_cost(x, row, out):\n    " + "\n    ".join(body), scope)
    pointer = types.CPointer(numba.float64)
    signature = numba.void(numba.float64, pointer, pointer)
    return numba.cfunc(signature, error_model="numpy")(scope["link_cost"])


@intrinsic
def _call(context: object, address: types.Type, flow: types.Type, row: types.Type) -> tuple:
    """Call `void f(double x, double *row, double *out)` and return its two outputs."""

    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        arguments: Sequence[ir.Value],
    ) -> ir.Value:
        double = ir.DoubleType()
        pointer = double.as_pointer()
        kind = ir.FunctionType(ir.VoidType(), [double, pointer, pointer])
        out = cgutils.alloca_once(builder, double, size=2)
        function = builder.inttoptr(arguments[0], kind.as_pointer())
        builder.call(function, [arguments[1], builder.inttoptr(arguments[2], pointer), out])
        values = [builder.load(cgutils.gep(builder, out, i)) for i in range(2)]
        return context.make_tuple(builder, signature.return_type, values)

    return types.UniTuple(numba.float64, 2)(numba.int64, numba.float64, numba.intp), generate


@inlined
def marginal(table: Marginals, link: int, flow: float) -> tuple[float, float]:
    """The first and second derivative of a link's cost, at a flow below its pole."""
    form, p = table.form[link], table.parameters
    x = max(flow, TINY_FLOW)
    if form == CONSTANT:
        return p[link, 0], 0.0
    if form == POWER:
        ratio, power = p[link, 2] * x, p[link, 3]
        lower = ratio * ratio * ratio if power == 4 else ratio ** (power - 1)
        return p[link, 0] + p[link, 1] * lower * ratio, p[link, 1] * lower * power * p[link, 2]
    if form == POLE:
        inverse = 1 / (p[link, 2] - x)
        wait = p[link, 1] * (inverse * inverse if p[link, 3] == 2 else inverse)
        return p[link, 0] + wait, p[link, 3] * wait * inverse
    if form == QUADRATIC:
        return p[link, 0] + p[link, 1] * flow, p[link, 1]
    if form == POLYNOMIAL:
        first = second = 0.0
        for order in range(p.shape[1] - 1, -1, -1):
            first, second = first * x + p[link, order], second * x + first
        return first, max(second, 0.0)
    first, second = _call(form, x, np.intp(p.ctypes.data) + link * p.strides[0])
    return p[link, 0] + first, second if second > 0 else 0.0


@inner
def flow_at_price(table: Marginals, link: int, price: float, low: float, high: float) -> float:
    """The flow between `low` and `high` that minimises f(x) - price * x.

    Without a closed form, Newton's method on f'(x) = price, with bisection as its safeguard.
    """
    if marginal(table, link, high)[0] <= price:
        return high
    if marginal(table, link, low)[0] >= price:
        return low
    form, p = table.form[link], table.parameters
    if form == POWER:
        return ((price - p[link, 0]) / p[link, 1]) ** (1 / p[link, 3]) / p[link, 2]
    if form == POLE:
        return p[link, 2] - (p[link, 1] / (price - p[link, 0])) ** (1 / p[link, 3])
    x = low
    for _ in range(200):
        first, second = marginal(table, link, x)
        if first < price:
            low = x
        else:
            high = x
        step = x + (price - first) / second
        if step == x or high - low <= 2e-16 * high:
            break
        x = step if low < step < high else (low + high) / 2
    return x


@kernel
def flows_at_prices(
    table: Marginals, links: Ints, price: Floats, low: Floats, high: Floats
) -> Floats:
    flow = np.empty(len(links))
    for i, link in enumerate(links):
        flow[i] = flow_at_price(table, link, price[i], low[i], high[i])
    return flow


_SMALL = 0.025


class Loads(NamedTuple):
    """Prices come from a penalised form of each cost, which is finite at every flow.

    Past `threshold` a quadratic extension of the cost removes its pole. A hard limit becomes the
    augmented Lagrangian term penalty * max(flow - shifted_limit, 0) ** 2 / 2, where `penalty` is
    the penalty parameter and `shifted_limit` is the limit less multiplier / penalty.
    """

    flow: Floats
    price: Floats
    curvature: Floats
    marginals: Marginals
    threshold: Floats
    shifted_limit: Floats
    penalty: Floats

    @classmethod
    def of_excess(cls, flow: Floats, aim: Floats, penalty: Floats) -> Self:
        """Loads whose only cost is penalty * max(flow - aim, 0) ** 2 / 2."""
        excess, free = np.maximum(flow - aim, 0), Marginals.free(len(flow))
        endless = np.full(len(flow), np.inf)
        return cls(flow, penalty * excess, penalty * (excess > 0), free, endless, aim, penalty)


@inlined
def price_at(loads: Loads, link: int, flow: float) -> tuple[float, float]:
    threshold = loads.threshold[link]
    price, curvature = marginal(loads.marginals, link, min(flow, threshold))
    if flow > threshold:
        price += curvature * (flow - threshold)
    if flow > loads.shifted_limit[link]:
        price += loads.penalty[link] * (flow - loads.shifted_limit[link])
        curvature += loads.penalty[link]
    return price, curvature


@inlined
def price_near(loads: Loads, link: int, amount: float) -> tuple[float, float]:
    """At the present flow plus `amount`. A small change spares a fractional power its `pow`, for
    three terms of the binomial series, whose error is below 1e-7 of the congestion term."""
    flow, table = loads.flow[link], loads.marginals
    order = table.parameters[link, 3] - 1
    if (
        table.form[link] == POWER
        and order != 3
        and min(loads.threshold[link], loads.shifted_limit[link]) == np.inf
    ):
        share = amount / flow
        if abs(share) * max(order, 1.0) < _SMALL and flow > 1e-50:
            series = order * share * (1 + (order - 1) * share / 2 * (1 + (order - 2) * share / 3))
            curvature = loads.curvature[link] * (1 + series)
            return table.parameters[link, 0] + curvature * (flow + amount) / (order + 1), curvature
    return price_at(loads, link, flow + amount)


@inlined
def add_flow(loads: Loads, link: int, amount: float) -> None:
    loads.price[link], loads.curvature[link] = price_near(loads, link, amount)
    loads.flow[link] += amount


@inner
def reprice(loads: Loads) -> None:
    for link in range(len(loads.flow)):
        loads.price[link], loads.curvature[link] = price_at(loads, link, loads.flow[link])


@inner
def advance(loads: Loads, change: Floats, length: float) -> None:
    for link in range(len(change)):
        if change[link] != 0:
            add_flow(loads, link, length * change[link])


@inner
def line_search(loads: Loads, change: Floats, left: float) -> float:
    """A length up to 1 at which the derivative along `change` has fallen to the share `left`."""
    initial = 0.0
    for link in range(len(change)):
        initial -= loads.price[link] * change[link]
    low, high, length = 0.0, 1.0, 1.0
    for _ in range(40):
        first = second = 0.0
        for link in range(len(change)):
            if change[link] != 0:
                price, curvature = price_near(loads, link, length * change[link])
                first += price * change[link]
                second += curvature * change[link] ** 2
        if abs(first) <= left * abs(initial) or (first < 0 and length == 1):
            return length
        low, high = (length, high) if first < 0 else (low, length)
        length -= first / second
        if not low < length < high:
            length = (low + high) / 2
    return low
