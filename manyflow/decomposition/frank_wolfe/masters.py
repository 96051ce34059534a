"""The restricted master's subproblems, over a product of simplices.

Block b has the columns `first[b]` up to the next. Each returns the weights to move towards.
"""

import numpy as np
from scipy import sparse

from manyflow.arrays import Floats, Ints
from manyflow.decomposition.frank_wolfe.space import longest
from manyflow.graph.compiling import inlined, kernel

FLATTEST = 1e-3
"""The least curvature of a column, over its block's spread in cost."""


@inlined
def knapsack(
    first: int, last: int, weights: Floats, cost: Floats, curvature: Floats, y: Floats
) -> None:
    """Minimise cost @ (y - weights) + curvature @ (y - weights) ** 2 / 2 over one simplex.

    At the multiplier m, y = weights + (m - cost) / curvature. Solve for m over the columns that
    are still in, and put out those that turn negative. None ever has to come back.
    """
    whole, settled = 0.0, False
    for j in range(first, last):
        whole, y[j] = whole + weights[j], 1.0
    while not settled:
        missing = give = total = 0.0
        for j in range(first, last):
            missing += cost[j] / curvature[j] if y[j] > 0 else weights[j]
            give += (y[j] > 0) / curvature[j]
        settled = True
        for j in range(first, last):
            if y[j] > 0:
                y[j] = max(weights[j] + (missing / give - cost[j]) / curvature[j], 0.0)
                settled &= y[j] > 0
                total += y[j]
    if abs(total - whole) > 1e-14 * whole:  # Curvatures far apart magnify rounding errors.
        for j in range(first, last):
            y[j] = y[j] * (whole / total) if total > 0 else weights[j]


@kernel
def knapsacks(first: Ints, weights: Floats, cost: Floats, curvature: Floats) -> Floats:
    y = np.empty(len(weights))
    for block in range(len(first) - 1):
        knapsack(first[block], first[block + 1], weights, cost, curvature, y)
    return y


def cheapest(first: Ints, cost: Floats) -> Ints:
    """Each block's first column of least cost."""
    least = np.repeat(np.minimum.reduceat(cost, first[:-1]), np.diff(first))
    ties = np.flatnonzero(cost == least)
    return ties[np.searchsorted(ties, first[:-1])]


def reduced_gradient(first: Ints, weights: Floats, cost: Floats, *_: object) -> Floats:
    """Wolfe's direction, up to the first weight that it empties. It needs no curvature.

    Each block's largest weight is basic. Another moves against its reduced cost r, by -r if that
    is up and by -r times its weight if down, which is McCormick's guard against jamming.
    """
    basic = cheapest(first, -weights)
    reduced = cost - np.repeat(cost[basic], np.diff(first))
    change = -reduced * np.where(reduced > 0, weights, 1)
    change[basic] = -np.add.reduceat(change, first[:-1])
    if (step := longest(weights, -change)) == np.inf:
        return weights
    target = weights + step * change
    return np.where(target > 1e-14 * weights, target, 0)


def regularized(
    first: Ints, weights: Floats, cost: Floats, points: sparse.csr_array, hessian: sparse.csr_array
) -> Floats:
    """The regularized Frank-Wolfe subproblem, with the diagonal of the Hessian in the weights.

    A column is measured from its block's present point, since what all share never changes.
    """
    count = len(weights)
    centres = sparse.csr_array((weights, np.arange(count), first)) @ points
    points = points - centres[np.repeat(np.arange(len(first) - 1), np.diff(first))]
    diagonal = hessian.diagonal()
    if np.count_nonzero(diagonal) == np.count_nonzero(hessian.data):
        curvature = (
            sparse.csr_array((points.data**2, points.indices, points.indptr), points.shape)
            @ diagonal
        )
    else:
        curvature = (points @ hessian * points).sum(axis=1)
    dearest = np.repeat(np.maximum.reduceat(cost, first[:-1]), np.diff(first))
    return knapsacks(first, weights, cost, np.maximum(curvature, FLATTEST * dearest + 1e-100))


def newton(
    first: Ints, weights: Floats, cost: Floats, points: sparse.csr_array, hessian: sparse.csr_array
) -> Floats:
    """The second-order model, whose variables are the changes in the weights and in the point."""
    import piqp

    curved, count = np.flatnonzero(hessian.diagonal() > 0), len(weights)
    gap = cost @ weights  # The master's Frank-Wolfe gap, which scales the objective.
    blocks = len(first) - 1
    unit = sparse.diags_array(np.sqrt(hessian.diagonal()[curved] / gap))
    inverse = sparse.diags_array(1 / unit.diagonal())
    scaled_hessian = inverse @ hessian[curved][:, curved] @ inverse / gap
    sums = sparse.csr_array((np.ones(count), np.arange(count), first), (blocks, count))
    moves = sparse.hstack([unit @ points[:, curved].T, -sparse.eye_array(len(curved))])
    sums.resize(blocks, count + len(curved))
    solver = piqp.SparseSolver()
    solver.setup(
        P=sparse.csc_matrix(sparse.block_diag([1e-9 * sparse.eye_array(count), scaled_hessian])),
        c=np.r_[cost / gap, np.zeros(len(curved))],
        A=sparse.csc_matrix(sparse.vstack([sums, moves])),
        b=np.zeros(blocks + len(curved)),
        x_l=np.r_[-weights, np.full(len(curved), -np.inf)],
    )
    solver.solve()
    target = weights + np.nan_to_num(solver.result.x[:count])
    return np.where(target > 1e-4 * weights + 1e-13, target, 0)
