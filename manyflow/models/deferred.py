"""Indexed Pyomo components whose members are built when they are first touched.

Indexing builds one member. Anything that lists the members, as Pyomo's writers and printers do,
builds all of them. From then on they are ordinary Pyomo.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from pyomo.core.base.block import IndexedBlock
from pyomo.core.base.constraint import IndexedConstraint

_only_built: ContextVar[bool] = ContextVar("only_built", default=False)


@contextmanager
def only_built() -> Iterator[None]:
    """Within this, listing a deferred component shows the members that exist and builds none."""
    token = _only_built.set(True)
    try:
        yield
    finally:
        _only_built.reset(token)


class _Deferred:
    _data: dict[int, Any]
    unbuilt: set[int]

    def __init__(self, index: Any, rule: Callable, check: Callable[[Any], None]) -> None:
        """`check(model)` may refuse to have all members built."""
        self.unbuilt, self._member_rule, self._check = set(), rule, check
        super().__init__(index)  # type: ignore[call-arg]

    def construct(self: Any, data: Any = None) -> None:
        if not self._constructed:
            self._constructed, self.unbuilt = True, set(self.index_set())

    def build(self: Any) -> None:
        if self.unbuilt:
            self._check(self.parent_block())
        for index in sorted(self.unbuilt):
            self[index]

    def keys(self: Any, *arguments: Any, **options: Any) -> Iterator[int]:
        if _only_built.get():
            return iter(sorted(self._data))
        self.build()
        return super().keys(*arguments, **options)  # type: ignore[misc]

    def _getitem_when_not_present(self: Any, index: int) -> Any:
        if index not in self.unbuilt:
            return super()._getitem_when_not_present(index)  # type: ignore[misc]
        try:
            self._make(index)
        except BaseException:  # Ctrl-C must not leave half a member behind.
            self._data.pop(index, None)
            self.unbuilt.add(index)
            raise
        return self._data[index]

    def _setitem_when_not_present(self, index: int, *value: Any) -> Any:
        self.unbuilt.discard(index)
        return super()._setitem_when_not_present(index, *value)  # type: ignore[misc]

    def __delitem__(self: Any, index: Any) -> None:
        self[index]
        super().__delitem__(index)  # type: ignore[misc]

    def __len__(self) -> int:
        return len(self._data) + len(self.unbuilt)

    def __contains__(self, index: Any) -> bool:
        return index in self._data or index in self.unbuilt


class DeferredBlock(_Deferred, IndexedBlock):
    def _make(self, index: int) -> None:
        self._member_rule(self._setitem_when_not_present(index), index)


class DeferredConstraint(_Deferred, IndexedConstraint):
    def _make(self, index: int) -> None:
        self._setitem_when_not_present(index, self._member_rule(self.parent_block(), index))
