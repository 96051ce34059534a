"""Path formulations: each commodity is one row, and each of its columns is a path.

The rows do not say how the links join up, nor need they. So the network has just two nodes. A path
begins with a link of its own, whose flow is its column, and each link that it shares is a loop.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from manyflow.arrays import Floats, offsets, pair_keys, selection_matrix
from manyflow.instances.allowed import AllowedPaths
from manyflow.instances.network import Demand
from manyflow.program.commodities import Commodities
from manyflow.program.finding.arcs import numbered
from manyflow.program.finding.graphs import Graphs
from manyflow.program.finding.matching import weights
from manyflow.solvers.balance import entry_rows
from manyflow.tolerances import SUMMATION


class PathForm(NamedTuple):
    commodities: Commodities
    entries: sparse.csr_array
    """The given rows on the links: first each path's own, and then the loops."""


def path_weights(graphs: Graphs, entries: sparse.csr_array) -> Floats:
    """Of the commodities, from the rows that have one entry for all paths of any one of them."""
    row, owner, size = entry_rows(entries), graphs.arc_owner[entries.indices], np.abs(entries.data)
    _, first, cell = np.unique(pair_keys(row, owner), return_index=True, return_inverse=True)
    differs = np.abs(size - size[first][cell]) > SUMMATION * size
    first = first[np.bincount(row, differs)[row[first]] == 0]
    return weights(owner[first], row[first], size[first], graphs.count)


def path_form(graphs: Graphs, entries: sparse.csr_array, demand: Floats) -> PathForm:
    """A row whose entries on several paths are all alike is on a link. Rows on the same paths are
    on the same link."""
    row, (rows, paths), length = entry_rows(entries), entries.shape, np.diff(entries.indptr)
    first = np.append(entries.data, 0.0)[entries.indptr[:-1]]
    differs = np.abs(entries.data - first[row]) > SUMMATION * np.abs(entries.data)
    is_on_link = (length > 1) & (np.bincount(row, differs, rows) == 0)
    on_link, digest = np.flatnonzero(is_on_link), np.zeros(rows, np.uint64)
    np.add.at(digest, row, np.random.PCG64(1).random_raw(paths)[entries.indices])
    _, example, loop = np.unique(digest[on_link], return_index=True, return_inverse=True)
    on_loops = sparse.csr_array((first[on_link], (on_link, loop)), (rows, len(example)))
    own = sparse.diags_array((~is_on_link).astype(float)) @ entries

    order = np.argsort(graphs.arc_owner, kind="stable")
    uses = [selection_matrix(order, paths), entries[on_link[example]].T.tocsr()[order]]
    listed = sparse.hstack(uses, format="csr").sorted_indices()
    counts = np.bincount(graphs.arc_owner, minlength=graphs.count)
    allowed = AllowedPaths.counted(counts, np.diff(listed.indptr), listed.indices)
    tail = np.repeat(np.array([0, 1], np.int32), [paths, len(example)])
    ends = np.zeros(graphs.count, np.int32), np.ones(graphs.count, np.int32)
    network, pairs = numbered(2, tail, np.ones_like(tail)), Demand(*ends, demand, allowed=allowed)
    commodities = Commodities.of(network, pairs, offsets(np.ones(graphs.count)))
    return PathForm(commodities, sparse.hstack([own, on_loops], format="csr"))
