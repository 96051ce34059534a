import re
import shutil

from benchmarks import common, pages
from benchmarks.__main__ import main


def test_the_command_rewrites_its_table_and_nothing_else(tmp_path, monkeypatch):
    shutil.copytree(pages.ROOT / "docs", tmp_path / "docs")
    (tmp_path / "README.md").write_text(
        "before\n<!-- readme -->\n<!-- end -->\nkept\n<!-- end -->\nafter\n"
    )
    monkeypatch.setattr(common, "DATA", tmp_path / "no data")
    monkeypatch.setattr(common, "warm_up", lambda: None)
    assert main(["readme", "kiwiel", "--docs", str(tmp_path)]) == 0
    text = (tmp_path / "README.md").read_text()
    assert re.fullmatch(
        r"before\n.*\| path-newton \| optimal .*cores of .*numba .*after\n", text, re.S
    )
    assert text.count("| monolith |") == text.count("kept") == 1
    for page in pages.pages(tmp_path)[1:]:  # Without its data, a table stays as it was.
        assert page.read_bytes() == (pages.ROOT / "docs" / page.name).read_bytes()

    written = "".join(page.read_text("utf-8") for page in pages.pages(pages.ROOT))
    assert sorted(re.findall(r"<!-- (?!end)(\w+) -->", written)) == sorted(common.TABLES)
