"""The second subproblem of the alternating linearization method, one link at a time.

With the paths' model linearised at the flow x, and g the link's marginal cost above that at zero
flow, the link's part is to find the flow z at which

    g(z) = u(z),    where u(z) = centre + t * (x - z).

Below zero flow g is continued as 0, so z may be negative while u stays at its bound.
"""

import numpy as np

from manyflow.arrays import Floats, Ints
from manyflow.graph.compiling import kernel
from manyflow.graph.marginals import Marginals, flow_at_price, marginal

_ACCURACY = 1e-3  # The paper's kappa_N.


@kernel
def link_steps(
    table: Marginals, links: Ints, most: Floats, centre: Floats, t: float, x: Floats, z: Floats
) -> Floats:
    """Newton's method from the last z, within a bracket, until z is accurate enough.

    The conjugate's linearisation at z errs at u by at most (u - g(z)) * (y - z), where y is the
    flow at price u. That must be small beside t * (x - z) ** 2, the least predicted gain.
    """
    result = np.empty(len(links))
    for i, link in enumerate(links):
        base, free = marginal(table, link, 0.0)[0], x[i] + centre[i] / t
        low, high = 0.0, min(free, most[i])
        if free <= 0:
            result[i] = free
            continue
        flow = z[i] if low < z[i] < high else high / 2
        for _ in range(100):
            first, second = marginal(table, link, flow)
            price = base + t * (free - flow)
            error = (price - first) * (flow_at_price(table, link, price, 0.0, most[i]) - flow)
            if error <= _ACCURACY * t * (x[i] - flow) ** 2:
                break
            low, high = (flow, high) if first < price else (low, flow)
            step = flow + (price - first) / (second + t)
            if abs(step - flow) <= 1e-15 * flow:
                break
            flow = step if low < step < high else (low + high) / 2
        result[i] = flow
    return result
