import hashlib
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest

import manyflow as mf
from manyflow.instances import finding
from tests.helpers import public
from tests.samples import write_tntp


@pytest.fixture
def server(tmp_path, monkeypatch):
    """A loopback host with one network, and a catalogue that lists it."""
    (served := tmp_path / "host" / "commit").mkdir(parents=True)
    write_tntp(served)
    lines = [
        f"Small-Town/{file.name} {hashlib.sha256(file.read_bytes()).hexdigest()} commit/{file.name}"
        for file in served.iterdir()
    ]
    (tmp_path / "list").write_text("\n".join(lines))
    handler = partial(SimpleHTTPRequestHandler, directory=served.parent)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as host:
        threading.Thread(target=host.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setattr(finding, "_LIST", tmp_path / "list")
        monkeypatch.setenv("MANYFLOW_MIRROR", f"http://127.0.0.1:{host.server_port}")
        monkeypatch.setenv("MANYFLOW_CACHE", str(tmp_path / "cache"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield served
        host.shutdown()


def test_first_use_downloads_and_shows_the_terms_and_later_ones_use_the_cache(server, caplog):
    assert mf.read("tntp:SmallTown").demand.total == 37
    assert "academic research only" in caplog.text
    for file in server.iterdir():
        file.unlink()
    caplog.clear()
    assert mf.read("TNTP:small-town").demand.total == 37
    assert "Downloading" not in caplog.text


def test_a_wrong_checksum_leaves_nothing_in_the_cache(server, tmp_path):
    for file in server.iterdir():
        file.write_text("changed")
    with pytest.raises(mf.InputError, match="checksum is wrong"):
        mf.read("tntp:SmallTown")
    assert not [path for path in (tmp_path / "cache").rglob("*") if path.is_file()]


def test_without_the_files_the_message_says_where_to_put_them(server, tmp_path, run):
    for file in server.iterdir():
        file.unlink()
    code, _, error = run("info", "tntp:SmallTown")
    folder = tmp_path / "cache" / "tntp" / "Small-Town"
    assert code == 2
    assert f"put these files in {folder}" in error
    write_tntp(folder)
    assert run("info", "tntp:SmallTown")[0] == 0
    assert "choose from tntp:Small-Town" in run("info", "tntp:Atlantis")[2]


def test_the_checksums_are_those_of_the_public_files():
    listed = [line.split() for line in finding._LIST.read_text().splitlines()[1:]]
    for name, checksum, _ in listed:
        assert hashlib.sha256(public(f"tntp/{name}").read_bytes()).hexdigest() == checksum
    assert {name.split("/")[0] for name, *_ in listed} == {f.name for f in public("tntp").iterdir()}
