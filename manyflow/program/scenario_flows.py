"""The flows of a design in each of its scenarios and failures."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from manyflow.arrays import Floats, Ints, offsets, selection_matrix

INTACT = -1
"""In place of the link that has failed."""
FIGURES = ("probability", "cost", "unserved", "utilisation")
RECORDS = ("scenario", "failed", "commodity", "link", "flow")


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

    def is_sound(self, links: int) -> bool:
        """Whether its arrays fit together, as those from a file might not."""
        first, count = self.first_row, len(self.states)
        has_rows = first.shape == (count + 1,) and first[0] == 0 and (np.diff(first) >= 0).all()
        has_states = self.states.shape == (count, 2) and count >= len(self.names)
        has_figures = self.figures.shape == (len(self.names), len(FIGURES))
        return bool(
            has_rows and has_states and has_figures and self.flows.shape == (first[-1], links)
        )

    def records(self) -> dict[str, np.ndarray]:
        """The `RECORDS` of the flows. Each state's last commodity has one, even if it is zero."""
        entries, last = self.flows.tocoo(), self.first_row[1:][np.diff(self.first_row) > 0] - 1
        empty = last[np.diff(self.flows.indptr)[last] == 0]
        row, link = np.r_[entries.row, empty], np.r_[entries.col, 0 * empty]
        state = np.searchsorted(self.first_row, row, "right") - 1
        columns = (
            *self.states[state].T,
            row - self.first_row[state],
            link,
            np.r_[entries.data, 0.0 * empty],
        )
        return dict(zip(RECORDS, columns, strict=True))

    @classmethod
    def of_records(
        cls, names: Sequence[Hashable], figures: Floats, records: Mapping[str, Floats], links: int
    ) -> StateFlows:
        scenario, failed, commodity, link = (records[name].astype(int) for name in RECORDS[:-1])
        intact = np.c_[np.full(len(names), INTACT), np.arange(len(names))]
        states, state = np.unique(
            np.r_[intact, np.c_[failed, scenario]], axis=0, return_inverse=True
        )
        state, counts = state.ravel()[len(names) :], np.zeros(len(states), int)
        np.maximum.at(counts, state, commodity + 1)
        first_row = offsets(counts)
        entries = records["flow"], (first_row[state] + commodity, link)
        flows = sparse.csr_array(entries, (first_row[-1], links))
        return cls(names, figures, states[:, ::-1], first_row, flows)
