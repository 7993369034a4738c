"""From JSON text to Python values, within the limits."""

import json
import re

from circopula.reading.cells.text import Unreadable
from circopula.reading.errors import ReadError, quote
from circopula.reading.formats.json.sizes import check_size
from circopula.reading.tables.files import File

_JSON_SUFFIX = re.compile(r"\.(?:geo|nd)?jsonl?(?:\.gz)?$")
_SCALAR = r"(?:-?\d[\d.eE+-]*|null|true|false|NaN|-?Infinity)\s*(?:[,\]]|\Z)"
# After any opening brackets: an object's first key or its end, or a list's first value or its end.
_OPENING = re.compile(
    rf'[\[\s]*(?:\{{\s*(?:"(?:[^"\\]|\\.)*"\s*:|\}})|(?<=[\[\s])(?:["\]]|{_SCALAR}))'
)
_OPENING_OF_OBJECT = re.compile(r'[\[\s]*\{\s*"')
# After a whole value: another on the next line, a stray closing bracket, or a further record.
_MORE_JSON = re.compile(r"[ \t,]*\n\s*[\[{]|\s*[\]}]|[\s,]*\{\s*\"")
_SPACE = re.compile(r"\s*")
_SURROGATE = re.compile(r"\\u[dD][89a-fA-F]")
# Group 1 is an escaped backslash or a whole pair, which stay. Any other match is half of a pair.
_LONE_SURROGATE = re.compile(r"(\\\\|\\ud[89ab]\w\w\\ud[c-f]\w\w)|\\ud[89a-f]\w\w", re.IGNORECASE)


def is_json(file: File) -> bool:
    """Tell whether the file is JSON, even if broken, and not a table that begins "[deg]"."""
    head = file.head.lstrip()
    if not head.startswith(("[", "{")):
        return False
    try:
        _, end = json.JSONDecoder().raw_decode(head)
    except json.JSONDecodeError as error:
        if _JSON_SUFFIX.search(file.name.lower()):
            return True
        fails_in_first_of_several_lines = error.lineno == 1 and "\n" in head.strip()
        if fails_in_first_of_several_lines and not _OPENING_OF_OBJECT.match(head):
            return False  # such as "[0,10),200"
        return bool(_OPENING.match(head))
    except (RecursionError, ValueError):  # too deep, or too many digits: `parse` will say so
        return True
    rest = head[end:]
    return bool(_MORE_JSON.match(rest)) or "\n" not in rest.strip()


def parse(file: File) -> object:
    """Return the file's value. Several in a row, as in JSON Lines, make a list."""
    is_utf16_or_32 = b"\0" in file.data[:4]
    check_size(file.text.encode("utf-8", "replace") if is_utf16_or_32 else file.data)
    text = file.text
    if _SURROGATE.search(text):  # half of a pair cannot be printed or saved
        text = _LONE_SURROGATE.sub(lambda match: match[1] or r"\ufffd", text)
    try:
        values = _decode_all(text, file.notes)
    except json.JSONDecodeError as error:
        raise ReadError(
            f"The JSON is broken at line {error.lineno}, column {error.colno}: "
            f"{_problem(error, text)}. Correct it, or download it again."
        ) from None
    except ReadError:
        raise
    except ValueError:
        raise ReadError("The JSON has a number with thousands of digits. Correct it.") from None
    return values[0] if len(values) == 1 else values


def _decode_all(text: str, notes: list[str]) -> list[object]:
    def to_dict(pairs: list[tuple[str, object]]) -> dict[str, object]:
        members = dict(pairs)
        return members if len(members) == len(pairs) else _merge_repeated_keys(pairs, notes)

    decoder = json.JSONDecoder(object_pairs_hook=to_dict, strict=False)
    values = []
    position = _skip_space(text, 0)
    while position < len(text):
        value, end = decoder.raw_decode(text, position)
        values.append(value)
        position = _skip_space(text, end)
    return values


def _problem(error: json.JSONDecodeError, text: str) -> str:
    """Return the parser's complaint as a clause, without the words that lead to its position."""
    if error.pos >= len(text.rstrip()):
        return "it ends too soon"
    message = re.sub("(?: starting)? at$", "", error.msg)
    return message[0].lower() + message[1:]


def _skip_space(text: str, position: int) -> int:
    space = _SPACE.match(text, position)
    return space.end() if space else position


def _merge_repeated_keys(pairs: list[tuple[str, object]], notes: list[str]) -> dict[str, object]:
    """Keep each key once. One with different values is refused, but only if its column is read."""
    members: dict[str, object] = {}
    for key, value in pairs:
        if key not in members:
            members[key] = value
        elif members[key] == value:
            note = "A key that repeats with the same value was read once."
            if note not in notes:
                notes.append(note)
        elif isinstance(value, dict | list) or isinstance(members[key], dict | list):
            raise ReadError(
                f"The JSON repeats the key {quote(key)} with different values. "
                "Rename or remove one, or save the table as a list of records."
            )
        else:
            problem = "is a key that repeats with different values. Rename or remove one"
            members[key] = Unreadable(key, problem)
    return members
