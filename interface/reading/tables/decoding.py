"""From a file's bytes to text."""

import codecs
import contextlib
import re
import unicodedata
from collections.abc import Sequence

from circopula.reading import limits
from circopula.reading.errors import ReadError, quote
from circopula.reading.tables.codepages import likely_code_pages

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NOT_TEXT = "The file is not a text table, nor of another known format. Save it as CSV."
_TERMINAL_COLOUR = re.compile(r"\x1b\[[0-9;]*m")
_MARKUP = re.compile(r"\W*<(?:\?xml[^<]*(?:<(?=gpx|kml))?|(?=gpx|kml))(gpx|kml)?", re.IGNORECASE)
_STRAY_AS_WESTERN = "circopula-stray-bytes"  # the name of our error handler for codecs
# An undecoded byte beside a letter beyond ASCII, as when another code page is read as UTF-8.
_UNDECODED_IN_RUN = re.compile("[\x80-\ud7ff][\udc80-\udcff]|[\udc80-\udcff][\x80-\ud7ff]")

# Chosen, not measured: how much of a file's start is enough for each question.
_SAMPLE_FOR_BINARY = 4096
_SAMPLE_FOR_MARKUP = 1000
_SAMPLE_FOR_UTF16 = 2000
_SAMPLE_FOR_FORMAT = 16_384
_SAMPLE_FOR_STRAY_BYTES = 5_000_000
# Text has hardly any control characters. Of random bytes, 20 in 256 are those that are counted.
_MAX_CONTROL_SHARE = 0.02


def decode(
    data: bytes, encoding: str | None, wanted: Sequence[str], notes: list[str]
) -> tuple[str, str]:
    """Return a file's text, and why it cannot be trusted beyond ASCII ("" if it can).

    The text has plain line ends, composed accents and no invisible padding.
    """
    encoding = encoding or _wide_encoding(data)
    if not encoding:
        _refuse_binary(data[:_SAMPLE_FOR_BINARY].decode("latin-1"))
    try:
        if encoding:
            text, doubt = data.decode(encoding), ""
        else:
            text, doubt = _decode_unmarked(data, wanted, notes)
    except LookupError:
        raise ReadError(
            f"Unknown encoding {quote(encoding)}. Give --encoding a name such as utf-8 or cp1252."
        ) from None
    except ValueError:
        raise ReadError(
            f"The file is not valid {encoding}. Name its encoding with --encoding."
        ) from None
    _refuse_binary(text[:_SAMPLE_FOR_BINARY])
    _refuse_markup(text[:_SAMPLE_FOR_MARKUP])
    return _cleaned(text), doubt


def peek(data: bytes) -> str:
    """Return the first lines, without decoding a whole file or refusing a binary one."""
    text = data[:_SAMPLE_FOR_FORMAT].decode(_wide_encoding(data) or "utf-8", "replace")
    return re.sub(r"\r+\n?", "\n", text.lstrip("\ufeff"))


def _refuse_binary(start: str) -> None:
    n_control = len(re.findall(r"[\x01-\x08\x0e-\x19]", start))
    if n_control > _MAX_CONTROL_SHARE * len(start):
        raise ReadError(_NOT_TEXT)


def _refuse_markup(start: str) -> None:
    if markup := _MARKUP.match(start):
        raise ReadError(
            f"The file is {(markup[1] or 'xml').upper()}, which is not read. Save it as CSV; "
            "for a track, with times, longitudes and latitudes, and give --track."
        )


def _cleaned(text: str) -> str:
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    limits.check_unbroken(text, limits.MAX_LINE_LENGTH)  # composing accents can take very long
    for invisible in "\x00\x1a\ufeff\u200b":
        text = text.replace(invisible, "")
    return unicodedata.normalize("NFC", _TERMINAL_COLOUR.sub("", text))


def _wide_encoding(data: bytes) -> str | None:
    """Return UTF-16 or UTF-32 if a byte order mark shows it, or a zero in every other byte."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    sample = data[:_SAMPLE_FOR_UTF16]
    even, odd = sample[0::2], sample[1::2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        # A table is mostly ASCII, whose high bytes are zero and whose low bytes are not.
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 10:
            return encoding
    return None


def _decode_unmarked(data: bytes, wanted: Sequence[str], notes: list[str]) -> tuple[str, str]:
    """Decode as UTF-8, or else in the likeliest code page. Return the text and any doubt of it."""
    with contextlib.suppress(UnicodeError):
        return data.decode("utf-8"), ""
    if _has_stray_bytes(data[:_SAMPLE_FOR_STRAY_BYTES]):
        notes.append("Text that is not UTF-8 was read as cp1252; --encoding names another.")
        return data.decode("utf-8", _STRAY_AS_WESTERN), ""
    pages = likely_code_pages(data, wanted)
    likeliest, example = pages[0]
    text = data.decode(likeliest, "replace")
    if len(pages) == 1:
        notes.append(
            f"Text that is not UTF-8 was read as {likeliest}, as in {quote(example)}; "
            "--encoding names another."
        )
        return text, ""
    readings = ", ".join(f"{quote(word)} in {page}" for page, word in pages)
    doubt = f"The file's encoding is in doubt: it has {readings}. Give --encoding the right one."
    return text, doubt


def _has_stray_bytes(data: bytes) -> bool:
    """Whether this is UTF-8 with a few Western letters pasted in."""
    text = data.decode("utf-8", "surrogateescape")
    n_ascii = len(text.encode("ascii", "ignore"))
    n_valid = len(text.encode("utf-8", "ignore").decode())
    n_stray = len(text) - n_valid
    is_mostly_valid = n_valid - n_ascii >= max(n_stray, 1)
    return is_mostly_valid and not _UNDECODED_IN_RUN.search(text)


def _as_western(error: UnicodeError) -> tuple[str, int]:
    """Read the bytes that are not UTF-8 as cp1252. This is an error handler for codecs."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(_STRAY_AS_WESTERN, _as_western)
