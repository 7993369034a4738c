"""A model's arguments as JSON and plain arrays, and back, without running anything."""

from collections.abc import Mapping
from datetime import timedelta, timezone, tzinfo
from typing import Any
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph import Op, Variable

from circopula.distributions.kernels.base import known_value
from circopula.models.data.formulas.expressions import Format1Formula
from circopula.models.specification.families import is_ours, users_class

# pandas' types for whole numbers and flags with gaps.
NULLABLE = {f"{kind}{bits}" for kind in ("Int", "UInt") for bits in (8, 16, 32, 64)} | {"boolean"}


def _distributions() -> dict[str, pm.Distribution]:
    """Return PyMC's own distributions by name: the only priors that a file can ask for."""
    distributions = {}
    for name in pm.distributions.__all__:
        family = getattr(pm.distributions, name)
        if isinstance(getattr(family, "rv_type", None), type):
            distributions[name] = family
    return distributions


def _distribution_name(op: Op) -> str | None:
    for name, family in _distributions().items():
        if type(op) is family.rv_type:
            return name
    return None


def _decode_prior(name: str, arguments: list[np.ndarray]) -> Variable:
    family = _distributions()[name]
    if name == "LKJCorr":
        return family.dist(*arguments)
    # These are the operation's own arguments, which the family's `dist` would convert again.
    return pm.Distribution.dist.__func__(family, [pt.constant(array) for array in arguments])


def _encode_zone(zone: tzinfo) -> str | float:
    """Return the zone's name in the tz database, or its fixed offset in seconds."""
    offset = zone.utcoffset(None)
    if offset is not None:
        return offset.total_seconds()
    name = str(zone).rpartition("zoneinfo/")[2].removesuffix("')")  # dateutil shows a file's path
    if not isinstance(zone, ZoneInfo) and name not in available_timezones():
        raise ValueError(f"The time zone {zone} cannot be saved. Use one such as 'Europe/Rome'.")
    return name


def _decode_zone(zone: str | float) -> tzinfo:
    return ZoneInfo(zone) if isinstance(zone, str) else timezone(timedelta(0, zone))


def _encode_label(value: object) -> str | float | None:
    if isinstance(value, np.number | np.bool_):
        value = value.item()
    if pd.isna(value):
        return None
    return value if isinstance(value, str | int | float) else str(value)


class Codec:
    """Turns values into what JSON can hold, and back.

    Anything but a number, a text or a list becomes {"type": ..., "value": ...}. Arrays of numbers
    are set aside in `arrays`, and the JSON holds their names.
    """

    def __init__(self, arrays: dict[str, np.ndarray] | None = None) -> None:
        self.arrays = arrays or {}

    def _encode_array(self, array: np.ndarray) -> dict[str, object]:
        if array.dtype.kind in "Mm":
            ticks = self._encode_array(array.view("int64"))
            return {"type": "times", "dtype": str(array.dtype), "value": ticks}
        if array.dtype.kind not in "iufb":
            return {"type": "labels", "value": [_encode_label(item) for item in array.tolist()]}
        name = f"array{len(self.arrays)}"
        self.arrays[name] = array
        return {"type": "array", "value": name}

    def _encode_column(self, column: pd.Series | pd.Index) -> dict[str, object]:
        dtype, values = column.dtype, column.array
        if isinstance(dtype, pd.CategoricalDtype):
            parts = [
                self._encode_array(np.asarray(values.codes)),
                self._encode_column(values.categories),
            ]
            return {"type": "categorical", "value": parts}
        if isinstance(dtype, pd.DatetimeTZDtype):
            utc = self._encode_array(np.asarray(values.tz_convert(None)))
            return {"type": "zoned", "zone": _encode_zone(dtype.tz), "value": utc}
        if isinstance(dtype, pd.PeriodDtype):
            return {
                "type": "periods",
                "step": values.freqstr,
                "value": self._encode_array(values.asi8),
            }
        if str(dtype) in NULLABLE and column.hasnans:
            labels = self._encode_array(column.to_numpy(dtype=object))
            return {"type": "nullable", "dtype": str(dtype), "value": labels}
        if pd.api.types.is_numeric_dtype(column) and column.hasnans:
            precision = "float32" if str(dtype).lower() == "float32" else float
            return self._encode_array(column.to_numpy(dtype=precision, na_value=np.nan))
        return self._encode_array(np.asarray(column))

    def _encode_prior(self, dist: Variable) -> dict[str, object]:
        op = dist.owner.op
        name = _distribution_name(op)
        parameters = op.dist_params(dist.owner) if name else []
        values = [known_value(parameter) for parameter in parameters]
        if name is None or any(value is None for value in values):
            raise ValueError(
                f"The prior {op} cannot be saved: only PyMC's plain distributions with fixed "
                "arguments can. Save fit.idata.to_netcdf(...) instead."
            )
        arrays = [self._encode_array(np.asarray(value)) for value in values]
        return {"type": "prior", "name": name, "value": arrays}

    def encode(self, value: object) -> object:
        if isinstance(value, Format1Formula):
            return {"type": "format1_formula", "value": str(value)}
        if value is None or isinstance(value, str | bool | int | float):
            return value
        if isinstance(value, np.generic):
            return value.item()
        if isinstance(value, Variable):
            return self._encode_prior(value)
        if isinstance(value, type):
            if is_ours(value):
                return value.__name__
            return {"type": "class", "module": value.__module__, "value": value.__qualname__}
        if isinstance(value, Mapping):
            items = {key: self.encode(item) for key, item in value.items()}
            return {"type": "mapping", "value": items}
        if isinstance(value, list | tuple):
            return [self.encode(item) for item in value]
        if isinstance(value, np.ndarray):
            return self._encode_array(value)
        if isinstance(value, pd.Index):
            return {"type": "index", "value": self._encode_column(value)}
        if isinstance(value, pd.Series):
            index = self._encode_column(value.index)
            return {"type": "series", "value": self._encode_column(value), "index": index}
        if isinstance(value, pd.DataFrame):
            columns = {str(name): self._encode_column(column) for name, column in value.items()}
            return {"type": "frame", "value": columns, "index": self._encode_column(value.index)}
        if isinstance(value, xr.DataArray):
            axes = {dim: self._encode_column(value.indexes[dim]) for dim in value.dims}
            return {"type": "labelled", "value": self._encode_array(value.to_numpy()), "axes": axes}
        raise ValueError(
            f"{value!r} cannot be saved without pickle. Make the marginal or kernel a class, "
            "or save fit.idata.to_netcdf(...) alone."
        )

    def decode(self, node: Any) -> Any:
        """Invert `encode`. The node comes from a file, so a type is checked before it is used."""
        if isinstance(node, list):
            return [self.decode(item) for item in node]
        if not isinstance(node, dict):
            return node
        value = node["value"]
        match node["type"]:
            case "array":
                return self.arrays[value]
            case "labels":
                return np.array(value, dtype=object)
            case "times" if np.dtype(node["dtype"]).kind in "Mm":
                return self.decode(value).astype("int64").view(node["dtype"])
            case "zoned":
                zone = _decode_zone(node["zone"])
                return pd.DatetimeIndex(self.decode(value), tz="UTC").tz_convert(zone)
            case "periods":
                return pd.PeriodIndex.from_ordinals(self.decode(value), freq=node["step"])
            case "nullable" if node["dtype"] in NULLABLE:
                return pd.array(self.decode(value), dtype=node["dtype"])
            case "format1_formula":
                return Format1Formula(value)
            case "class":
                return users_class(node["module"], value)
            case "index":
                return pd.Index(self.decode(value))
            case "series":
                return pd.Series(self.decode(value), index=self.decode(node["index"]))
            case "categorical":
                return pd.Categorical.from_codes(*self.decode(value))
            case "prior":
                return _decode_prior(node["name"], self.decode(value))
            case "mapping":
                return {key: self.decode(item) for key, item in value.items()}
            case "frame":
                columns = {name: self.decode(column) for name, column in value.items()}
                return pd.DataFrame(columns, index=self.decode(node["index"]))
            case "labelled":
                axes = {dim: self.decode(labels) for dim, labels in node["axes"].items()}
                return xr.DataArray(self.decode(value), axes, list(axes))
        raise KeyError(node["type"])
