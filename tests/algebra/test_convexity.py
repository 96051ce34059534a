import time

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from pyomo.environ import exp, log, sqrt

from manyflow.algebra.box import Box
from manyflow.algebra.curvature import proved_convex
from manyflow.algebra.expression import apply, derivative, integral, lift, symbol
from manyflow.algebra.numeric import Tape, evaluate
from manyflow.solvers.compile import compile_block
from manyflow.solvers.convexity import nonconvex_rows

FREE, POSITIVE = (-np.inf, np.inf), (0, np.inf)


def most(*args):
    return MaxExpression(args)


def least(*args):
    return MinExpression(args)


CONVEX = [
    (FREE, lambda x, y, z: sqrt(x**2 + 3 * (y - z) ** 2)),
    (FREE, lambda x, y, z: (4 + x**2 + y * y) ** 0.5),
    (FREE, lambda x, y, z: sqrt(x**2 + x * y + y**2 + 2)),
    (FREE, lambda x, y, z: sqrt(x**2 - 2 * x + 5)),
    (FREE, lambda x, y, z: (abs(x) ** 3 + abs(y - 1) ** 3) ** (1 / 3)),
    (POSITIVE, lambda x, y, z: (x**2.5 + y**2.5) ** 0.4),
    (FREE, lambda x, y, z: abs(x - y) + most(x, y**2, 3 - z) - least(x, 2 * y)),
    (FREE, lambda x, y, z: most(x + y - 4, 0) ** 2),
    (FREE, lambda x, y, z: (x - 4 + abs(x - 4)) ** 2.5),
    (FREE, lambda x, y, z: -log(40 - x) - log(1 - y**2 - z**2)),
    (FREE, lambda x, y, z: x * log(x)),
    (POSITIVE, lambda x, y, z: x * log(x / y) - z * log((y + 1) / z)),
    (POSITIVE, lambda x, y, z: x * (log(x) - 1) + y * log(1 + y)),
    (FREE, lambda x, y, z: log(1 + exp(x) + 2 * exp(y - z))),
    (FREE, lambda x, y, z: exp(x**2 + abs(y)) + 2 ** (x + z) + (x**2 + y**2) ** 1.5),
    (FREE, lambda x, y, z: exp(x**4 - x**3 + x**2 + y)),
    (POSITIVE, lambda x, y, z: -((x * y * z) ** (1 / 3)) - x**0.3 * y**0.7 - log(x * y)),
    (POSITIVE, lambda x, y, z: ((x - z) ** 2 + 1) / (y + 1) + 1 / (x * y)),
    (POSITIVE, lambda x, y, z: x**5 / (7 + y) ** 4 + x**3.3 / (2 + z) ** 2.3),
    (POSITIVE, lambda x, y, z: 3 * (x + 0.15 * (7 + y) * (x / (7 + y)) ** 5)),
    (POSITIVE, lambda x, y, z: x * 3 * (1 + 0.15 * (x / (7 + 2 * y)) ** 4)),
    (POSITIVE, lambda x, y, z: (y + 1) * exp((x - z) / (y + 1))),
    ((-np.inf, 5), lambda x, y, z: x / (5 - x) + 1 / (1 - y / 5)),
    (POSITIVE, lambda x, y, z: x * exp(x) + x * abs(x - 3) + 2 * x**2),
    (FREE, lambda x, y, z: x**4 - x**3 + x**2),
    (POSITIVE, lambda x, y, z: x * (x + sqrt((x - 1) ** 2 + 1e-6 * x))),
    (FREE, lambda x, y, z: x**2 - 0.5 * exp(-(x**2))),
    (FREE, lambda x, y, z: 2 * abs(x - 3) - abs(3 - x)),
    (FREE, lambda x, y, z: x**2 - 2 * x * y + y**2),
    (FREE, lambda x, y, z: x**2 + y**2 + z**2 - (x + y + z) ** 2 / 3),
    (FREE, lambda x, y, z: 1e9 * (x - y) ** 2 + x**2 - y**2 / 2),
    ((3.2, 6.2), lambda x, y, z: pyo.sin(x)),
]
NONCONVEX = [
    ((-1, 1), lambda x, y, z: 1 / x),
    ((-1, 1), lambda x, y, z: 1 / x**2),
    ((-1, 3), lambda x, y, z: 1 / (x - 1) ** 2 + x**4),
    ((-1, 1), lambda x, y, z: -log(abs(x))),
    ((-1, 1), lambda x, y, z: -log(x**2)),
    ((-1, 1), lambda x, y, z: x**2 / y),
    ((-1, 1), lambda x, y, z: -sqrt(x * y)),
    (FREE, lambda x, y, z: -sqrt(x**2 - 1)),
    (FREE, lambda x, y, z: (x**2 - 1) ** 1.5),
    (FREE, lambda x, y, z: sqrt(abs(x))),
    (FREE, lambda x, y, z: sqrt(x**2 + 3 * x * y + y**2)),
    (FREE, lambda x, y, z: (x**2 + y**2) ** 0.49),
    (FREE, lambda x, y, z: abs(x**2 - 1)),
    (FREE, lambda x, y, z: least(x, y)),
    (FREE, lambda x, y, z: most(x, -y) ** 2),
    (FREE, lambda x, y, z: log(exp(x) + exp(y) - 1)),
    (POSITIVE, lambda x, y, z: x**5 / (7 + y) ** 4.01),
    (POSITIVE, lambda x, y, z: (8 + y) * (x / (7 + y)) ** 5 * (x / (7 + y)) ** -4),
    (POSITIVE, lambda x, y, z: -(x**0.5) * y**0.51),
    (POSITIVE, lambda x, y, z: x * log(x / y**2)),
    (POSITIVE, lambda x, y, z: z * exp(x / y)),
    (POSITIVE, lambda x, y, z: x / (5 - x)),
    (POSITIVE, lambda x, y, z: x**4 - 1e-3 * (abs(x - 7) + abs(x - 7.001) - 2 * abs(x - 7.0005))),
    (POSITIVE, lambda x, y, z: x**2 - 1e-6 * exp(-1e9 * (x - 371.3) ** 2)),
    (POSITIVE, lambda x, y, z: x**2 - 1e-20 * x**3),
    (POSITIVE, lambda x, y, z: x**2 + y**2 - exp(-100 * (x - 3) ** 2 - 100 * (y - 8) ** 2)),
    (FREE, lambda x, y, z: 1e6 * (x - y) ** 2 - 1e-4 * y**2),
    (FREE, lambda x, y, z: 1e12 * (x - y) ** 2 - 1e-12 * y**2),
    (FREE, lambda x, y, z: 1e12 * (x**2 - 2 * x * y + y**2) - 1e-12 * x * y),
    (FREE, lambda x, y, z: x**2 + 1e-9 * x * y),
]
UNITS = [(1, 1, 1), (1e-9, 1e-9, 1e9), (1e9, 1e9, 1e-9), (1e9, 1e-9, 1), (3e-7, 7e4, 1e-9)]


def is_proved(bounds, formula, of_x, of_others, of_cost):
    model, units = pyo.ConcreteModel(), [of_x, of_others, of_others]
    model.v = pyo.Var(range(3), bounds=lambda _, i: tuple(end * units[i] for end in bounds))
    model.cost = pyo.Objective(expr=of_cost * formula(*(model.v[i] / units[i] for i in range(3))))
    return not len(nonconvex_rows(compile_block(model).program))


@pytest.mark.parametrize(("bounds", "formula"), CONVEX)
def test_convex_in_any_units(bounds, formula):
    assert [units for units in UNITS if not is_proved(bounds, formula, *units)] == []


@pytest.mark.parametrize(("bounds", "formula"), NONCONVEX)
def test_not_convex_in_any_units(bounds, formula):
    assert [units for units in UNITS if is_proved(bounds, formula, *units)] == []


def random_expression(random, names, depth):
    if depth == 0:
        variable = symbol(random.choice(names))
        return variable if random.random() < 0.5 else symbol("a") * variable + symbol("b")
    u, v = (random_expression(random, names, d) for d in (depth - 1, random.integers(depth)))
    functions = ["abs", "exp", "log", "sqrt", "cosh", "tanh", "atan"]
    choices = [u + v, u - v, u * v, u / v, u ** symbol("p"), u**2, symbol("c") * u, u + symbol("c")]
    choices += [
        apply(random.choice(functions), u),
        apply(random.choice(["maximum", "minimum"]), u, v),
    ]
    choices += [v * apply(random.choice(functions), u / v), np.maximum(u, 0), symbol("c") / u]
    return choices[random.integers(len(choices))]


def check_midpoints(seed, count=40):
    """Returns how many instances were proved convex."""
    random = np.random.default_rng(seed)
    names = ["x", "y"][: 1 + seed % 2]
    root = random_expression(random, names, random.integers(1, 4)) * symbol("w")
    numbers = [-3, -2, -1, -0.5, 0.3, 0.5, 1, 1.5, 2, 3]
    constants = {name: random.choice(numbers, count) for name in "abcpw"}
    ends = [-np.inf, -4, -1, 0, 0, 0.5, 1, 3, np.inf]
    ranges = {name: tuple(np.sort(random.choice(ends, (2, count)), axis=0)) for name in names}
    ranges = {name: (low.clip(max=3), high.clip(-4)) for name, (low, high) in ranges.items()}
    proved = proved_convex(root, Box(ranges, constants))
    points = {
        name: random.uniform(low.clip(-9), high.clip(max=9), (2, 200, count))
        for name, (low, high) in ranges.items()
    }
    first, second = evaluate(root, constants | points)
    middle = evaluate(root, constants | {name: p.mean(axis=0) for name, p in points.items()})
    with np.errstate(all="ignore"):
        slack = 1e-9 * (1 + np.abs(first) + np.abs(second))
        above = (slack < 1e3) & ~(middle <= (first + second) / 2 + slack)
    assert not (proved & above.any(axis=0)).any(), seed
    return proved.sum()


def test_nothing_proved_convex_lies_above_a_chord():
    assert sum(check_midpoints(seed) for seed in range(60)) > 500


def test_an_integral_is_convex_if_its_integrand_rises():
    x, box = symbol("x"), Box({"x": (np.zeros(1), np.full(1, np.inf))}, {})
    assert proved_convex(integral(np.maximum(lift(2), x**4) + np.minimum(x, 3), "x"), box).all()
    assert not proved_convex(integral(x + 2 * np.minimum(abs(x - 3), 0.01), "x"), box).any()


def test_the_tape_agrees_with_symbolic_derivatives():
    names = ["u", "v", "w"]
    u, v, w = map(symbol, names)
    root = np.sqrt(1 + u**2 + (u * v) ** 2) / w + apply("maximum", np.exp(v), w) ** symbol("p")
    values = dict(zip([*names, "p"], np.random.default_rng(0).uniform(1, 3, (4, 5)), strict=True))
    tape, slopes = Tape(root, names), [derivative(root, name) for name in names]
    gradient = [evaluate(slope, values) for slope in slopes]
    hessian = [[evaluate(derivative(slope, name), values) for name in names] for slope in slopes]
    assert tape.gradient(values, np.ones(5)) == pytest.approx(np.array(gradient))
    assert tape.hessian(values, np.ones(5)) == pytest.approx(np.array(hessian))


@pytest.mark.parametrize(("strength", "convex"), [(1.0, True), (1.01, False)])
def test_a_long_chain_of_products(strength, convex):
    model = pyo.ConcreteModel()
    x = model.x = pyo.Var(range(3000))
    model.cost = pyo.Objective(
        expr=sum(x[i] ** 2 - 2 * strength * x[i] * x[i + 1] + x[i + 1] ** 2 for i in range(2999))
    )
    program, began = compile_block(model).program, time.process_time()
    assert (len(nonconvex_rows(program)) == 0) == convex
    assert time.process_time() - began < 2
