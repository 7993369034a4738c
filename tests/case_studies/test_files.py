"""Finding and downloading the paper's files, against a server on the loopback interface."""

import functools
import hashlib
import http.server
import socket
import threading

import pytest

from circopula.case_studies import files

CONTENT = b"a simulated file\n" * 2000


@pytest.fixture
def server(tmp_path, monkeypatch):
    (served := tmp_path / "served").mkdir()
    (served / "sample.bin").write_bytes(CONTENT)
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=served)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as running:
        threading.Thread(target=running.serve_forever, args=[0.01], daemon=True).start()
        monkeypatch.setenv("CIRCOPULA_URL", f"http://127.0.0.1:{running.server_port}")
        monkeypatch.setenv("CIRCOPULA_CACHE", str(tmp_path / "cache"))
        monkeypatch.setenv("CIRCOPULA_DATA", str(tmp_path))
        monkeypatch.setitem(files.CHECKSUMS, "sample.bin", hashlib.sha256(CONTENT).hexdigest())
        yield served / "sample.bin"
        running.shutdown()


def test_the_folder_comes_first_then_the_cache_then_the_download(server, tmp_path):
    assert files.locate("sample.bin").read_bytes() == CONTENT
    server.unlink()
    assert files.locate("sample.bin") == tmp_path / "cache" / "sample.bin"
    (own := tmp_path / "paper" / "sample.bin").parent.mkdir()
    own.write_bytes(b"damaged")
    assert files.locate("sample.bin") != own
    own.write_bytes(CONTENT)
    assert files.locate("sample.bin") == own


def test_a_wrong_download_is_refused_and_not_kept(server, tmp_path):
    server.write_bytes(b"something else")
    with pytest.raises(files.DataUnavailableError, match=r"wrong checksum.*CIRCOPULA_DATA"):
        files.locate("sample.bin")
    assert not list((tmp_path / "cache").iterdir())


def test_a_silent_server_is_given_up_on(server, monkeypatch):
    monkeypatch.setattr(files, "PATIENCE", 0.2)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        monkeypatch.setenv("CIRCOPULA_URL", f"http://127.0.0.1:{silent.getsockname()[1]}")
        with pytest.raises(files.DataUnavailableError, match="the download failed"):
            files.locate("sample.bin")
