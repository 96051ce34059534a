"""A proof of convexity for a function of one variable, by interval arithmetic.

The range is cut at zero and at every kink whose place is known. At each cut the slope must not
fall. Between cuts the second derivative must not be negative, and cells are halved until its
bounds show that.
"""

import numpy as np

from manyflow.algebra.box import Box
from manyflow.algebra.expression import Expr, fold, nodes_of, slot, substitute
from manyflow.algebra.intervals import ROUNDING
from manyflow.algebra.jets import Cells, Jets, switch
from manyflow.arrays import Bools, Floats
from manyflow.deadline import check_deadline

_MOST_CELLS = 4096
"""For one function. It is then given up."""
_MOST_WASTED = 16 * _MOST_CELLS
"""On functions that were given up. Others of the same shape that are still open then follow."""
_BATCH = 4096
_ROUNDS = 60
_INSTANT = 1e-30
"""The relative width of a cell that stands for the limit at its anchor."""
_LEAP = 8.0
"""The factor by which a cell that reaches an anchor or infinity retreats."""


@np.errstate(all="ignore")
def proved_by_intervals(root: Expr, box: Box) -> Bools:
    """For each instance in the box, which has one variable."""
    root = fold(root, lambda node, *args: _with_primitive(node, args, box))
    ((low, high),) = box.domain(root).values()
    cuts = _cuts(root, box, low, high)
    cells = _halves(cuts)
    proved = (low <= high) & _slope_never_falls(root, box, cells, low, high)
    spent = np.zeros(box.size, dtype=int)
    waiting = [(0, cells)]
    while waiting:
        check_deadline("proving convexity")
        depth, cells = waiting.pop()
        cells = cells.take(proved[cells.owner])
        if len(cells.owner) > _BATCH:
            halves = np.array_split(np.argsort(cells.owner), 2)
            waiting += [(depth, cells.take(half)) for half in halves]
        elif spent[spent > _MOST_CELLS].sum() > _MOST_WASTED:
            proved[cells.owner] = False
        elif len(cells.owner):
            jets = Jets(box, cells)
            curvature = jets.of(root).curvature
            proved[cells.owner[jets.defined & (curvature.high < 0)]] = False
            cells = cells.take(~(jets.defined & (curvature.low >= 0)))
            spent += np.bincount(cells.owner, minlength=box.size)
            hopeless = (cells.far - cells.near < 1e-9 * cells.near) | (depth == _ROUNDS)
            proved[cells.owner[hopeless | (spent[cells.owner] > _MOST_CELLS)]] = False
            waiting.append((depth + 1, _split(cells)))
    return proved


@np.errstate(all="ignore")
def starts_rising(root: Expr, box: Box) -> Bools:
    """Whether the slope just past the lower end is not negative. If convex, it then never is."""
    root = fold(root, lambda node, *args: _with_primitive(node, args, box))
    ((low, _),), none = box.ranges.values(), np.zeros(box.size)
    reach = _INSTANT * np.where(low == 0, 1.0, np.abs(low))
    jets = Jets(box, Cells(np.arange(box.size), low, none + 1, none, reach))
    return np.greater_equal(jets.of(root).slope.low, 0) & jets.defined & np.isfinite(low)


def integrand_of(node: Expr) -> Expr:
    """Of an integral, at its upper limit."""
    return substitute(node.value, {slot(i): arg for i, arg in enumerate(node.args)})


def _with_primitive(node: Expr, args: tuple[Expr, ...], box: Box) -> Expr:
    node = Expr(node.op, args, node.value) if args else node
    if node.op == "integral" and not box.is_constant(node) and all(map(box.is_constant, args[1:])):
        return Expr("primitive", (args[0], integrand_of(node)))
    return node


def _cuts(root: Expr, box: Box, low: Floats, high: Floats) -> Floats:
    """For each instance a rising row: its two ends and the cuts between them."""
    cuts = [low, high, np.zeros(box.size)]
    for node in nodes_of(root):
        if (sides := switch(node)) is not None and (line := box.affine(sides)) is not None:
            cuts += [-line.offset / slope for slope in line.slopes.values()]
    return np.sort(np.fmin(np.fmax(cuts, low), high), axis=0).T


def _halves(cuts: Floats) -> Cells:
    """Two cells for each piece between cuts, each anchored at the nearer cut that is finite."""
    left, right = cuts[:, :-1], cuts[:, 1:]
    wide = right - left > ROUNDING * np.minimum(np.abs(left), np.abs(right))
    owner, left, right = np.nonzero(wide)[0], left[wide], right[wide]
    anchor, opposite = np.concatenate([left, right]), np.concatenate([right, left])
    direction = np.repeat([1.0, -1.0], len(owner))
    tail, bounded = np.isinf(anchor), np.tile(np.isfinite(right - left), 2)
    anchor = np.where(tail, opposite, anchor)
    size = np.where(anchor == 0, 1.0, np.abs(anchor))
    reach = np.where(bounded, np.abs(opposite - anchor) / 2, size)
    near, far = np.where(tail, reach, 0.0), np.where(tail, np.inf, reach)
    return Cells(np.tile(owner, 2), anchor, np.where(tail, -direction, direction), near, far)


def _slope_never_falls(root: Expr, box: Box, cells: Cells, low: Floats, high: Floats) -> Bools:
    """Whether at each cut the function is finite, and its slope no less after than before."""
    inner = (cells.near == 0) & (cells.anchor > low[cells.owner])
    cells = cells.take(inner & (cells.anchor < high[cells.owner]))
    proved = np.ones(box.size, dtype=bool)
    if not len(cells.owner):
        return proved
    # Both sides of a cut are looked at from that cut.
    cuts = cells._replace(far=_INSTANT * cells.far, direction=np.ones(len(cells.owner)))
    before, after = Jets(box, cuts._replace(direction=-cuts.direction)), Jets(box, cuts)
    slopes = before.of(root).slope, after.of(root).slope
    most, least = (
        np.where(np.greater(slope.order, 0), 0.0, slope.interval[end])
        for slope, end in zip(slopes, (1, 0), strict=True)
    )
    rises = (least >= most) | (most - least < ROUNDING * np.abs(most))
    finite = before.defined & before.regular & after.defined & after.regular
    proved[cells.owner[~(rises & finite)]] = False
    return proved


def _split(cells: Cells) -> Cells:
    near, far = cells.near, cells.far
    middle = np.where(np.isinf(far), near * _LEAP, np.sqrt(near) * np.sqrt(far))
    middle = np.where(near == 0, far / _LEAP, middle)
    halves = zip(cells._replace(far=middle), cells._replace(near=middle), strict=True)
    return Cells._make(map(np.concatenate, halves))
