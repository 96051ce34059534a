"""The problem of an MPS or LP file, whose commodities are found in its matrix."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base import VarData
from pyomo.core.base.component import ComponentData

from manyflow.errors import InputError
from manyflow.instances.network import Network, Source
from manyflow.models.base import BaseProblem
from manyflow.models.change import Change
from manyflow.models.forms import Form
from manyflow.program.finding.blocks import with_found_blocks
from manyflow.program.loading import ModelAsMatrices
from manyflow.program.program import FlowProgram
from manyflow.program.recognition import recognise
from manyflow.solvers.compile import Compiled, ExpressionRow
from manyflow.solvers.model_files import ModelFile, read_model_file
from manyflow.solvers.stating import state_objective, state_rows, variables_for


@dataclass(frozen=True, eq=False, repr=False)
class MatrixProblem(BaseProblem):
    """Made by `manyflow.read`. Its `network` is empty, since the file names no links."""

    file: ModelFile

    noun = "an MPS or LP file"

    @classmethod
    def read(cls, path: Path, kind: str) -> MatrixProblem:
        none = np.zeros(0, np.int32)
        network = Network(none, none, none, {}, np.zeros(0, bool), Source(path.name), files=[path])
        return cls(network, read_model_file(path, kind))

    def model(self, form: Form) -> pyo.ConcreteModel:
        """`x`, `rows` and `cost`, where the first two are indexed by the file's names."""
        form.among("arc")
        model, x = self._without_rows()
        state_rows(self.file.program, model, x, self.file.rows)
        return model

    def _without_rows(self) -> tuple[pyo.ConcreteModel, list[VarData]]:
        model, (program, sign, columns, _) = pyo.ConcreteModel(self.network.source.name), self.file
        x = variables_for(program, model, columns)
        state_objective(program, model, x, sign)
        return model, x

    def flow_program(self) -> FlowProgram:
        """From the file's matrix. The model gets its rows only if it is to be read again."""
        (model, x), (program, sign, _, names) = self._without_rows(), self.file
        add_rows = cache(lambda: state_rows(program, model, x, names))

        def declare(shortcuts: bool, **form: str | None) -> FlowProgram:
            add_rows()
            return recognise(model, shortcuts, finds=True)

        rows = [ExpressionRow(name, None) for name in names]
        compiled = Compiled(model, program, x, rows, model.cost, sign, FileNames())
        source = FlowProgram(
            None, [], (ModelAsMatrices(compiled, [], []),), declare, None, compiled
        )
        return with_found_blocks(source)

    def varied(self, change: Change) -> MatrixProblem:
        raise InputError(f"cannot vary {self!r}; edit the model that formulate gives")

    def summary(self) -> dict[str, str | int | float]:
        program, found = self.file.program, self.flow_program()
        commodities = found.commodities
        sizes = {
            "rows": program.row_count,
            "columns": len(program.cost),
            "integers": int(program.integer.sum()),
            "entries": program.matrix.nnz,
            "commodities": 0 if commodities is None else len(commodities),
        }
        if commodities is not None:
            sizes["commodities_with_own_rows"] = len(commodities.refused)
            sizes |= {
                "nodes": commodities.network.node_count,
                "links": commodities.network.link_count,
            }
            sizes["outer_rows"] = found.outer.program.row_count - commodities.network.link_count
        return {"name": self.network.source.name, **sizes}

    def __repr__(self) -> str:
        rows, columns = self.file.program.matrix.shape
        return f"<MatrixProblem {self.network.source.name}: {rows:,} rows, {columns:,} columns>"


class FileNames:
    """Rows and columns go by their names in the file."""

    def name(self, part: ComponentData) -> str:
        return str(part.index()) if isinstance(part, VarData) else part.name

    def origin(self, row: ExpressionRow) -> str:
        return row.name

    def load_booleans(self) -> None:
        """A file has none."""
