"""A file's content, with what the caller asked of it."""

import gzip
import io
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from circopula.reading import limits
from circopula.reading.errors import ReadError
from circopula.reading.tables.decoding import decode, peek

_GZIP_SIGNATURE = b"\x1f\x8b"


@dataclass(eq=False)
class File:
    """What a format's `read` is given.

    Attributes:
        data: The bytes, unpacked if the file was gzipped.
        wanted: The columns that the caller will look up. A format may leave out others.
        where: Only rows with these values are wanted. A format may leave out others.
        notes: What was inferred so far; they become the table's `assumptions`.
        doubt: Why `text` cannot be trusted beyond ASCII, if it cannot.
    """

    name: str
    data: bytes
    wanted: Sequence[str] = ()
    where: Mapping[str, str] = field(default_factory=dict)
    sheet: str | int | None = None
    encoding: str | None = None
    notes: list[str] = field(default_factory=list)
    doubt: str = ""

    @cached_property
    def head(self) -> str:
        """The first lines, enough to know a text format by. This never raises, even if binary."""
        return peek(self.data)

    @cached_property
    def text(self) -> str:
        text, self.doubt = decode(self.data, self.encoding, self.wanted, self.notes)
        return text


def read_bytes(path: Path) -> bytes:
    """Return a file's bytes, unpacked if it is gzipped, within the limit on size."""
    try:
        limits.check_file_size(path.stat().st_size)
        with path.open("rb") as file:  # a pipe has no size, so the read is bounded too
            data = file.read(limits.MAX_FILE_BYTES + 1)
        if data.startswith(_GZIP_SIGNATURE):
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(limits.MAX_FILE_BYTES + 1)
    except (gzip.BadGzipFile, EOFError, zlib.error):
        raise ReadError(f"{str(path)!r} is a damaged gzip file. Download it again.") from None
    except IsADirectoryError:
        raise ReadError(
            f"Cannot open {str(path)!r}: it is a folder. Give one file, or load a partitioned "
            "data set with pandas or xarray and pass that."
        ) from None
    except OSError as error:
        raise ReadError(f"Cannot open {str(path)!r}: {error.strerror}. Check the path.") from None
    limits.check_file_size(len(data))
    return data
