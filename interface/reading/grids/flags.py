"""Quality flags, by the CF conventions' sections 3.4 (ancillary data) and 3.5 (flags)."""

import re

import numpy as np
import xarray as xr

from circopula.reading.columns.declaring import mark_bad, numbers_in
from circopula.reading.errors import plural, quote
from circopula.reading.grids.contents import attribute, numeric_attribute
from circopula.reading.grids.meanings import Variables
from circopula.reading.tables.table import Table

_BAD = re.compile(r"(?<!not_)(?<!no_)(?<![a-z])(?:bad|fail|erroneous|invalid|reject|wrong)")
_SUSPECT = re.compile(r"suspect|questionable|doubtful")
_SUFFIXES = ("_qc", "_quality_control", "_flag", "_qc_agg")
_MAX_FLAG = 2**62  # safely within a 64-bit integer


def flags_of(name: str, variables: Variables) -> list[str]:
    """Return the flags that a variable lists as ancillary, and any that is named after it."""
    ancillary = attribute(variables[name], "ancillary_variables").replace(",", " ").split()
    namesakes = [name.lower() + suffix for suffix in _SUFFIXES]
    return [
        other
        for other, variable in variables.items()
        if (other in ancillary or other.lower() in namesakes)
        and attribute(variable, "flag_meanings")
    ]


def apply_flags(table: Table, variables: Variables, needed: list[str]) -> None:
    """Mark the bad values of the needed columns, and note the suspect ones.

    `variables` are those that the table holds.
    """
    for name in variables.keys() & needed:
        for flag in flags_of(name, variables):
            values = numbers_in(table, flag)
            mark_bad(table, [name], _has_meaning(variables[flag], values, _BAD), flag)
            n_suspect = int(_has_meaning(variables[flag], values, _SUSPECT).sum())
            if n_suspect:
                suspects = f"{plural(n_suspect, 'value')} of {quote(name)}"
                table.note(f"{quote(flag)} marks {suspects} as suspect; they were kept.")


def _has_meaning(flag: xr.Variable, values: np.ndarray, words: re.Pattern[str]) -> np.ndarray:
    """Return, for each of a flag's values, whether it has a meaning with one of these words."""
    text = attribute(flag, "flag_meanings").lower()
    meanings = [meaning.strip() for meaning in text.split(",")] if "," in text else text.split()
    codes = numeric_attribute(flag, "flag_values")
    masks = numeric_attribute(flag, "flag_masks").astype(np.int64)
    is_set = np.isfinite(values) & (abs(values) < _MAX_FLAG)
    bits = np.where(is_set, values, 0).astype(np.int64)
    matches = np.zeros(values.size, bool)
    for i, meaning in enumerate(meanings[: codes.size or masks.size]):
        if not words.search(meaning):
            continue
        masked = bits & masks[i] if i < masks.size else values
        if codes.size:
            matches |= masked == codes[i]
        else:  # a mask without a value holds for any of its bits
            matches |= masked != 0
    return is_set & matches
