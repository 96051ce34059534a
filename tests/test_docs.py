import copy
import doctest
import inspect
import re
import shlex
from pathlib import Path

import nbformat
import numpy as np
import pytest
from nbclient import NotebookClient

import manyflow as mf
from tests.pages import EXAMPLES, PAGES, ROOT


@pytest.mark.parametrize("page", [name for name, blocks in EXAMPLES.items() if blocks])
def test_examples_run_and_succeed(page, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(EXAMPLES[page]), {})
    printed = capsys.readouterr().out
    assert printed
    assert "failed" not in printed
    assert "stalled" not in printed


COMMANDS = {
    page.name: [
        shlex.split(line, comments=True)[1:]
        for block in re.findall(r"```sh\n(.*?)```", page.read_text("utf-8"), re.S)
        for line in block.splitlines()
        if line.startswith("manyflow ") and "tntp:" not in line  # That would be a download.
    ]
    for page in PAGES
}


@pytest.mark.parametrize("page", [name for name, lines in COMMANDS.items() if lines])
def test_commands_run_and_succeed(page, run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, content in re.findall(
        r"```csv (\S+)\n(.*?)```", "".join(p.read_text("utf-8") for p in PAGES), re.S
    ):
        Path(name).write_text(content, "utf-8")
    for arguments in COMMANDS[page]:
        assert run(*arguments)[0] == 0, arguments


def test_notebooks_run_and_succeed(tmp_path, monkeypatch):
    """On one kernel, which takes seconds to start. Each begins with no names defined."""
    monkeypatch.delenv("MPLBACKEND")
    books = {path: nbformat.read(path, 4) for path in sorted((ROOT / "notebooks").glob("*.ipynb"))}
    joined = copy.copy(next(iter(books.values())))
    joined.cells = [
        cell
        for book in books.values()
        for cell in (nbformat.v4.new_code_cell("%reset -f"), *book.cells)
    ]
    NotebookClient(joined, resources={"metadata": {"path": tmp_path}}).execute()
    for path, book in books.items():
        outputs = [output for cell in book.cells for output in cell.get("outputs", ())]
        text = " ".join(output.get("text") or output.data["text/plain"] for output in outputs)
        assert text, path.name
        assert not re.search("failed|stalled|_limit|infeasible", text), path.name
        has_image = any("image/png" in output.get("data", ()) for output in outputs)
        assert ("plot_" in path.read_text()) == has_image, path.name


def test_links_between_pages_lead_somewhere():
    for page in PAGES:
        prose = re.sub(r"```.*?```|`.*?`", "", page.read_text("utf-8"), flags=re.S)
        for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose):
            target = page.parent / file if file else page
            assert target.exists(), (page.name, file)
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M) if anchor else [""]
            assert anchor in [re.sub(r"[^\w-]", "", h.lower().replace(" ", "-")) for h in headings]


def test_every_public_name_exists_and_is_documented():
    text = "".join(page.read_text("utf-8") for page in PAGES)
    for name in mf.__all__:
        assert getattr(mf, name).__name__ == name
        assert f"mf.{name}" in text


@pytest.mark.parametrize("name", mf.__all__)
def test_help_names_each_argument_and_its_example_holds(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    thing = getattr(mf, name)
    text = inspect.getdoc(thing)
    if thing not in (mf.Problem, mf.Result) and not name.endswith("Error"):
        headings = " ".join(
            line.partition(" :")[0] for line in text.splitlines() if line[:1].strip()
        )
        listed = set(re.findall(r"\w+", headings.partition("-----")[2]))
        assert set(inspect.signature(thing).parameters) <= listed
    example = doctest.DocTestParser().get_doctest(text, {"mf": mf, "np": np}, name, None, None)
    assert example.examples
    assert not doctest.DocTestRunner().run(example).failed


def test_the_architecture_names_only_files_that_exist():
    package, text = Path(mf.__file__).parent, (ROOT / "docs" / "architecture.md").read_text("utf-8")
    homes = [package, package / "decomposition", package / "instances", ROOT]
    for name in re.findall(r"`(\w+/[\w/]+\.pyi?)`", text):
        assert any((home / name).exists() for home in homes), name


def test_each_plug_in_is_shown_in_under_forty_lines():
    assert max(len(block.splitlines()) for block in EXAMPLES["plugins.md"]) < 40
