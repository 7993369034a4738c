"""Refuse JSON that is over a limit before parsing it takes the memory.

The counts come from its brackets, commas and quotation marks alone, and err on the low side.
"""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from circopula.reading import limits
from circopula.reading.errors import ReadError

# Chosen, not measured: far deeper than any table, and well within Python's limit on recursion.
_MAX_DEPTH = 64
_CHUNK_BYTES = 1 << 18  # scanned at once; this only bounds the scratch memory
_MAX_BYTES_PER_CHARACTER = 12  # an escaped surrogate pair, as in \ud83c\udf2c
_MAX_CONTAINERS_PER_ROW = 5  # a GeoJSON feature has four

# The change of depth at each byte. Among the punctuation, a step of 0 is a comma.
_OPEN, _COMMA, _CLOSE = 1, 0, -1
_DEPTH_STEPS = np.zeros(256, np.int8)
_DEPTH_STEPS[list(b"[{")] = _OPEN
_DEPTH_STEPS[list(b"]}")] = _CLOSE


def check_size(data: bytes) -> None:
    depth = 0
    n_values = 0
    n_containers = 0
    n_members: Counter[int] = Counter()  # of the container that is open at each depth
    for steps in _punctuation(data):
        depths = depth + np.cumsum(steps)
        if depths.max() > _MAX_DEPTH:
            raise ReadError(f"The JSON is nested over {_MAX_DEPTH} deep. Save its table alone.")
        # Only the containers down to this depth stay open through the whole chunk.
        shallowest = min(depth, int(depths.min()))
        depth = int(depths[-1])
        n_members = Counter({level: n for level, n in n_members.items() if level <= shallowest})
        # The values at the top, as in JSON Lines, have no commas between them.
        member_end = _CLOSE if shallowest == 0 else _COMMA
        n_members[shallowest] += int(((depths == shallowest) & (steps == member_end)).sum())
        n_values += int((steps == _COMMA).sum())
        n_containers += int((steps == _OPEN).sum())
        n_rows = max(n_members[shallowest], n_containers // _MAX_CONTAINERS_PER_ROW)
        limits.check_shape(n_rows, n_values)


def _punctuation(data: bytes) -> Iterator[np.ndarray]:
    """Yield the depth steps of the brackets and commas outside strings, a chunk at a time.

    Chunks without any are passed over, and a value that is too long is refused on the way.
    """
    if b"\\" in data:  # after this, each quotation mark begins or ends a string
        data = data.replace(b"\\\\", b"_").replace(b'\\"', b"_")
    n_quotes = 0
    value_start = 0
    for start in range(0, len(data), _CHUNK_BYTES):
        chunk = np.frombuffer(data[start : start + _CHUNK_BYTES], np.uint8)
        steps = _DEPTH_STEPS[chunk]
        marks = np.flatnonzero((chunk == ord('"')) | (chunk == ord(",")) | (steps != 0))
        is_quote = chunk[marks] == ord('"')
        is_in_string = (n_quotes + np.cumsum(is_quote)) % 2 == 1
        is_punctuation = ~is_in_string & ~is_quote
        n_quotes += int(is_quote.sum())

        boundaries = marks[is_punctuation | is_quote]
        if boundaries.size:
            value_start = start + int(boundaries[-1])
        value_bytes = start + len(chunk) - value_start
        limits.check_cell_length(value_bytes // _MAX_BYTES_PER_CHARACTER, "A value")
        if is_punctuation.any():
            yield steps[marks[is_punctuation]]
