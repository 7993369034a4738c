"""Variables with attributes, as a NetCDF file or an xarray object holds them."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from circopula.reading import limits
from circopula.reading.cells.text import label
from circopula.reading.errors import ReadError, quote
from circopula.reading.tables.table import unused_name

type Attributes = Mapping[str, object] | Mapping[Hashable, object]

_NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?")
# Chosen, not measured: more than any attribute that is consulted needs, and quick to search.
_MAX_ATTRIBUTE_LENGTH = 2000
_MAX_ATTRIBUTE_VALUES = 100


class UnusableVariable(ReadError):
    """A fault of one variable, which leaves the others readable."""


@dataclass(eq=False)
class Contents:
    """Variables that are not loaded yet, and may be decoded or not.

    Attributes:
        attributes: Those of the whole file.
        coordinates: The names of the variables that label the others.
        notes: What was inferred so far; they become the table's `assumptions`.
    """

    variables: dict[str, xr.Variable]
    attributes: Attributes = field(default_factory=dict)
    coordinates: set[str] = field(default_factory=set)
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.coordinates |= set(as_text(self.attributes.get("coordinates", "")).split())
        for name, variable in self.variables.items():
            for key in ("coordinates", "bounds", "climatology"):
                paths = attribute(variable, key).split()
                self.coordinates |= {path.rpartition("/")[2] for path in paths}
            if name in variable.dims:
                self.coordinates.add(name)

    @classmethod
    def of(cls, data: xr.Dataset | xr.DataArray) -> "Contents":
        """Return the contents of an xarray object, with every name as text."""
        coordinates = set(map(label, data.coords))
        if isinstance(data, xr.DataArray):
            name = "angle" if data.name is None else label(data.name)
            originals = {unused_name(name, coordinates): data.variable, **data.coords.variables}
        else:
            originals = dict(data.variables)
        stacked = {key for key, index in data.indexes.items() if index.nlevels > 1}
        variables = {}
        for key, original in originals.items():
            if key in stacked and key in original.dims:
                continue  # its levels are variables of their own
            variable = original.to_base_variable()
            variable.dims = tuple(map(label, original.dims))
            variables[label(key)] = variable
        return cls(variables, data.attrs, coordinates)


def as_text(value: object) -> str:
    """Return a value as text. Bytes end at their first zero, and are UTF-8 or else Windows-1252."""
    if not isinstance(value, bytes):
        return str(value)
    value = value.partition(b"\0")[0]
    try:
        return value.decode()
    except UnicodeDecodeError:
        return value.decode("cp1252", "replace")


def _raw_attribute(variable: xr.Variable, key: str) -> object:
    """Look in `encoding` too, where xarray moves the attributes that it has applied."""
    return variable.attrs.get(key, variable.encoding.get(key))


def attribute(variable: xr.Variable, key: str) -> str:
    """Return an attribute as text, which is empty if there is none."""
    value = _raw_attribute(variable, key)
    return "" if value is None else as_text(value)[:_MAX_ATTRIBUTE_LENGTH].strip()


def numeric_attribute(variable: xr.Variable, key: str) -> np.ndarray:
    """Return an attribute as a vector, even if it was written as text. Empty if there is none."""
    values = np.ravel(np.asarray(_raw_attribute(variable, key)))[:_MAX_ATTRIBUTE_VALUES]
    if values.dtype.kind in "fiu":
        return values.astype(values.dtype.newbyteorder("="))
    text = " ".join(map(as_text, values)).lower()[:_MAX_ATTRIBUTE_LENGTH]
    return np.array(_NUMBER.findall(text), float)


def check_text_size(name: str, n_characters: int) -> None:
    """Hold text to the limit of a text file, since it takes several times its size in memory."""
    if n_characters > limits.MAX_FILE_BYTES:
        raise ReadError(
            f"The text of {quote(name)} is over the limit of {limits.MAX_FILE_BYTES / 1e6:,g} MB. "
            "Shorten or remove it."
        )


def check_part_count(count: int, limit: int) -> None:
    if count > limit:
        raise ReadError(
            f"The file is over the limit of {limit:,} groups, variables or attributes. "
            "Keep only the variables that you need."
        )
