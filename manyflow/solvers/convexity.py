"""Whether a program is convex, so that a local optimum and its bound can be trusted.

Terms in one combination of columns are added up and examined by interval arithmetic, which either
proves them convex or narrows down on where they are not. Quadratic forms are checked by their
eigenvalues, and other terms in several combinations by those of their Hessian at sampled points.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from manyflow.algebra.expression import fold
from manyflow.algebra.intervals import enclose
from manyflow.arrays import Bools, Floats, Ints
from manyflow.solvers.nonlinear import OBJECTIVE, Nonlinear, Terms, differentiate
from manyflow.solvers.program import Program

_FAR = 1e12  # Stands in for a missing bound.
_MOST_CELLS = 256
_SAMPLES = 200
_TOLERANCE = 1e-9


def nonconvex_rows(program: Program) -> Ints:
    """The rows, the objective included, that are not convex on the side where they are bounded."""
    if not program.nonlinear or program.assumed_convex:
        return np.zeros(0, dtype=int)
    capped = np.append(np.isfinite(program.row_upper), True)
    floored = np.append(np.isfinite(program.row_lower), False)
    rows = np.unique(program.nonlinear.row)
    found = [rows[(capped & floored)[rows]]]
    sign = capped.astype(float) - floored
    groups = [replace(g, weight=g.weight * sign[g.row]) for g in program.nonlinear.groups]
    lower, upper = np.clip(program.implied_bounds, -_FAR, _FAR)
    upper = np.maximum(lower, upper)
    combinations = program.nonlinear.combinations
    rising, falling = combinations.maximum(0), combinations.minimum(0)
    low, high = rising @ lower + falling @ upper, rising @ upper + falling @ lower

    single = [group for group in groups if group.arity == 1]
    several = [group for group in groups if group.arity > 1]
    joint = [group.row for group in several]
    found += [group.row for group in several if _has_kink(group)]
    for group, bad in zip(single, _falling_slopes(single, low, high), strict=True):
        # A concave square may be outweighed by squares of other combinations.
        (joint if group.is_quadratic else found).append(group.row[bad])
    if len(doubtful := np.unique(np.concatenate([found[0][:0], *joint]))):
        parts = [group.take(np.isin(group.row, doubtful)) for group in groups]
        found.append(_indefinite(Nonlinear(combinations, parts), lower, upper))
    return np.unique(np.concatenate(found))


def _has_kink(group: Terms) -> bool:
    return bool(fold(group.shape, lambda node, *inner: node.op == "abs" or any(inner)))


def _falling_slopes(groups: Sequence[Terms], low: Floats, high: Floats) -> list[Bools]:
    """For each term: does the slope of its sum, the terms with its row and argument, ever fall?"""
    if not groups:
        return []
    keys = [(group.row - OBJECTIVE) * len(low) + group.arguments[:, 0] for group in groups]
    sums = np.unique(np.concatenate(keys))
    sum_of = [np.searchsorted(sums, key) for key in keys]
    members = [
        sparse.csr_array((np.ones(len(of)), (of, np.arange(len(of)))), shape=(len(sums), len(of)))
        for of in sum_of
    ]
    owner, left, right = np.arange(len(sums)), low[sums % len(low)], high[sums % len(low)]
    bad = np.zeros(len(sums), dtype=bool)

    def total(measure: Callable[[Terms, Ints], Floats]) -> Floats:
        """The sum over each cell's terms."""
        result = np.zeros(len(owner))
        for group, member in zip(groups, members, strict=True):
            cell, term = member[owner].nonzero()
            result += np.bincount(cell, measure(group.take(term), cell), len(owner))
        return result

    def least_curvature(terms: Terms, cell: Ints) -> Floats:
        ranges = {f"p{i}": (column, column) for i, column in enumerate(terms.constants.T)}
        ends = enclose(differentiate(terms.shape, 0, 0), ranges | {"a0": (left[cell], right[cell])})
        least = terms.weight * np.where(terms.weight > 0, *ends)
        return np.where(terms.weight == 0, 0, -np.inf if _has_kink(terms) else least)

    def rise(terms: Terms, cell: Ints) -> Floats:
        inset = 1e-6 * (right - left)[cell]  # An end may be a pole.
        before, after = terms.at([left[cell] + inset], 0), terms.at([right[cell] - inset], 0)
        return after - before + _TOLERANCE * (np.abs(after) + np.abs(before))

    with np.errstate(all="ignore"):
        for _ in range(50):
            unproved = ~(total(least_curvature) >= 0)
            owner, left, right = owner[unproved], left[unproved], right[unproved]
            bad[owner[total(rise) < 0]] = True
            go_on = ~bad[owner] & (np.bincount(owner, minlength=1)[owner] < _MOST_CELLS)
            if not go_on.any():
                break
            owner, left, right = owner[go_on], left[go_on], right[go_on]
            # Uneven cuts, so that a kink at a round number does not fall between two cells.
            cut = np.sinh(0.53 * np.arcsinh(left) + 0.47 * np.arcsinh(right))
            owner, left, right = np.tile(owner, 2), np.r_[left, cut], np.r_[cut, right]
    return [bad[of] for of in sum_of]


def _indefinite(terms: Nonlinear, lower: Floats, upper: Floats) -> Ints:
    """The rows whose Hessian has a negative eigenvalue at one of the sampled points."""
    second, columns = terms.second, len(lower)
    keys = (second.row - OBJECTIVE) * columns + np.stack([second.column, second.other_column])
    nodes, ends = np.unique(keys, return_inverse=True)
    ends = ends.reshape(keys.shape)
    graph = sparse.coo_array((np.ones(ends.shape[1]), tuple(ends)), shape=(len(nodes),) * 2)
    block = connected_components(graph, directed=False)[1]
    sizes = np.bincount(block)
    place = np.empty(len(nodes), dtype=int)
    starts = np.repeat(np.cumsum(sizes) - sizes, sizes)
    place[np.argsort(block, kind="stable")] = np.arange(len(nodes)) - starts
    bad = np.zeros(len(sizes), dtype=bool)
    random = np.random.default_rng(0)
    for sample in range(1 if all(group.is_quadratic for group in terms.groups) else _SAMPLES):
        # Half of the points cover the box evenly, and half come from all scales near zero.
        radius = _FAR if sample % 2 else 10 ** random.uniform(-1, 6)
        centre = np.clip(0, lower, upper)
        x = random.uniform(np.maximum(lower, centre - radius), np.minimum(upper, centre + radius))
        values = terms.curvatures(x)
        for size in np.unique(sizes):
            blocks, entries = np.flatnonzero(sizes == size), sizes[block[ends[0]]] == size
            hessians = np.zeros((len(blocks), size, size))
            which = np.searchsorted(blocks, block[ends[0, entries]])
            with np.errstate(all="ignore"):
                np.add.at(hessians, (which, *place[ends[:, entries]]), values[entries])
                scale = np.bincount(which, np.abs(values[entries]), len(blocks))
            hessians[~np.isfinite(scale)] = 0
            least = np.linalg.eigvalsh(hessians, UPLO="L")[:, 0]
            bad[blocks] |= least < -_TOLERANCE * np.maximum(scale, 1e-3 / (1 + x @ x))
    return np.unique(nodes[bad[block]] // columns + OBJECTIVE)
