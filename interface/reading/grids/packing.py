"""How a file stores a variable's numbers: value = stored · scale_factor + add_offset."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from circopula.reading.grids.contents import attribute, numeric_attribute

# Rounding to an integer moves a value by up to half a step. The rest is room for the error of the
# floating-point arithmetic that unpacks it.
_MAX_ROUNDING_STEPS = 0.501


@dataclass
class Storage:
    """How the file holds a variable, whether or not xarray has decoded it since.

    Attributes:
        declared: The type in the file.
        dtype: The type that is meant, which differs where `_Unsigned` says so.
    """

    declared: np.dtype
    dtype: np.dtype
    scale: float
    offset: float

    @classmethod
    def of(cls, variable: xr.Variable) -> "Storage":
        declared = _type_in_file(variable).newbyteorder("=")
        dtype = declared
        is_unsigned = attribute(variable, "_Unsigned").lower()
        if is_unsigned in ("true", "false") and declared.kind != "f":
            kind = "u" if is_unsigned == "true" else "i"
            dtype = np.dtype(f"{kind}{declared.itemsize}")
        scales = numeric_attribute(variable, "scale_factor")
        offsets = numeric_attribute(variable, "add_offset")
        scale = float(scales[0]) if scales.size and scales[0] != 0 else 1.0
        offset = float(offsets[0]) if offsets.size else 0.0
        return cls(declared, dtype, scale, offset)

    @property
    def is_packed(self) -> bool:
        return self.scale != 1 or self.offset != 0

    @property
    def rounding_error(self) -> float:
        """The most by which packing into integers has moved a value."""
        if self.is_packed and self.dtype.kind != "f":
            return _MAX_ROUNDING_STEPS * abs(self.scale)
        return 0.0

    def pack(self, values: np.ndarray) -> np.ndarray:
        """Return the numbers that the file holds for these values."""
        if not self.is_packed:
            return values
        stored = (values.astype(float) - self.offset) / self.scale
        return stored.astype(self.dtype) if self.dtype.kind == "f" else np.rint(stored)

    def cast(self, numbers: np.ndarray) -> np.ndarray:
        """Return an attribute's numbers as the variable would hold them."""
        changes_sign = self.dtype != self.declared and numbers.dtype.kind in "iu"
        if self.dtype.kind == "f" or changes_sign:
            return numbers.astype(self.dtype)
        return numbers


def _type_in_file(variable: xr.Variable) -> np.dtype:
    is_undecoded = any(key in variable.attrs for key in ("scale_factor", "add_offset", "_Unsigned"))
    if is_undecoded:
        return variable.dtype
    encoded = np.dtype(variable.encoding.get("dtype", variable.dtype))
    return encoded if encoded.kind in "fiu" else variable.dtype


def stored_and_unpacked(variable: xr.Variable, storage: Storage) -> tuple[np.ndarray, np.ndarray]:
    """Return a loaded variable's numbers as the file holds them, and in their own units."""
    numbers = variable.values.astype(variable.dtype.newbyteorder("="))
    if numbers.dtype == storage.declared:
        numbers = numbers.view(storage.dtype)
    packing = {}  # those of its two attributes that xarray has yet to apply
    for key in ("scale_factor", "add_offset"):
        if key in variable.attrs and numeric_attribute(variable, key).any():
            number = numeric_attribute(variable, key)[0]
            # A float keeps its precision, from which xarray chooses that of the values.
            packing[key] = number if number.dtype.kind == "f" else float(number)
    if not packing:
        return storage.pack(numbers), numbers
    decoded = xr.decode_cf(xr.Dataset({"x": ("i", numbers.ravel(), packing)}))
    return numbers, decoded["x"].values.reshape(numbers.shape)
