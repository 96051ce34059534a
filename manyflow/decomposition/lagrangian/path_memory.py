"""The shortest-path pieces of one run, as pieces of a problem with other demand or links."""

from collections.abc import Mapping
from contextlib import suppress

import numpy as np
from scipy import sparse

from manyflow.arrays import Ints, packed, selection_matrix, unpacked
from manyflow.decomposition.routing.path_pieces import PathPieces
from manyflow.decomposition.routing.warm_start import WarmStart
from manyflow.errors import UnsupportedError
from manyflow.graph.path_flows import PathFlows
from manyflow.tolerances import ROUNDING

Recalled = tuple[Ints, sparse.csr_array, sparse.csr_array]
"""Each piece's owner, and the `flows` and `primal` of a `Loading`."""


def remember(
    pieces: PathPieces, owner: Ints | None, primal: sparse.csr_array
) -> dict[str, np.ndarray]:
    """Pieces of these components or, without `owner`, of all of them together."""
    demand, links = pieces.routing.demand, pieces.routing.network.link_count
    if not pieces.keep_paths:
        return packed("pieces.flows", primal[:, :links]) | {
            "pieces.pairs": np.stack([demand.origin, demand.destination]),
            "pieces.amount": demand.amount,
            "pieces.owner": np.zeros(primal.shape[0], int) if owner is None else owner,
            "pieces.first": pieces.first[[0, -1]] if owner is None else pieces.first,
        }
    shares, pool = primal[:, links:], pieces.pool.paths
    used = np.unique(shares.indices)
    used = used[np.argsort(pool.pair[used], kind="stable")]
    paths = pool.with_flows(used, np.ones(len(used)), len(demand)).flows(demand)
    memory = {f"pieces.{name}": array for name, array in paths._asdict().items()}
    return memory | packed("pieces.shares", shares[:, used])


def recall(pieces: PathPieces, warm: WarmStart) -> Recalled:
    """Those that still route a whole component. Another method's result offers its paths."""
    start, memory, routing = warm.start, warm.start.memory, pieces.routing
    if "pieces.first" in memory and not pieces.keep_paths:
        return _rescaled(pieces, warm, memory)
    found, shares = PathFlows.of(routing.network, []), None
    if "pieces.shares.data" in memory:
        found = PathFlows(*(memory[f"pieces.{name}"] for name in PathFlows._fields))
        shares = unpacked("pieces.shares", memory)
    elif not start.solution.retraced:
        with suppress(UnsupportedError):
            found = start.path_flows
    kept, paths = warm.surviving(found, routing.demand)
    if pieces.components == len(routing.demand):  # Each path is a piece.
        shares = sparse.eye_array(len(kept), format="csr")
    elif shares is None:
        entries = (found.flow[kept], (pieces.owner[paths.pair], np.arange(len(kept))))
        shares = sparse.csr_array(entries, (pieces.components, len(kept)))
    else:
        shares = shares[:, kept]

    # Within a piece, scale each pair's paths to its demand. Then count the pairs that it serves.
    shares.eliminate_zeros()
    entries, pairs = shares.tocoo(), len(routing.demand)
    pair = paths.pair[entries.col]
    cells, cell = np.unique(entries.row.astype(np.int64) * pairs + pair, return_inverse=True)
    amount = entries.data * routing.demand.amount[pair] / np.bincount(cell, entries.data)[cell]
    piece, component = cells // pairs, pieces.owner[cells % pairs]
    owner = np.zeros(shares.shape[0], int)
    owner[piece] = component
    served = np.bincount(piece, np.where(component == owner[piece], 1, np.inf), len(owner))
    valid = served == np.diff(pieces.first)[owner]
    shares = sparse.csr_array((amount, (entries.row, entries.col)), shares.shape)[valid]
    return owner[valid], *pieces.rows(shares, paths)


def _rescaled(pieces: PathPieces, warm: WarmStart, memory: Mapping[str, np.ndarray]) -> Recalled:
    """Link flows alone can follow a component's demand only if all of its pairs grew alike."""
    routing, first, old = pieces.routing, memory["pieces.first"], memory["pieces.owner"]
    flows = unpacked("pieces.flows", memory)
    pair = warm.pairs(memory["pieces.pairs"][0], memory["pieces.pairs"][1], routing.demand)
    growth = np.where(pair >= 0, routing.demand.amount[pair] / memory["pieces.amount"], np.nan)
    owner, leader = pieces.owner[pair], np.repeat(first[:-1], np.diff(first))
    alike = np.isclose(growth, growth[leader], ROUNDING, 0) & (owner == owner[leader])
    owner, growth = owner[first[:-1]], growth[first[:-1]]
    intact = np.logical_and.reduceat(alike, first[:-1])
    intact &= np.diff(first) == np.diff(pieces.first)[owner]
    valid = intact[old] & (flows @ warm.lost == 0) & (not warm.closes_zones)
    flows = sparse.diags_array(growth[old[valid]]) @ flows[valid]
    flows = flows @ selection_matrix(warm.link, routing.network.link_count)
    return owner[old[valid]], flows, flows
