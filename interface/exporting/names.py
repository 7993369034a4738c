"""Names that NetCDF admits, for columns and attributes that may be called anything."""

import re
import unicodedata
from collections.abc import Collection, Iterable

# NetCDF allows 256 bytes. A name that is made here stays shorter, to leave room for its affixes.
_MAX_KEPT_BYTES = 249
_MAX_STEM_LENGTH = 200


def legal_names(names: Iterable[str]) -> dict[str, str]:
    """Return a distinct legal name for each name. Those that are legal stay as they are."""
    names = list(names)
    legal = {name: name for name in names if _is_legal(name)}
    for name in names:
        if name not in legal:
            legal[name] = unused_legal_name(name, legal.values())
    return legal


def unused_legal_name(name: str, taken: Collection[str]) -> str:
    """Return a legal name like this one, which differs from all those taken in more than case."""
    decomposed = unicodedata.normalize("NFKD", name)
    without_accents = "".join(char for char in decomposed if not unicodedata.combining(char))
    stem = re.sub(r"[^A-Za-z0-9]+", "_", without_accents).strip("_")[:_MAX_STEM_LENGTH]
    if not stem[:1].isalpha():
        stem = f"v_{stem}".rstrip("_")
    taken_in_lower_case = {other.lower() for other in taken}
    candidate = stem
    count = 1
    while candidate.lower() in taken_in_lower_case:
        count += 1
        candidate = f"{stem}_{count}"
    return candidate


def _is_legal(name: str) -> bool:
    """Tell whether it is legal in NetCDF, and in a list of `coordinates`, which spaces separate."""
    return (
        name[:1].isalpha()
        and name.isprintable()
        and " " not in name
        and "/" not in name
        and len(name.encode()) <= _MAX_KEPT_BYTES
        and unicodedata.is_normalized("NFC", name)
    )
