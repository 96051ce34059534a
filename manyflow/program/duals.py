"""Duals by constraint, for a problem that was solved without building its model."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pyomo.environ as pyo
    from pyomo.core.base.constraint import ConstraintData


class DeferredDuals(Mapping["ConstraintData | str", float]):
    """The model is built only when someone lists the keys, which are its constraints."""

    def __init__(
        self, named: Callable[[], dict[str, float]], model: Callable[[], pyo.ConcreteModel]
    ) -> None:
        self._named, self._make_model = named, model

    @cached_property
    def by_name(self) -> dict[str, float]:
        return self._named()

    @cached_property
    def _model(self) -> pyo.ConcreteModel:
        return self._make_model()

    def __getitem__(self, row: ConstraintData | str) -> float:
        return self.by_name[str(row)]

    def __iter__(self) -> Iterator[ConstraintData]:
        return map(self._model.find_component, self.by_name)

    def __len__(self) -> int:
        return len(self.by_name)


def by_name(duals: Mapping[ConstraintData | str, float]) -> dict[str, float]:
    """With no ties to a model."""
    if isinstance(duals, DeferredDuals):
        return duals.by_name
    return {str(row): dual for row, dual in duals.items()}
