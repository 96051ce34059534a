"""How large the columns, rows and prices of an outer program are, whatever its units."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from manyflow.arrays import Bools, Floats


class Sizes(NamedTuple):
    flow: float
    """Of a link that is used."""
    price: float
    """Of a unit of flow on a link."""
    columns: Floats
    rows: Floats
    row_units: Floats
    """What a unit of flow, or its like in a free column, changes a row by."""

    @property
    def cost(self) -> float:
        return self.flow * self.price


def measure(
    flow: Floats,
    cost: float,
    z: Floats,
    widths: Floats,
    is_tied: Bools,
    jacobian: sparse.csr_array,
    constants: Floats,
) -> Sizes:
    """From a first routing, its cost, and the rows `jacobian @ z + constants` near it.

    The flows give the rows their sizes, and the rows give the free columns theirs.
    """
    usual_flow = flow[flow > 0].mean() if flow.any() else 1.0
    entries = abs(jacobian)
    on_flows = entries @ sparse.diags_array(is_tied.astype(float))
    steepest = _largest(on_flows)
    rows = np.max([on_flows @ np.abs(z), np.abs(constants), steepest * usual_flow], axis=0)

    on_free = sparse.coo_array(entries - on_flows)
    known = (rows[on_free.row] > 0) & (on_free.data > 0)
    column, logs = on_free.col[known], np.log(rows[on_free.row[known]] / on_free.data[known])
    counts = np.bincount(column, minlength=len(z))
    by_rows = np.exp(np.bincount(column, logs, len(z)) / np.maximum(counts, 1))
    columns = np.where(counts > 0, by_rows, np.where(np.isfinite(widths), widths, np.abs(z)))
    columns = np.where(widths > 0, np.minimum(columns, widths), columns)
    columns = np.where(columns > 0, columns, usual_flow)

    by_columns = _largest(entries @ sparse.diags_array(columns / usual_flow))
    units = np.where(steepest > 0, steepest, np.where(by_columns > 0, by_columns, 1))
    price = (cost or 1.0) / (flow.sum() or 1.0)
    return Sizes(usual_flow, price, columns, np.maximum(rows, units * usual_flow), units)


def _largest(matrix: sparse.csr_array) -> Floats:
    return matrix.max(axis=1).toarray() if matrix.shape[0] else np.zeros(0)
