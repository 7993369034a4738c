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
    served = tmp_path / "served"
    served.mkdir()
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


@pytest.fixture
def in_folder(tmp_path):
    """Where the file would lie under $CIRCOPULA_DATA."""
    (tmp_path / "paper").mkdir()
    return tmp_path / "paper" / "sample.bin"


def test_a_file_is_downloaded_once_and_then_cached(server, tmp_path):
    assert files.locate("sample.bin").read_bytes() == CONTENT
    server.unlink()
    assert files.locate("sample.bin") == tmp_path / "cache" / "sample.bin"


def test_the_folder_comes_before_the_cache(server, in_folder):
    files.locate("sample.bin")
    in_folder.write_bytes(CONTENT)
    assert files.locate("sample.bin") == in_folder


def test_a_damaged_file_in_the_folder_is_passed_over(server, in_folder):
    in_folder.write_bytes(b"damaged")
    assert files.locate("sample.bin") != in_folder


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
