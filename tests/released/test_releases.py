"""The examples, results and sweeps of each release keep working. Never record them again.

`examples-COMMIT` has the Python blocks of each page. `results-COMMIT` has what `mf.save` and
`--out` wrote, each beside a JSON file of what `seen` gave once it was loaded, to 12 digits.
`sweeps-COMMIT` has the folders that `mf.sweep` wrote.
"""

import json
import shutil

import pandas as pd
import pytest

import manyflow as mf
from tests.pages import EXAMPLES
from tests.released.subjects import HERE, SAVED, SAVED_515F794, SWEPT, SWEPT_515F794, roads, seen

RESULTS = HERE / "results-e3ff80e"
STORED = [*(f"{name}.npz" for name in SAVED), "design-out", "multiflow-out"]
LATER = HERE / "results-515f794"
SWEEPS = {"e3ff80e": SWEPT, "515f794": SWEPT_515F794}

# The evidence on which `mf.check` passed each result. It passed no others.
CHECKED = {
    "bpr.npz": "paths",
    "bpr-benders.npz": "paths",
    "kleinrock.npz": "paths",
    "kleinrock-al-bundle.npz": "paths",
    "linear.npz": "paths",
    "linear-column-generation.npz": "paths",
    "customers.npz": "paths",
    "multiflow.npz": "commodities",
    "multiflow-bundle.npz": "commodities",
    "design.npz": "commodities",
    "congested-design.npz": "commodities",
    "design-out": "link totals",
}

# As stored starts, these were refused, were ignored with a notice, or saved most iterations.
REFUSED = {"classes", "elastic"}
IGNORED = {"multiflow", "capacity-bilevel", "stochastic", "intermediary", "plain-model"}
SHORTENED = {"bpr-benders", "kleinrock-al-bundle", "linear-column-generation", "edited-model"}


def near(value, rel=1e-9):
    if isinstance(value, list):
        return [near(item, rel) for item in value]
    return pytest.approx(value, rel=rel, nan_ok=True) if isinstance(value, float) else value


def kind_of(stored):
    return stored.removesuffix(".npz").removesuffix("-out")


def short_name(path):
    return f"{path.parent.name}/{path.name}"


def changed_examples():
    """`test_docs` runs those that a page still has, by the same checks."""
    present = {"\n".join(blocks).strip() for blocks in EXAMPLES.values()}
    pages = {page.read_text("utf-8").strip(): page for page in sorted(HERE.glob("examples-*/*"))}
    return [page for text, page in pages.items() if text not in present]


@pytest.mark.parametrize("page", changed_examples(), ids=short_name)
def test_examples_run_and_succeed(page, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile(page.read_text("utf-8"), page, "exec"), {"__name__": "__main__"})
    printed = capsys.readouterr().out
    assert printed
    assert "failed" not in printed
    assert "stalled" not in printed


@pytest.mark.parametrize(
    "stored", [*(RESULTS / name for name in STORED), *sorted(LATER.glob("*.npz"))], ids=short_name
)
def test_results_open_whole(stored):
    present = seen(mf.load(stored))
    for name, values in json.loads(stored.with_suffix(".json").read_text()).items():
        assert present.get(name) == near(values), name


@pytest.mark.parametrize("name", SAVED_515F794)
def test_results_of_515f794_pass_the_check_and_serve_as_starts(name):
    subject, stored = SAVED_515F794[name][0](), LATER / f"{name}.npz"
    assert mf.check(roads() if name == "edited-model" else subject, stored).passed
    new = mf.solve(subject, start=stored)
    assert (new.status, new.objective) == ("optimal", near(mf.load(stored).objective, rel=1e-4))


@pytest.mark.parametrize(("stored", "evidence"), CHECKED.items())
def test_results_pass_the_check(stored, evidence):
    make, _ = SAVED[kind_of(stored)]
    found = mf.check(make(), RESULTS / stored)
    assert (found.passed, found.faults, found.evidence) == (True, [], evidence)


def test_an_edited_models_result_passes_the_check_of_its_problem():
    assert mf.check(roads(), RESULTS / "edited-model.npz")


def test_a_multiflows_link_totals_are_feasible():
    assert mf.check(SAVED["multiflow"][0](), RESULTS / "multiflow-out").feasible


@pytest.mark.parametrize("stored", [name for name in STORED if kind_of(name) not in REFUSED])
def test_results_serve_as_starts(stored, caplog):
    kind, old = kind_of(stored), mf.load(RESULTS / stored)
    make, method = SAVED[kind]
    new = mf.solve(make(), method, start=RESULTS / stored)
    assert new.status == old.status
    assert new.objective == near(old.objective, rel=1e-4 if "design" in kind else 2e-6)
    assert new.lower_bound == near(old.lower_bound, rel=1e-3)
    assert kind in IGNORED or "no use of a start" not in caplog.text
    assert kind not in SHORTENED or new.iterations <= old.iterations / 2


@pytest.mark.parametrize(
    ("release", "name"), [(release, name) for release, own in SWEEPS.items() for name in own]
)
def test_sweeps_resume_without_solving(release, name, tmp_path):
    folder = shutil.copytree(HERE / f"sweeps-{release}" / name, tmp_path / name)
    old = pd.read_csv(folder / "results.csv")
    files = {file: file.read_bytes() for file in folder.glob("*.npz")}
    (make, scenarios), solved = SWEEPS[release][name], []
    new = mf.sweep(make(), scenarios, out=folder, callback=solved.append)
    assert solved == []
    assert {file: file.read_bytes() for file in folder.glob("*.npz")} == files
    assert new.file.tolist() == [str(tmp_path / file) for file in old.file]
    for column in ("scenario", "status", "method", "objective", "iterations", "seconds"):
        assert new[column].tolist() == near(old[column].tolist()), column

    # The callback does hear of a scenario that is solved.
    (tmp_path / old.file[1]).unlink()
    again = mf.sweep(make(), scenarios, out=folder, callback=solved.append)
    assert [row["scenario"] for row in solved] == [old.scenario[1]]
    assert again.objective.tolist() == near(old.objective.tolist(), rel=1e-4)
