"""Values that follow from their ratios along the edges of a graph."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from manyflow.arrays import Floats, Ints


def products_along_forest(
    count: int, first: Ints, second: Ints, ratio: Floats
) -> tuple[Floats, Ints]:
    """A value for each of so many vertices, and the vertices in breadth-first order.

    On each edge of a spanning forest, `value[second] = ratio * value[first]`. Each root has 1.
    """

    def graph(first: Ints, second: Ints) -> sparse.coo_array:
        return sparse.coo_array((np.ones(len(first), bool), (first, second)), (count + 1,) * 2)

    label = connected_components(graph(first, second), directed=False)[1]
    roots = np.unique(label[:count], return_index=True)[1]
    joined = graph(np.r_[first, np.full(len(roots), count)], np.r_[second, roots])
    order, parent = breadth_first_order(joined.tocsr(), count, directed=False)
    value, parent[count] = np.ones(count + 1), count
    is_down, is_up = parent[second] == first, parent[first] == second
    value[first[is_up]], value[second[is_down]] = 1 / ratio[is_up], ratio[is_down]
    while (parent != count).any():  # Each pass doubles the edges that a value covers.
        value, parent = value * value[parent], parent[parent]
    return value[:count], order[1:]
