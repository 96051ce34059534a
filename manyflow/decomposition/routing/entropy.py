"""The most likely flows on given paths: those of the greatest entropy that keep the link flows.

    maximise    -sum over paths p of f_p log f_p
    subject to  each pair's paths carry its demand d, and each link keeps its flow x

The solution is f_p = d exp(-sum of u_a over p) / Z(u), where u minimises the convex dual

    sum over pairs of d log Z(u) + u x.

So all pairs split in the same proportion between the same two segments.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from manyflow.arrays import Floats, Ints, offsets
from manyflow.errors import SolverError

_MOST_STEPS = 200
_ACCURACY, _LEAST_ACCURACY = 1e-10, 1e-7  # Of the largest link flow.


def most_likely(pair: Ints, uses: sparse.csr_array, flow: Floats) -> Floats:
    """From any feasible `flow`. `pair` numbers the paths' pairs in order, and `uses` is paths by
    links."""
    size, first = np.bincount(pair), offsets(np.bincount(pair))[:-1]
    if not len(paths := np.flatnonzero(size[pair] > 1)):
        return flow
    # What all of a pair's paths share makes no difference.
    differences = uses[paths] - uses[first[pair[paths]]]
    differences = differences[:, np.unique(differences.indices)]
    dual = _EntropyDual(np.unique(pair[paths], return_inverse=True)[1], differences, flow[paths])
    likely = flow.copy()
    likely[paths] = dual.minimise((flow @ uses).max())
    return likely


class _EntropyDual:
    def __init__(self, pair: Ints, uses: sparse.csr_array, flow: Floats) -> None:
        self._pair, self._uses, self._load = pair, uses, flow @ uses
        self._demand, self._first = np.bincount(pair, flow), offsets(np.bincount(pair))

    def minimise(self, largest: float) -> Floats:
        """By Newton's method. Its Hessian is singular, so each step is damped by the residual."""
        u = np.zeros(self._uses.shape[1])
        flow = self._flows(u)
        for _ in range(_MOST_STEPS):
            gradient = self._load - flow @ self._uses
            if (residual := np.abs(gradient).max(initial=0)) <= _ACCURACY * largest:
                return flow
            hessian = self._hessian(flow)
            hessian += sparse.diags_array(1e-11 * hessian.diagonal() + 1e-3 * residual)
            step = -splu(
                hessian.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}
            ).solve(gradient)
            u = u + self._step_length(u, step) * step
            flow = self._flows(u)
        if residual > _LEAST_ACCURACY * largest:
            raise SolverError(f"the proportional split misses a link's flow by {residual:.3g}")
        return flow

    def _flows(self, u: Floats) -> Floats:
        length, starts = self._uses @ u, self._first[:-1]
        weight = np.exp(np.minimum.reduceat(length, starts)[self._pair] - length)
        return weight * (self._demand / np.add.reduceat(weight, starts))[self._pair]

    def _hessian(self, flow: Floats) -> sparse.csr_array:
        """The sum over pairs of the demand times the covariance of the links' use."""
        weighted = sparse.diags_array(flow) @ self._uses
        of_pair = sparse.csr_array((np.ones(len(flow)), np.arange(len(flow)), self._first))
        loads = of_pair @ weighted
        return self._uses.T @ weighted - loads.T @ (sparse.diags_array(1 / self._demand) @ loads)

    def _step_length(self, u: Floats, step: Floats) -> float:
        """The longest power of two at which the dual still falls. Its slope, unlike its value,
        shows that down to rounding."""

        def falls(length: float) -> bool:
            return bool((self._load - self._flows(u + length * step) @ self._uses) @ step <= 0)

        if falls(1.0):
            return next((length / 2 for length in (2.0, 4.0) if not falls(length)), 4.0)
        lengths = (0.95, *0.5 ** np.arange(1, 40))
        return float(next(filter(falls, lengths), 0.0))
