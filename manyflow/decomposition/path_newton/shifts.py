"""Newton steps on one swap at a time."""

from manyflow.decomposition.path_newton.swaps import Swaps, clip, excess, slope, swap_curvature
from manyflow.graph.compiling import inlined, inner
from manyflow.graph.loads import Loads, add_flow


@inner
def sweep(swaps: Swaps, loads: Loads, goal: float, passes: int) -> float:
    """Gauss-Seidel passes until the total excess meets the goal. Returns that of the last pass."""
    negligible = 0.2 * goal / max(len(swaps.shift), 1)
    total = 0.0
    for _ in range(passes):
        total = 0.0
        for swap in range(len(swaps.shift)):
            derivative = slope(swaps, swap, loads.price)
            saving = excess(swaps, swap, swaps.shift[swap], derivative)
            total += saving
            if saving > negligible:
                _minimise(swaps, swap, loads, derivative)
        if total <= goal:
            break
    return total


@inlined
def _minimise(swaps: Swaps, swap: int, loads: Loads, derivative: float) -> None:
    """One Newton step, and more within a bracket if it overshoots badly."""
    initial, near = derivative, swaps.shift[swap]
    far = trial = clip(
        swaps, swap, near - derivative / swap_curvature(swaps, swap, loads.curvature)
    )
    resolution = 1e-15 * (swaps.upper[swap] - swaps.lower[swap])
    for attempt in range(60):
        step, derivative = trial - swaps.shift[swap], 0.0
        swaps.shift[swap] = trial
        for entry in range(swaps.first[swap], swaps.first[swap + 1]):
            link, weight = swaps.link[entry], swaps.weight[entry]
            add_flow(loads, link, step * weight)
            derivative += weight * loads.price[link]
        remaining = derivative / initial
        if remaining >= -0.5 and (attempt == 0 or remaining <= 0.5):
            return
        near, far = (trial, far) if remaining > 0 else (near, trial)
        if abs(far - near) <= resolution:
            return
        trial -= derivative / swap_curvature(swaps, swap, loads.curvature)
        if not (trial - near) * (trial - far) < 0:
            trial = (near + far) / 2
