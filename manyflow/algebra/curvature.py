"""Convexity by composition rules, for many instances of one expression at once.

A function counts as convex only if the part of the box where it is finite is convex too. The rules
are those of disciplined convex programming, with signs from interval arithmetic, and with rules
for norms, products of powers and perspectives.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from manyflow.algebra.box import Affine, Box
from manyflow.algebra.expression import Expr, balanced, fold, lift, symbol
from manyflow.algebra.intervals import ROUNDING, net
from manyflow.algebra.numeric import evaluate
from manyflow.algebra.one_variable import integrand_of, proved_by_intervals, starts_rising
from manyflow.algebra.quadratics import quadratic_facts
from manyflow.arrays import Bools, Floats
from manyflow.deadline import check_deadline

_ONE = 1 - 4 * ROUNDING
"""What 3 * (1 / 3) or 2.3 - 1.3 may come to."""
_MOST_EXPANSIONS = 64


@np.errstate(all="ignore")
def proved_convex(root: Expr, box: Box, sign: Floats | float = 1.0) -> Bools:
    """For each instance, whether sign * root is proved convex: by rules, or else by intervals."""
    root, sign = with_extremes(root), np.broadcast_to(np.sign(sign), box.size)
    proved = proved_by_rules(root, box, sign)
    if len(box.variables_of(root)) == 1 and not proved.all():
        rest = box.take(~proved, root)
        signed = Box(rest.ranges, {**rest.constants, "(sign)": sign[~proved]})
        proved[~proved] = proved_by_intervals(symbol("(sign)") * root, signed)
    return proved


@np.errstate(all="ignore")
def proved_by_rules(root: Expr, box: Box, sign: Floats) -> Bools:
    facts = _Rules(box).of(root)
    return np.where(sign > 0, facts.convex, facts.concave) | (sign == 0)


def with_extremes(root: Expr) -> Expr:
    """With a node of its own for each (u + v + abs(u - v)) / 2 that np.maximum wrote, and so on."""

    def visit(node: Expr, *args: Expr) -> Expr:
        if node.op == "integral":
            return Expr(node.op, args, with_extremes(node.value))
        if node.op == "div" and args[1] == lift(2) and args[0].op in ("add", "sub"):
            total, gap = args[0].args
            if gap.op == "abs":
                inner = gap.args[0]
                pairs = [(total, lift(0)), (lift(0), total)]
                for u, v in [inner.args, *pairs] if inner.op == "sub" else pairs:
                    if u + v == total and u - v == inner:
                        return Expr("maximum" if args[0].op == "add" else "minimum", (u, v))
        same = all(new is old for new, old in zip(args, node.args, strict=True))
        return node if same else Expr(node.op, args, node.value)

    return fold(root, visit)


@dataclass(frozen=True, eq=False)
class _Facts:
    convex: Bools
    concave: Bools
    root: Floats
    """If at least 1, the function is not negative and this root of it is convex. It is 2 for a sum
    of squares, and infinite for a function whose logarithm is convex."""

    def __or__(self, other: _Facts) -> _Facts:
        root = np.maximum(self.root, other.root)
        return _Facts(self.convex | other.convex, self.concave | other.concave, root)

    def scaled(self, factor: Floats) -> _Facts:
        return _Facts(
            np.where(factor > 0, self.convex, self.concave) | (factor == 0),
            np.where(factor > 0, self.concave, self.convex) | (factor == 0),
            np.where(factor == 0, np.inf, np.where(factor > 0, self.root, 0.0)),
        )


class _Powers(NamedTuple):
    """Where `valid`, the size of a node is a constant times the product of |base| ** exponent."""

    factors: list[tuple[Expr, Floats]]
    valid: Bools


class _Rules:
    def __init__(self, box: Box) -> None:
        self._box, self._expansions = box, 0
        self._known: dict[Expr, _Facts] = {}
        self._yes = np.ones(box.size, dtype=bool)
        self._unknown = _Facts(~self._yes, ~self._yes, np.zeros(box.size))

    def of(self, node: Expr) -> _Facts:
        if node not in self._known:
            check_deadline("proving convexity")
            facts, positive = self._apply(node), self._box.bounds(node)[0] >= 0
            root = np.maximum(facts.root, facts.convex & positive)
            root = np.where(root >= _ONE, root, 0.0)
            self._box.note_not_negative(node, root > 0)
            self._known[node] = _Facts(facts.convex | (root > 0), facts.concave, root)
        return self._known[node]

    def _apply(self, node: Expr) -> _Facts:
        box = self._box
        if box.is_constant(node):
            return _Facts(self._yes, self._yes, np.where(box.value(node) >= 0, np.inf, 0.0))
        if box.affine(node) is not None:
            return self._straight()
        summands = box.summands(node)
        if summands[0][1] is not node:
            return self._sum(node, summands)
        if node.op in ("mul", "div"):
            return self._product(node)
        if (exponent := box.exponent(node)) is not None:
            facts = self._power(node, exponent)
            return (
                facts
                if _settled(facts) and node.args[0].op not in _PRODUCTS
                else facts | self._signomial(node)
            )
        return self._function(node)

    def _straight(self) -> _Facts:
        return _Facts(self._yes, self._yes, self._unknown.root)

    def _part(self, part: Expr, whole: Expr) -> _Facts:
        """In a function of several variables, a part in one of them may be left to intervals."""
        facts, box = self.of(part), self._box
        if _settled(facts) or not len(box.variables_of(part)) == 1 < len(box.variables_of(whole)):
            return facts
        rest = ~(facts.convex | facts.concave)
        convex, concave = facts.convex.copy(), facts.concave.copy()
        convex[rest] = proved_by_intervals(part, box.take(rest, part))
        concave[rest] = proved_by_intervals(-part, box.take(rest, part))
        self._known[part] = replace(facts, convex=convex, concave=concave)
        return self._known[part]

    def _sum(self, node: Expr, summands: list[tuple[Floats, Expr]]) -> _Facts:
        parts = [self._part(part, node).scaled(factor) for factor, part in summands]
        facts = _Facts(
            reduce(np.logical_and, (part.convex for part in parts)),
            reduce(np.logical_and, (part.concave for part in parts)),
            reduce(np.minimum, (part.root for part in parts)),  # By Minkowski's inequality.
        )
        if not (facts.root >= 2).all():
            facts |= self._quadratic(node)
        return facts if _settled(facts) else facts | self._by_variable(node)

    def _by_variable(self, node: Expr) -> _Facts:
        """The addends in the same variable may be convex only together."""
        alike = defaultdict(list)
        for addend in _addends(node, self._box):
            alike[self._box.variables_of(addend)].append(addend)
        if len(self._box.variables_of(node)) == 1 or len(alike) == 1:
            return self._unknown
        parts = [self._part(balanced("add", addends), node) for addends in alike.values()]
        convex = reduce(np.logical_and, (part.convex for part in parts))
        concave = reduce(np.logical_and, (part.concave for part in parts))
        return _Facts(convex, concave, self._unknown.root)

    def _quadratic(self, node: Expr) -> _Facts:
        if (found := quadratic_facts(node, self._box)) is None:
            return self._unknown
        return _Facts(found.convex, found.concave, np.where(found.sum_of_squares, 2.0, 0.0))

    def _signs(self, node: Expr) -> tuple[Bools, Bools]:
        """Where the node is never negative, and where never positive."""
        low, high = self._box.bounds(node)
        return (low >= 0) | (self.of(node).root > 0), high <= 0

    def _size(self, node: Expr) -> _Facts:
        """Of the node's absolute value."""
        facts, (positive, negative) = self.of(node), self._signs(node)
        convex = (facts.convex & (facts.concave | positive)) | (facts.concave & negative)
        concave = (facts.concave & positive) | (facts.convex & negative)
        return _Facts(convex, concave, np.maximum(facts.root, convex))

    def _power(self, node: Expr, exponent: Floats) -> _Facts:
        base = node.args[0]
        facts, size, (positive, negative) = (
            self._part(base, node),
            self._size(base),
            self._signs(base),
        )
        whole, odd = exponent == np.round(exponent), exponent % 2 == 1
        # A fractional power keeps to where its base is positive, a convex set if it is concave.
        kept = ~whole & facts.concave
        rising = np.where(whole | positive, size.root, kept & facts.convex) * exponent
        falling = np.where((size.concave & (whole | positive)) | kept, np.inf, 0.0)
        root = np.where(exponent > 0, rising, np.where(exponent == 0, np.inf, falling))
        concave = (exponent == 0) | (facts.concave & (exponent > 0) & (exponent <= 1))
        return _Facts(
            facts.convex & (exponent == 1),
            concave | (odd & negative & (root >= _ONE)),
            np.where(odd & ~positive, 0.0, root),
        )

    def _function(self, node: Expr) -> _Facts:
        box, none, inner = self._box, self._unknown.root, node.args[0]
        u, v = self._part(inner, node), self._part(node.args[-1], node)
        positive, negative = self._signs(inner)
        match node.op:
            case "abs":
                return self._size(inner)
            case "maximum":
                root = np.minimum(u.root, v.root)
                return _Facts(u.convex & v.convex, ~self._yes, root)
            case "minimum":
                return _Facts(~self._yes, u.concave & v.concave, none)
            case "exp":
                return _Facts(u.convex, ~self._yes, np.where(u.convex, np.inf, 0.0))
            case "pow" if box.is_constant(inner):
                convex = v.scaled(np.log(box.value(inner))).convex & (box.value(inner) > 0)
                return _Facts(convex, ~self._yes, np.where(convex, np.inf, 0.0))
            case "log" | "log10":
                return _Facts(u.root == np.inf, u.concave | self._log_concave(inner), none)
            case "integral" if inner.op == "symbol" and all(map(box.is_constant, node.args[1:])):
                return _Facts(self._rises(integrand_of(node)), ~self._yes, none)
            case "cosh":
                convex = self._size(inner).convex
                return _Facts(convex, ~self._yes, np.where(convex, np.inf, 0.0))
            case "sinh":
                return _Facts(u.convex & positive, u.concave & negative, none)
            case "atan" | "tanh":
                return _Facts(u.convex & negative, u.concave & positive, none)
        return self._unknown

    def _log_concave(self, node: Expr) -> Bools:
        factors, valid = self._powers(node)
        for base, exponent in factors:
            size = self._size(base)
            valid = valid & np.where(exponent > 0, size.concave, size.root == np.inf)
        return valid & (self._box.bounds(node)[0] >= 0)

    def _product(self, node: Expr) -> _Facts:
        facts = self._signomial(node)
        for rule in (
            self._ratio,
            self._entropy,
            self._perspective,
            self._quadratic,
            self._rising_factors,
            self._expanded,
        ):
            if not _settled(facts):
                facts |= rule(node)
        return facts

    def _powers(self, node: Expr) -> _Powers:
        """Bases that are multiples of one another are merged."""
        factors, valid = self._factors(node)
        for i, (base, _) in enumerate(factors):
            for j, (earlier, total) in enumerate(factors[:i]):
                moved = np.where(self._alike(base, earlier), factors[i][1], 0.0)
                factors[j], factors[i] = (earlier, net(total, moved)), (base, factors[i][1] - moved)
        return _Powers(factors, valid)

    def _alike(self, u: Expr, v: Expr) -> Bools:
        first, second = self._box.affine(u), self._box.affine(v)
        if first is None or second is None:
            return np.full(self._box.size, u == v)
        return first.is_multiple_of(second)

    def _factors(self, node: Expr) -> _Powers:
        box, exponent = self._box, self._box.exponent(node)
        if box.is_constant(node):
            return _Powers([], self._yes)
        if node.op == "mul":
            u, v = map(self._factors, node.args)
            return _Powers(u.factors + v.factors, u.valid & v.valid)
        if node.op == "div":
            u, v = self._factors(node.args[0]), self._raised(node.args[1], -np.ones(box.size))
            return _Powers(u.factors + v.factors, u.valid & v.valid)
        if exponent is not None:
            return self._raised(node.args[0], exponent)
        # A base must have a convex domain even if its exponent cancels.
        facts = self.of(node)
        return _Powers([(node, np.ones(box.size))], facts.convex | facts.concave)

    def _raised(self, node: Expr, exponent: Floats) -> _Powers:
        factors, valid = self._factors(node)
        valid = valid & ((exponent == np.round(exponent)) | self._signs(node)[0])
        for base, inner in factors:  # A pole may lie only on the edge of the box.
            low, high = self._box.bounds(base)
            clear = (low > 0) | (high < 0) | self._size(base).concave
            valid = valid & (clear | (inner * exponent >= 0))
        return _Powers([(base, inner * exponent) for base, inner in factors], valid)

    def _signomial(self, node: Expr) -> _Facts:
        factors, valid = self._powers(node)
        return self._signed(node, [(self._size(base), power) for base, power in factors], valid)

    def _signed(self, node: Expr, factors: list[tuple[_Facts, Floats]], valid: Bools) -> _Facts:
        """A product of powers is convex if one exponent is positive and they add up to at least 1,
        or if none is positive. It is concave if none is negative and they add up to at most 1.
        """
        count, total, degree = (np.zeros(self._box.size) for _ in range(3))
        convex = concave = valid
        for size, exponent in factors:
            # A factor whose logarithm is convex may be multiplied only by others like it.
            rising = (exponent > 0) & (size.root < np.inf)
            count, total = count + rising, total + exponent
            weight = np.where(exponent > 0, exponent * size.root, exponent)
            degree = degree + np.where(np.isinf(weight), -np.inf, weight)
            convex = convex & np.where(exponent > 0, size.convex, size.concave | (exponent == 0))
            concave = concave & ((exponent == 0) | ((exponent > 0) & size.concave))
        root = np.where(count == 0, np.inf, np.where(count == 1, degree, 0.0))
        root = np.where(convex & (root >= _ONE), root, 0.0)
        size = _Facts(root > 0, concave & (total * _ONE <= 1), root)
        low, high = self._box.bounds(node)
        facts, signed = size.scaled(np.where(low >= 0, 1.0, -1.0)), (low >= 0) | (high <= 0)
        return _Facts(facts.convex & signed, facts.concave & signed, facts.root)

    def _ratio(self, node: Expr) -> _Facts:
        """(a * x + b) / (c * x + d) is a constant plus (b - a * d / c) / (c * x + d)."""
        top, bottom = map(self._box.affine, node.args)
        if node.op != "div" or not top or not bottom or len(self._box.variables_of(node)) > 1:
            return self._unknown
        a, c = (sum(line.slopes.values(), np.zeros(self._box.size)) for line in (top, bottom))
        rest = np.where(c == 0, 0.0, net(top.offset, -a * bottom.offset / c))
        positive, negative = self._signs(node.args[1])
        facts = _Facts(positive, negative, self._unknown.root).scaled(rest)
        signed = positive | negative
        return _Facts(facts.convex & signed, facts.concave & signed, self._unknown.root)

    def _rises(self, node: Expr) -> Bools:
        """Where a function of one variable is convex and never falls."""
        if len(self._box.variables_of(node)) != 1 or not (convex := self.of(node).convex).any():
            return ~self._yes
        return convex & starts_rising(node, self._box.take(self._yes, node))

    def _rising_factors(self, node: Expr) -> _Facts:
        """A product of convex functions of one variable that rise and are not negative."""
        if node.op != "mul" or len(self._box.variables_of(node)) > 1:
            return self._unknown
        convex, (name,) = self._yes, self._box.variables_of(node)
        for factor in node.args:
            start = evaluate(factor, {**self._box.constants, name: self._box.ranges[name][0]})
            convex = convex & self._rises(factor) & (start >= 0)
        return replace(self._unknown, convex=convex)

    def _scalings(self, node: Expr) -> list[tuple[Expr, Affine, Expr]]:
        """The ways to read the node as an affine function times another."""
        orders = (node.args, node.args[::-1]) if node.op == "mul" else ()
        return [(u, line, v) for u, v in orders if (line := self._box.affine(u)) is not None]

    def _entropy(self, node: Expr) -> _Facts:
        """u * log(u ** k / the product of v ** e), with v concave and k at least the sum of e."""
        facts = self._unknown
        for u, _, other in self._scalings(node):
            if other.op not in ("log", "log10"):
                continue
            factors, valid = self._powers(other.args[0])
            valid = valid & self._signs(other.args[0])[0]
            convex, concave, total = valid, valid, np.zeros(self._box.size)
            for base, exponent in factors:
                free = self._alike(base, u) | (exponent == 0)
                convex = convex & (free | ((exponent < 0) & self._size(base).concave))
                concave = concave & (free | ((exponent > 0) & self._size(base).concave))
                total = net(total, exponent)
            found = _Facts(convex & (total >= 0), concave & (total <= 0), self._unknown.root)
            facts |= self._times_sign_of(u, found)
        return facts

    def _perspective(self, node: Expr) -> _Facts:
        """u * f(v / u) has the curvature of f, for affine u and v."""
        facts = self._unknown
        for u, _, other in self._scalings(node):
            if len(self._box.variables_of(node)) > 1:
                facts |= self._times_sign_of(u, _InRatios(self, u).of(other))
        return facts

    def _times_sign_of(self, u: Expr, facts: _Facts) -> _Facts:
        positive, negative = self._signs(u)
        convex = (positive & facts.convex) | (negative & facts.concave)
        concave = (positive & facts.concave) | (negative & facts.convex)
        return _Facts(convex, concave, self._unknown.root)

    def _expanded(self, node: Expr) -> _Facts:
        """Multiplied out, as x * (1 + (x / y) ** 4) needs to be."""
        facts = self._unknown
        for side in range(2 if node.op == "mul" else 1):
            parts = _addends(node.args[side], self._box)
            if len(parts) > 1 and self._expansions + len(parts) <= _MOST_EXPANSIONS:
                self._expansions += len(parts)
                other = node.args[1 - side]
                products = [part * other if node.op == "mul" else part / other for part in parts]
                facts |= self.of(balanced("add", products))
        return facts


class _InRatios(_Rules):
    """The same rules, where the variables are the ratios of affine functions to one of them."""

    def __init__(self, plain: _Rules, divisor: Expr) -> None:
        super().__init__(plain._box)
        self._plain, self._divisor = plain, divisor

    def _straight(self) -> _Facts:
        return self._unknown

    def _part(self, part: Expr, whole: Expr) -> _Facts:
        return self.of(part)

    def _rises(self, node: Expr) -> Bools:
        return ~self._yes

    def _quadratic(self, node: Expr) -> _Facts:
        return self._unknown

    def _product(self, node: Expr) -> _Facts:
        u, v = map(self._box.affine, node.args)
        if node.op != "div" or u is None or v is None:
            return self._signomial(node)
        straight = self._alike(node.args[1], self._divisor)
        return _Facts(straight, straight, self._unknown.root) | self._signomial(node)

    def _signomial(self, node: Expr) -> _Facts:
        """If the exponents add up to zero, each base may be divided by the divisor."""
        factors, valid = self._plain._powers(node)
        ratios, total = [], np.zeros(self._box.size)
        for base, exponent in factors:
            if self._box.affine(base) is None:
                return super()._signomial(node)
            kept = np.where(self._alike(base, self._divisor), 0.0, exponent)
            ratios.append((self._plain._size(base), kept))
            total = net(total, exponent)
        return self._signed(node, ratios, valid & (total == 0))


_PRODUCTS = ("mul", "div", "pow", "sqrt")


def _settled(facts: _Facts) -> bool:
    return bool((facts.convex | facts.concave).all())


def _addends(node: Expr, box: Box) -> list[Expr]:
    """Expressions that add up to the node. An affine one stays whole."""
    if box.affine(node) is not None:
        return [node]
    if node.op in ("add", "sub"):
        left, right = (_addends(arg, box) for arg in node.args)
        return left + (right if node.op == "add" else [-part for part in right])
    if node.op == "mul":
        left, right = (_addends(arg, box) for arg in node.args)
        if len(left) * len(right) <= _MOST_EXPANSIONS:
            return [u * v for u in left for v in right]
    if node.op == "div":
        return [part / node.args[1] for part in _addends(node.args[0], box)]
    return [node]
