"""The pool of a master's cuts or columns, which forgets those that stay unused."""

from collections.abc import Sequence
from typing import Generic, Protocol, Self, TypeVar

import numpy as np

from manyflow.arrays import Bools, Ints


class Batch(Protocol):
    """Some cuts or columns as parallel arrays. Each has the subproblem that `owner` says."""

    @property
    def owner(self) -> Ints: ...

    def take(self, which: Ints | Bools) -> Self: ...

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self: ...


Members = TypeVar("Members", bound=Batch)


class Pool(Generic[Members]):
    """The `members` in the order in which they came, and for how long each has been `idle`."""

    def __init__(self, members: Members) -> None:
        self.members, self.idle = members, np.zeros(len(members.owner), int)

    def __len__(self) -> int:
        return len(self.idle)

    def add(self, new: Members) -> None:
        self.members = self.members.join([self.members, new])
        self.idle = np.r_[self.idle, np.zeros(len(new.owner), int)]

    def age(self, is_used: Bools, iterations: int = 1) -> None:
        """After a solve of the master, in which these members were tight or had weight."""
        self.idle = np.where(is_used, 0, self.idle + iterations)

    def keep(self, which: Bools) -> None:
        self.members, self.idle = self.members.take(which), self.idle[which]
