"""Pyomo blocks that are built when they are first touched, and sums over their variables.

Indexing builds one block. Anything that lists the blocks or looks into a sum, as Pyomo's writers
and printers do, builds all of them. From then on they are ordinary Pyomo.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any, Protocol

import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.core.base.block import BlockData, IndexedBlock
from pyomo.core.base.expression import ExpressionData, NamedExpressionData
from pyomo.core.expr.numvalue import NumericValue

from manyflow.deadline import check_deadline

Partial = Callable[["DeferredSum"], NumericValue]
_partial: ContextVar[Partial | None] = ContextVar("partial", default=None)
_watcher: ContextVar[Callable[[BlockData], None] | None] = ContextVar("watcher", default=None)


@contextmanager
def watching_builds(watcher: Callable[[BlockData], None]) -> Iterator[None]:
    """Within this, `watcher` sees each block as soon as it is built."""
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)


@contextmanager
def only_built(partial: Partial) -> Iterator[None]:
    """Within this, nothing is built: a listing shows the blocks that exist, and a deferred sum
    shows what `partial` makes of it."""
    token = _partial.set(partial)
    try:
        yield
    finally:
        _partial.reset(token)


def unlisted() -> AbstractContextManager[None]:
    """Within this, a listing shows only the blocks that exist, and a sum is an unknown number."""
    unknown = pyo.Var(name="unknown")
    unknown.construct()
    return only_built(lambda _: unknown)


class BlockBuilder(Protocol):
    def build(self, block: BlockData, index: int) -> None: ...

    def check_size(self) -> None:
        """It may refuse to have all blocks built."""

    def whole_sum(self, key: int) -> NumericValue: ...


class DeferredBlock(IndexedBlock):
    def __init__(self, index: pyo.Set, builder: BlockBuilder) -> None:
        self.unbuilt: set[Any] = set()
        self.builder = builder
        super().__init__(index)

    def construct(self, data: object = None) -> None:
        self._constructed, self.unbuilt = True, set(self.index_set())

    def build(self) -> None:
        if self.unbuilt:
            self.builder.check_size()
        with PauseGC():  # None of the many new objects is garbage.
            for index in sorted(self.unbuilt):
                check_deadline("building the model")
                self[index]

    def keys(self, *arguments: object, **options: object) -> Iterator[int]:
        if _partial.get() is not None:
            return iter(sorted(self._data))
        self.build()
        return super().keys(*arguments, **options)

    def _getitem_when_not_present(self, index: int) -> BlockData:
        if index not in self.unbuilt:
            return super()._getitem_when_not_present(index)
        try:
            self.unbuilt.remove(index)
            self.builder.build(self._setitem_when_not_present(index), index)
        except BaseException:  # Ctrl-C must not leave half a block behind.
            self._data.pop(index, None)
            self.unbuilt.add(index)
            raise
        if (watcher := _watcher.get()) is not None:
            watcher(self._data[index])
        return self._data[index]

    # The sums keep a block's variables when it is replaced or deleted, so it is built first.

    def __setitem__(self, index: int, block: BlockData) -> None:
        self[index]
        super().__setitem__(index, block)

    def __delitem__(self, index: int) -> None:
        self[index]
        super().__delitem__(index)

    def clear(self) -> None:
        self.build()
        super().clear()

    def __len__(self) -> int:
        return len(self._data) + len(self.unbuilt)

    def __contains__(self, index: object) -> bool:
        return index in self._data or index in self.unbuilt


class DeferredSum(NamedExpressionData):
    """To Pyomo it is a named expression, which belongs to no block."""

    __slots__ = ("builder", "key", "name", "_sum")  # noqa: RUF023

    def __init__(self, builder: BlockBuilder, key: int, name: str) -> None:
        self.builder, self.key, self.name, self._sum = builder, key, name, None

    @property
    def args(self) -> tuple[NumericValue]:
        if (partial := _partial.get()) is not None:
            return (partial(self),)
        if self._sum is None:
            self._sum = self.builder.whole_sum(self.key)
        return (self._sum,)

    # Pyomo reads the body under one of these names, by its version.
    _args_ = args
    _arg = property(lambda self: self.args[0])

    # Those of a named expression would look inside.
    __iadd__, __imul__ = NumericValue.__add__, NumericValue.__mul__
    __itruediv__, __ipow__ = NumericValue.__truediv__, NumericValue.__pow__

    def getname(self, *arguments: object, **options: object) -> str:
        return self.name

    def __str__(self) -> str:
        return self.name

    def create_node_with_local_data(
        self, values: tuple, classtype: object = None
    ) -> ExpressionData:
        return ExpressionData(*values)
