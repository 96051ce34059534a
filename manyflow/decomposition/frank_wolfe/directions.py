"""The variants that need only the linear oracle. Each moves from a point, given its vertex."""

import numpy as np

from manyflow.arrays import Floats
from manyflow.decomposition.frank_wolfe.space import Space
from manyflow.decomposition.frank_wolfe.steps import search


class Plain:
    def __init__(self, space: Space, rule: str) -> None:
        self.space, self.rule = space, rule
        self.step = 1.0
        """The latest."""

    def move(self, x: Floats, gradient: Floats, vertex: Floats) -> Floats:
        return self.along(x, gradient, vertex - x)

    def along(self, x: Floats, gradient: Floats, direction: Floats, most: float = 1.0) -> Floats:
        self.step = search(self.space, self.rule, x, gradient, direction, most)
        return x + self.step * direction


class Partan(Plain):
    """Parallel tangents: after the plain step, go on along the line from the point before x."""

    before: Floats | None = None

    def move(self, x: Floats, gradient: Floats, vertex: Floats) -> Floats:
        before, self.before = self.before, x
        plain = self.along(x, gradient, vertex - x)
        if before is None:
            return plain
        direction = plain - before
        most = min(self.space.reach(plain, direction), 10)
        return self.along(plain, self.space.prices(plain)[0], direction, most)


class Conjugate(Plain):
    """Aim at the mix of the vertex and the last target whose direction is conjugate to the last.

    This and the next are Mitradjieva and Lindberg's methods.
    """

    targets: tuple[Floats, ...] = ()
    """The latest first."""

    def move(self, x: Floats, gradient: Floats, vertex: Floats) -> Floats:
        if not 0 < self.step < 1:
            self.targets = ()
        target = self.mix(x, vertex) if self.targets else vertex
        if not gradient @ (target - x) < 0:
            target, self.targets = vertex, ()
        self.targets = (target, *self.targets[:1])
        return self.along(x, gradient, target - x)

    def mix(self, x: Floats, vertex: Floats) -> Floats:
        last = self.targets[0]
        conjugate = self.space.hessian(x) @ (last - x)
        share = _ratio(conjugate @ (vertex - x), conjugate @ (vertex - last))
        return vertex + np.clip(share, 0, 0.99) * (last - vertex)


class Biconjugate(Conjugate):
    """The same, with a direction that is conjugate to the last two."""

    def mix(self, x: Floats, vertex: Floats) -> Floats:
        if len(self.targets) < 2:
            return super().mix(x, vertex)
        (last, older), step, hessian = self.targets, self.step, self.space.hessian(x)
        conjugate, older_conjugate = (
            hessian @ (last - x),
            hessian @ (step * last + (1 - step) * older - x),
        )
        on_older = max(-_ratio(older_conjugate @ (vertex - x), older_conjugate @ (older - last)), 0)
        on_last = -_ratio(conjugate @ (vertex - x), conjugate @ (last - x)) + on_older * step / (
            1 - step
        )
        on_last = max(on_last, 0)
        return (vertex + on_last * last + on_older * older) / (1 + on_last + on_older)


def _ratio(top: float, bottom: float) -> float:
    return float(top / bottom) if bottom else 0.0
