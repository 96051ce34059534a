"""The most likely path flows of an equilibrium: the paths that tie, and the greatest entropy.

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
from manyflow.errors import SolverError, UnsupportedError
from manyflow.graph.path_flows import PathFlows
from manyflow.graph.path_lists import tied_paths
from manyflow.graph.trees import link_keys
from manyflow.instances.network import Demand, Network
from manyflow.models.verification import pair_distances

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


_LEAST_TIE, _MOST_TIE = 1e-9, 1e-3  # Of the mean cost of a trip.


def equilibrium_paths(
    network: Network, paths: PathFlows, user_class: Ints, lengths: Floats
) -> tuple[PathFlows, Ints]:
    """`lengths` are classes by links. The new paths have no flow. Also numbers each path's pair."""
    parts = []
    for k, length in enumerate(lengths):
        if len(own := np.flatnonzero((user_class == k) & (paths.flow > 0))):
            parts.append(_with_ties(network, paths.take(own), length))
    shifts = offsets([pair.max() + 1 for _, pair in parts])
    pairs = [pair + shift for (_, pair), shift in zip(parts, shifts, strict=False)]
    return _joined([own for own, _ in parts]), np.concatenate(pairs)


def _with_ties(network: Network, own: PathFlows, length: Floats) -> tuple[PathFlows, Ints]:
    pairs = Demand.collect(own.origin, own.destination, own.flow)
    pair = pairs.find(own.origin, own.destination)
    length = length.copy()
    length[own.links[np.isinf(length[own.links])]] = 0  # Rounding has left a trace on these.
    shortest = pair_distances(network, pairs, length)
    excess = own.incidence(len(length)) @ length - shortest[pair]
    tolerance = _tolerance(excess, own.flow, float(shortest @ pairs.amount) / pairs.total)
    tied = tied_paths(network, pairs, length, tolerance)

    commodity = np.zeros(len(pairs), own.commodity.dtype)
    commodity[pair] = own.commodity
    both = _joined([own, tied._replace(commodity=commodity[tied.commodity])])
    pair = np.r_[pair, tied.commodity]
    signature = np.add.reduceat(link_keys(len(length))[both.links], both.first_link[:-1])
    _, first, same = np.unique(signature, return_index=True, return_inverse=True)
    order = np.argsort(pair[first], kind="stable")
    flow = np.bincount(same, both.flow)[order].astype(float)
    return both.take(first[order])._replace(flow=flow), pair[first[order]]


def _tolerance(excess: Floats, flow: Floats, mean_cost: float) -> float:
    """Ten times the excess over the shortest path within which nearly all of the flow stays."""
    if flow @ excess > 10 * _MOST_TIE * mean_cost * flow.sum():
        raise UnsupportedError("a proportional split needs an equilibrium; solve to a smaller gap")
    order = np.argsort(excess)
    usual = excess[order][np.searchsorted(np.cumsum(flow[order]), 0.9999 * flow.sum())]
    return float(np.clip(10 * usual, _LEAST_TIE * mean_cost, _MOST_TIE * mean_cost))


def _joined(parts: list[PathFlows]) -> PathFlows:
    whole = PathFlows(*map(np.concatenate, zip(*parts, strict=True)))
    return whole._replace(
        first_link=offsets(np.concatenate([np.diff(p.first_link) for p in parts]))
    )
