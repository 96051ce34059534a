import re
from pathlib import Path

import pytest

import manyflow as mf

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = {
    page.name: re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.S) for page in PAGES
}


@pytest.mark.parametrize("page", [name for name, blocks in EXAMPLES.items() if blocks])
def test_examples_run_and_succeed(page, capsys):
    exec("\n".join(EXAMPLES[page]), {})
    printed = capsys.readouterr().out
    assert printed
    assert "failed" not in printed
    assert "stalled" not in printed


def test_every_public_name_exists_and_is_documented():
    text = "".join(page.read_text("utf-8") for page in PAGES)
    for name in mf.__all__:
        assert getattr(mf, name).__name__ == name
        assert f"mf.{name}" in text
