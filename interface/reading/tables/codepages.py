"""The code page of text that is not Unicode. A few short labels seldom tell it."""

import re
from collections.abc import Sequence
from itertools import islice

from circopula.reading.cells.text import name_key, name_keys

WESTERN = "cp1252"
COMMON = ("gb18030", "cp932", "cp949", "cp950", "cp1251", "cp1250", "cp1253", "cp1254")
# These are taken only if a wanted name appears in one.
RARER = ("euc_jp", "cp1255", "cp1256", "cp1257", "cp874", "cp850", "cp866", "koi8_r", "mac_roman")

_WORD = re.compile(rb"[^\x00-\x3f|]+")
_LOWER = "a-zàáâãäåæçèéêëíîïñóôõöøùúûüß"
_UPPER = "A-ZÀÁÂÄÅÆÇÈÉÍÑÓÖØÚÜ"
# Mostly plain letters, with a capital at most in front or throughout; or a unit's sign.
_WESTERN_WORD = re.compile(
    rf"(?!.*[^\x00-\x7f]{{3}})(?=.*[a-zA-Z]{{2}}|[àÀ]$|.*[a-zA-Z].*[a-zA-Z])"
    rf"(?:[{_UPPER}]?[{_LOWER}’]+|[{_UPPER}]+)|[a-zA-Z]*[°ºµ²³][a-zA-Z]?|[±×·–—€£\xa0]"
)

# Chosen, not measured: they bound the work on a large file.
_MAX_LINES = 20_000
_MAX_WORDS = 300
_MAX_LINE_BYTES = 10_000
_MAX_WORD_BYTES = 100
_SAMPLE_BYTES = 100_000
_HEADER_BYTES = 20_000


def likely_code_pages(data: bytes, wanted: Sequence[str]) -> list[tuple[str, str]]:
    """Return the likely code pages, the best first, each with its reading of one word.

    There is only one if a `wanted` column's name appears in it, or if all words look Western.
    """
    words = _non_ascii_words(data)
    keys = {name_key(name) for name in wanted if not name.isascii()}
    pages = [page for page in (WESTERN, *COMMON, *RARER) if _decodes(data, page)]
    with_a_name = [page for page in pages if keys and _has_a_name(data, page, keys)]
    if with_a_name:
        pages = with_a_name[:1]
    elif all(map(_is_western, words)):
        pages = [WESTERN]
    else:
        pages = [page for page in pages if page not in RARER] or [WESTERN]
        # The first must split the cells rightly, whatever it makes of the labels.
        pages.sort(key=lambda page: _count_row_widths(data, page))
    first_word = words[0] if words else b""
    example = next((word for word in words if not _is_western(word)), first_word)
    return [(page, example.decode(page, "replace")) for page in pages]


def _non_ascii_words(data: bytes) -> list[bytes]:
    """Return the first distinct words that are not ASCII."""
    lines = islice((line for line in data.splitlines() if not line.isascii()), _MAX_LINES)
    words = (word for line in lines for word in _WORD.findall(line[:_MAX_LINE_BYTES]))
    shortened = (word[:_MAX_WORD_BYTES] for word in words)
    distinct = dict.fromkeys(word for word in shortened if not word.isascii())
    return list(distinct)[:_MAX_WORDS]


def _is_western(word: bytes) -> bool:
    parts = re.split(r"[_\[\]]", word.decode(WESTERN, "replace"))
    return all(part.isascii() or _WESTERN_WORD.fullmatch(part) for part in parts)


def _decodes(data: bytes, page: str) -> bool:
    """Whether the start is valid in this page, but for a last character that may be cut in two."""
    return "\ufffd" not in data[:_SAMPLE_BYTES].decode(page, "replace")[:-1]


def _has_a_name(data: bytes, page: str, keys: set[str]) -> bool:
    """Whether, read in this page, a cell near the top or a word of one has one of the `keys`."""
    cells = re.split(r'[\n\r\t,;|"]', data[:_HEADER_BYTES].decode(page, "replace"))
    return any(keys & name_keys(name) for cell in cells for name in (cell, *cell.split()))


def _count_row_widths(data: bytes, page: str) -> int:
    """Count the different numbers of "|" in a line. That byte may be half of a character."""
    lines = data[:_SAMPLE_BYTES].decode(page, "replace").splitlines()[:-1]
    return len({line.count("|") for line in lines if line})
