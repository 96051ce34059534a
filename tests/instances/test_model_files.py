"""MPS and LP files are read, searched for commodities, and solved."""

import csv
import gzip

import pandas as pd
import pyomo.environ as pyo
import pytest

import manyflow as mf
from tests.helpers import public
from tests.own_models import Style, own_model

BLEND = """\\ The best of two products.
Maximize
 profit: 3 tables + 2 chairs + 10
Subject To
 wood: tables + chairs <= 4.5
 hours: tables + 3 chairs >= 5
General
 tables
End
"""
SMALL = """NAME small
ROWS
 N cost
 G need
COLUMNS
    x cost 2 need 1
RHS
    rhs need 3
ENDATA
"""


def written(folder, style, name):
    model, kind = own_model(2, style, 6, 3), name.split(".")[1]
    model.write(str(plain := folder / f"plain.{kind}"), io_options={"symbolic_solver_labels": True})
    content = plain.read_bytes()
    (folder / name).write_bytes(gzip.compress(content) if name.endswith(".gz") else content)
    return model, folder / name


@pytest.mark.parametrize("name", ["model.mps", "model.lp", "model.mps.gz", "model.lp.gz"])
@pytest.mark.parametrize(("goal", "method"), [("cost", "path-newton"), ("weak", "design-search")])
def test_a_file_gives_its_models_value_by_decomposition(tmp_path, name, goal, method):
    model, path = written(tmp_path, Style(goal=goal, by="pair", scrambled=True), name)
    result = mf.solve(mf.read(path), method)
    pyo.SolverFactory("highs").solve(model, options={"mip_rel_gap": 1e-9})
    assert result.status == "optimal"
    assert result.objective == pytest.approx(pyo.value(model.goal), rel=2e-6)


def test_values_go_by_name_and_are_saved(tmp_path):
    (path := tmp_path / "blend.lp").write_text(BLEND)
    result = mf.solve(mf.read(path))
    assert result.objective == pytest.approx(23)
    assert result.values.to_dict() == pytest.approx({"tables": 4, "chairs": 0.5})
    mf.save(result, tmp_path / "saved")
    assert mf.load(tmp_path / "saved").values.to_dict() == result.values.to_dict()


def test_a_file_becomes_a_model_to_edit(tmp_path):
    (path := tmp_path / "blend.lp").write_text(BLEND)
    model = mf.formulate(mf.read(path))
    model.rows["hours"].deactivate()
    model.fewer = pyo.Constraint(expr=model.x["tables"] <= 1)
    assert mf.solve(model).objective == pytest.approx(20)


def test_a_quadratic_objective(tmp_path):
    text = "Minimize\n o: -3 x + [ 2 x^2 + 2 x * y + 2 y^2 ] / 2\nSubject To\n c: x + y >= 1\nEnd\n"
    (path := tmp_path / "square.lp").write_text(text)
    assert mf.solve(mf.read(path)).objective == pytest.approx(-2.25)


def test_the_command_shows_the_blocks_and_writes_the_values(tmp_path, run):
    model, path = written(tmp_path, Style(), "model.mps.gz")
    code, out, _ = run("info", path)
    assert code == 0 and ["commodities", "3"] in [line.split() for line in out.splitlines()]
    assert run("solve", path, "--out", tmp_path / "out", "--report", tmp_path / "r.html")[0] == 0
    values = pd.read_csv(tmp_path / "out" / "values.csv", index_col=0).iloc[:, 0]
    for (k, a), x in model.x.items():
        x.value = values[f"x({k}_{a})"]
    assert pyo.value(model.goal) == pytest.approx(mf.solve(model.clone()).objective)


def test_an_infeasible_file_names_its_rows(tmp_path):
    (path := tmp_path / "blend.lp").write_text(BLEND.replace(">= 5", ">= 50"))
    assert set(mf.solve(mf.read(path)).conflict) == {"wood", "hours"}


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.mps", "", "ENDATA"),
        ("a.mps", SMALL[:-8], "cut short"),
        ("a.mps", SMALL.replace("cost 2", "cost two"), "line 6"),
        ("a.mps", SMALL.replace("2 need", "2 nede"), "nede"),
        ("a.mps", SMALL.replace("ENDATA", "BOUNDS\n UP b x many\nENDATA"), "line 10"),
        ("a.mps.gz", gzip.compress(SMALL.encode(), mtime=0)[:-20], "ended"),
        ("a.lp", BLEND[:-4], "cut short"),
        ("a.lp", BLEND.replace("<= 4.5", "<= <="), "cannot read"),
        ("a.lp", "End\n", "no variables"),
    ],
    ids=range(9),
)
def test_a_malformed_file_is_named_with_its_fault(tmp_path, name, content, cause):
    (path := tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    with pytest.raises(mf.InputError, match=f"{name}.*{cause}"):
        mf.read(path)


@pytest.mark.parametrize("name", ["ken-07", "pds-02", "egout", "fixnet6", "qnet1", "p0201"])
def test_public_files_bracket_their_optima(name):
    with public("mps/values.csv").open() as file:
        value = next(float(r["objective"]) for r in csv.DictReader(file) if r["instance"] == name)
    result = mf.solve(mf.read(public(f"mps/{name}.mps.gz")), gap=0.01)
    assert result.status == "optimal"
    assert result.lower_bound - 1e-5 * abs(value) <= value <= result.objective + 1e-5 * abs(value)
