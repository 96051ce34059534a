"""The flows of a design in each of its scenarios and failures."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from manyflow.arrays import Floats, Ints, offsets, selection_matrix

INTACT = -1
"""In place of the link that has failed."""
FIGURES = ("probability", "cost", "unserved", "utilisation")


@dataclass(frozen=True, eq=False)
class StateFlows:
    """How a design is operated in each state: a scenario, intact or with a link that has failed."""

    names: Sequence[Hashable]
    figures: Floats
    """Scenarios by `FIGURES`."""
    states: Ints
    """The scenario and the failed link of each. The intact ones come first."""
    first_row: Ints
    flows: sparse.csr_array
    """A row for each commodity of each state, by links."""

    @classmethod
    def of(
        cls,
        names: Sequence[Hashable],
        figures: Floats,
        states: Sequence[tuple[int, int]],
        flows: Sequence[Floats],
    ) -> StateFlows:
        first_row, rows = offsets([len(own) for own in flows]), sparse.csr_array(np.vstack(flows))
        return cls(names, figures, np.array(states), first_row, rows)

    @cached_property
    def _place(self) -> dict[tuple[int, ...], int]:
        return {tuple(state): place for place, state in enumerate(self.states.tolist())}

    def in_state(self, scenario: int, failed: int) -> Floats | None:
        """Commodities by links, if there is such a state."""
        if (place := self._place.get((scenario, failed))) is None:
            return None
        return self.flows[slice(*self.first_row[place : place + 2])].toarray()

    def loads(self) -> Floats:
        """Scenarios by links."""
        count, rows = len(self.names), self.first_row[len(self.names)]
        owner = np.repeat(np.arange(count), np.diff(self.first_row[: count + 1]))
        return (selection_matrix(owner, count).T @ self.flows[:rows]).toarray()
