"""What the methods of this package see of a problem: a concave function and its pieces.

    theta(u) = constant + linear @ u + sum over components k of min over pieces (cost + slope @ u)

A piece stands for a feasible point of its component, so a convex combination of a component's
pieces is another piece. That is how a primal solution is recovered.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np
from scipy import sparse

from manyflow.arrays import Bools, Floats, Ints
from manyflow.decomposition.relaxations.subgradient import Oracle
from manyflow.program.solution import Infeasible, Overload, Solution
from manyflow.search.result import Result, Status
from manyflow.search.tracker import Tracker

RAY = -1
"""The owner of a direction in which a component is unbounded. It says cost + slope @ u >= 0."""


class Pieces(NamedTuple):
    owner: Ints
    cost: Floats
    slope: sparse.csr_array
    primal: sparse.csr_array
    """The point of each piece, in terms that only the dual's `recover` needs to know."""

    @classmethod
    def join(cls, parts: Sequence[Pieces]) -> Pieces:
        owner, cost, slope, primal = zip(*parts, strict=True)
        width = max(part.shape[1] for part in primal)
        wide = [
            sparse.csr_array((p.data, p.indices, p.indptr), (p.shape[0], width)) for p in primal
        ]
        stacked = (sparse.vstack(matrices, format="csr") for matrices in (slope, wide))
        return cls(np.concatenate(owner), np.concatenate(cost), *stacked)

    def at(self, u: Floats) -> Floats:
        return self.cost + self.slope @ u

    def take(self, which: Ints | Bools) -> Pieces:
        return Pieces(self.owner[which], self.cost[which], self.slope[which], self.primal[which])

    def combined(self, into: Ints, weights: Floats, owner: Ints) -> Pieces:
        """New pieces with these owners: old piece j adds `weights[j]` of itself to `into[j]`."""
        entries = (weights, (into, np.arange(len(into))))
        mix = sparse.csr_array(entries, shape=(len(owner), len(into)))
        return Pieces(owner, mix @ self.cost, mix @ self.slope, mix @ self.primal)

    def summed(self) -> Pieces:
        """One piece of each component, as a piece of their sum. Rays stay as they are."""
        rays = self.owner == RAY
        owner = np.r_[0, np.full(rays.sum(), RAY)]
        return self.combined(np.cumsum(rays) * rays, np.ones(len(rays)), owner)

    def lowest(self, u: Floats, components: int) -> Ints:
        """The piece that gives each component's model its value at u."""
        order = np.lexsort((self.at(u), self.owner))
        return order[np.searchsorted(self.owner[order], np.arange(components))]

    def relative_to(self, keys: Pieces) -> tuple[Floats, sparse.csr_array]:
        """Cost and slope less those of the owner's key piece, which leaves far fewer entries."""
        owned = np.flatnonzero(self.owner != RAY)
        entries = (np.ones(len(owned)), (owned, self.owner[owned]))
        key = sparse.csr_array(entries, shape=(len(self.owner), len(keys.owner)))
        return self.cost - key @ keys.cost, self.slope - key @ keys.slope

    def new_beside(self, known: Pieces) -> Bools:
        """Which pieces are not among the known ones, judged by their value at a random point."""
        point = np.random.default_rng(0).uniform(1, 2, self.slope.shape[1])
        ours, theirs = (p.at(point) + 1j * p.owner for p in (self, known))
        return ~np.isin(ours, theirs)


class Legend(NamedTuple):
    """What the multipliers u mean to the user."""

    base: Floats
    usage: sparse.csr_array
    """The prices of the links are base + usage @ u."""
    names: Sequence[str] = ()
    offsets: Floats = np.zeros(0)
    """The multiplier of the constraint `names[j]` is `offsets[j] + u[j]`."""

    @classmethod
    def none(cls, size: int) -> Legend:
        return cls(np.zeros(0), sparse.csr_array((0, size)))


class DualDomain(Protocol):
    """The domain of a dual, and the way from its points back to the problem."""

    constant: float
    lower: Floats
    """The least value of each multiplier: zero, or minus infinity for an equation."""
    start: Floats
    sizes: Floats
    """The usual size of each dualised row."""
    cost_size: float
    """The usual size of a cost, for when the pieces at hand have none."""

    def legend(self) -> Legend: ...

    def recover(self, primal: Floats) -> tuple[float, Solution] | None:
        """The objective and solution of a combination of pieces, if it is feasible."""

    def priced(self, solution: Solution, u: Floats) -> Solution:
        """The solution with the prices or duals that these multipliers stand for."""

    def refutes(self, u: Floats, primal: Floats) -> Overload | str | None:
        """A proof that there is no feasible point, if theta rises without limit along u."""


class Dual(DualDomain, Protocol):
    components: int
    linear: Floats

    def evaluate(self, u: Floats) -> tuple[float, Pieces]:
        """A lower bound on theta(u), a piece of each component that is low there, and rays."""


class SmoothDual(DualDomain, Protocol):
    """theta = Phi + Pi. An oracle gives the pieces of Pi, and Phi is separable:

    Phi(u) = constant + sum over j of the least, over flows z, of values(z)[j] - u[j] * z[j].
    """

    oracle_components: int
    has_pole: Bools

    def oracle_pieces(self, u: Floats) -> tuple[float, Pieces]:
        """Pi(u), and a piece of each of its components."""

    def conjugates(self, u: Floats) -> float:
        """Phi(u)."""

    def response(self, u: Floats) -> Floats:
        """The flows that attain it."""

    def values(self, flow: Floats) -> Floats: ...

    def curvatures(self, flow: Floats) -> Floats:
        """The second derivatives of the values."""

    def proximal_response(self, centre: Floats, t: float, x: Floats, z: Floats) -> Floats:
        """The flows that respond to u = centre + t * (x - flows). `z` is a guess at them."""


DualType = TypeVar("DualType", bound=DualDomain, covariant=True)


class OneComponent:
    """An oracle as a `Dual`, for the bundle method. It gives a bound and recovers no solution."""

    components, constant, cost_size = 1, 0.0, 1.0

    def __init__(self, oracle: Oracle) -> None:
        self._oracle, self.lower, self.start = oracle, oracle.lower, oracle.start
        self.linear, self.sizes = np.zeros(len(self.lower)), np.ones(len(self.lower))

    def evaluate(self, u: Floats) -> tuple[float, Pieces]:
        value, slope, _ = self._oracle(u)
        used = np.flatnonzero(slope).astype(np.int32)
        row = sparse.csr_array((slope[used], used, np.array([0, len(used)], np.int32)), (1, len(u)))
        return value, Pieces(np.zeros(1, int), value - row @ u, row, sparse.csr_array((1, 1)))

    def legend(self) -> Legend:
        return Legend.none(len(self.lower))

    def recover(self, primal: Floats) -> None:
        return None

    def priced(self, solution: Solution, u: Floats) -> Solution:
        return solution

    def refutes(self, u: Floats, primal: Floats) -> None:
        return None


class Ascent(Generic[DualType]):
    """A dual within a run. Every evaluation raises the bound, and every recovery is offered."""

    def __init__(self, dual: DualType, tracker: Tracker, recalled: Pieces | None = None) -> None:
        self.dual, self.tracker, self.best = dual, tracker, dual.start
        self.recalled = recalled
        """The pieces of an earlier run that are still valid."""
        self.bundle: Callable[[], Pieces | None] = lambda: None
        """A method's present pieces, for a later run."""
        self.state: dict[str, float] = {}
        """Whatever else it would like a later run to know."""
        self.earlier = {} if (start := tracker.earlier()) is None else start.memory

    def evaluate(self: Ascent[Dual], u: Floats) -> tuple[float, Pieces]:
        value, pieces = self.dual.evaluate(u)
        self.note(u, value)
        return value, pieces

    def note(self, u: Floats, value: float) -> None:
        if value > self.tracker.bound:
            self.best = u
        self.tracker.raise_bound(value)

    def offer(self, primal: Floats) -> bool:
        """Whether the combination is feasible."""
        if (found := self.dual.recover(primal)) is not None:
            self.tracker.offer(found[0], self.dual.priced(found[1], self.best))
        return found is not None

    def check_feasible(self, u: Floats, primal: Floats) -> None:
        if self.tracker.objective == np.inf and (proof := self.dual.refutes(u, primal)):
            raise Infeasible(proof)

    def result(self, status: Status, message: str = "") -> Result:
        """A run that found no solution still has its prices."""
        tracker = self.tracker
        tracker.solution = self.dual.priced(tracker.solution, self.best)
        return tracker.result(status, message)
