"""Where to draw the nodes of a network that has no coordinates, or only some."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import shortest_path

from manyflow.arrays import Floats
from manyflow.instances.network import Network

_PIVOTS = 50
_SMALL = 400  # Nodes, up to which every pair's distance is fitted.


def places(network: Network) -> Floats:
    """Nodes by x and y. A node without coordinates goes among its neighbours."""
    count = network.node_count
    graph = sparse.csr_array(
        (np.ones(network.link_count), (network.tail, network.head)), (count,) * 2
    )
    graph = ((graph + graph.T) > 0).astype(float)
    if network.coordinates is None or np.isnan(network.coordinates.sum(axis=1)).all():
        return _by_distance(graph)
    known = np.isfinite(network.coordinates.sum(axis=1))
    place = np.where(known[:, None], network.coordinates, network.coordinates[known].mean(axis=0))
    for _ in range(0 if known.all() else 50):
        place[~known] = (graph @ place / graph.sum(axis=1)[:, None])[~known]
    return place


def _by_distance(graph: sparse.csr_array) -> Floats:
    """Brandes and Pich's scaling from a few pivots, then stress majorisation if it is small."""
    count = graph.shape[0]

    def hops(nodes: np.ndarray) -> Floats:
        table = shortest_path(graph, unweighted=True, indices=nodes)
        return np.where(np.isfinite(table), table, table[np.isfinite(table)].max() + 1)

    rows = hops(np.array([0]))
    while len(rows) < min(_PIVOTS, count):
        rows = np.vstack([rows, hops(np.argmax(rows.min(axis=0), keepdims=True))])
    centred = rows**2 - (rows**2).mean(axis=0)
    _, size, axes = np.linalg.svd(
        centred - centred.mean(axis=1, keepdims=True), full_matrices=False
    )
    place = np.resize((axes[:2].T * np.sqrt(size[:2])), (count, 2))
    if count > _SMALL or count < 3:
        return place
    place += 0.05 * place.std() * np.random.default_rng(0).normal(size=place.shape)
    wanted = hops(np.arange(count))
    weight = np.divide(1, wanted**2, out=np.zeros_like(wanted), where=wanted > 0)
    inverse = np.linalg.pinv(np.diag(weight.sum(axis=1)) - weight, hermitian=True)
    for _ in range(100):
        pull = weight * wanted / np.maximum(np.linalg.norm(place[:, None] - place, axis=2), 1e-9)
        place = inverse @ (pull.sum(axis=1)[:, None] * place - pull @ place)
    return place @ np.linalg.svd(place, full_matrices=False)[2].T
