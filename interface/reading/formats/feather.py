"""Feather 2, which is Arrow's own file format."""

import re

import pyarrow as pa

from circopula.reading import limits
from circopula.reading.errors import ReadError, quote
from circopula.reading.tables import arrow
from circopula.reading.tables.files import File
from circopula.reading.tables.table import Table

_SIGNATURE = b"ARROW1\0\0"
# The three high bytes of a buffer's size, which are zero, and then LZ4's or Zstandard's signature.
_COMPRESSED_BUFFER = re.compile(rb"\0\0\0(\x04\x22\x4d\x18|\x28\xb5\x2f\xfd)")


def read(file: File) -> Table | None:
    if not file.data.startswith(_SIGNATURE):
        return None
    limits.check_unpacked_size(_unpacked_size(file.data))
    try:
        return _load(file.data)
    except ReadError:
        raise
    except Exception as error:  # the codecs and Arrow each have errors of their own
        raise ReadError(
            f"{quote(file.name)} is a damaged or incomplete Arrow file. Download or save it again."
        ) from error


def _unpacked_size(data: bytes) -> int:
    """Return the bytes that the compressed buffers would unpack to, without unpacking them.

    The footer has no sizes, but each compressed buffer follows eight bytes that give its own.
    """
    total = 0
    for match in _COMPRESSED_BUFFER.finditer(data, len(_SIGNATURE)):
        start = match.start(1)
        total += int.from_bytes(data[start - 8 : start], "little")
    return total


def _load(data: bytes) -> Table:
    arrow.register_pandas_types()
    options = pa.ipc.IpcReadOptions(use_threads=False)
    content = pa.ipc.open_file(pa.BufferReader(data), options=options).read_all()
    n_rows = len(content)
    limits.check_shape(n_rows, n_rows * content.num_columns)
    content.validate(full=True)
    columns = list(arrow.flattened(content))
    limits.check_shape(n_rows, n_rows * len(columns))
    chunks = (chunk for _, array in columns for chunk in array.chunks)
    limits.check_unpacked_size(sum(map(arrow.expanded_size, chunks)))
    return arrow.from_arrow(columns, content.schema)
