"""The paper's data files, which belong to its authors: found, cached or downloaded."""

import logging
import os
import threading
from pathlib import Path

import pooch

COMMIT = "c17baff314bbd8f4609300ddd3fc36296d8c7cfb"
URL = f"https://raw.githubusercontent.com/minmar94/CopulaCircular/{COMMIT}/data/"
CHECKSUMS = {
    "sandhoppers.RData": "4740aae0da2ea5a0a0817b8d0021d251e3a0b0faf44366fbca42dae0e0dbc8a4",
    "seacurrent.RData": "0a75b009670c86e33706994a25f1fd7b3a276725e287347e21e20840d8951c85",
    "iho.shp": "63021c5f6a8050169dbaaa36b70e4c6540570dc5d29e1895fdc647bca5e506e0",
}
# A download is given up after so many seconds without data. Chosen, not measured: a slow server
# gets its chance, and a user who is offline does not wait long.
PATIENCE = 5.0


class DataUnavailableError(OSError):
    """A file is neither here nor to be had."""


class _Pulse:
    """Stands in for pooch's progress bar, and records that data arrived."""

    total = 0

    def __init__(self) -> None:
        self.beat = threading.Event()

    def update(self, _: int) -> None:
        self.beat.set()

    def reset(self) -> None:
        pass

    close = reset


def _download(name: str, cache: Path) -> Path:
    """Fetch a file unless it is cached. A thread does it, as no timeout covers a name lookup."""
    url = os.environ.get("CIRCOPULA_URL", URL).rstrip("/") + "/" + name
    pulse = _Pulse()
    outcome: list[str | Exception] = []

    def retrieve() -> None:
        downloader = pooch.HTTPDownloader(timeout=PATIENCE, progressbar=pulse, chunk_size=8192)
        try:
            outcome.append(pooch.retrieve(url, CHECKSUMS[name], name, cache, downloader=downloader))
        except (OSError, ValueError) as error:
            outcome.append(error)
        pulse.beat.set()

    pooch.get_logger().setLevel(logging.WARNING)
    threading.Thread(target=retrieve, daemon=True).start()
    while not outcome and pulse.beat.wait(PATIENCE):
        pulse.beat.clear()
    match outcome:
        case [str(path)]:
            return Path(path)
        case [ValueError()]:
            raise DataUnavailableError("the download has the wrong checksum")
    raise DataUnavailableError("the download failed")


def field_file(name: str) -> Path | None:
    """The file of this name in $CIRCOPULA_DATA/field, if it is there. These are not downloaded."""
    folder = os.environ.get("CIRCOPULA_DATA")
    if not folder:
        return None
    path = Path(folder, "field", name).expanduser()
    return path if path.is_file() else None


def locate(name: str) -> Path:
    """Look in $CIRCOPULA_DATA/paper, then in the cache, then download. Checksums must match."""
    folder = os.environ.get("CIRCOPULA_DATA")
    problem = "CIRCOPULA_DATA is not set"
    if folder:
        path = Path(folder, "paper", name).expanduser()
        if path.is_file() and pooch.file_hash(str(path)) == CHECKSUMS[name]:
            return path
        problem = f"{path} " + ("has the wrong checksum" if path.is_file() else "does not exist")
    cache = Path(os.environ.get("CIRCOPULA_CACHE") or pooch.os_cache("circopula"))
    try:
        return _download(name, cache)
    except DataUnavailableError as error:
        raise DataUnavailableError(
            f"{name} is not available: {problem}, it is not cached, and {error}. "
            f"To supply it, save {URL}{name} in a folder named paper, "
            "and set CIRCOPULA_DATA to that folder's parent."
        ) from None
