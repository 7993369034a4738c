"""From pandas objects, xarray objects and NetCDF files to a table."""

import math
import warnings
from collections.abc import Sequence
from pathlib import Path

import h5py
import pandas as pd
import xarray as xr

from . import limits
from .cells import label, name_key, plain
from .errors import ReadError, quote, quote_all
from .table import Table, distinct_names


def from_pandas(data: pd.DataFrame | pd.Series) -> Table:
    """Named index levels and an index of dates become columns."""
    if isinstance(data, pd.Series):
        data = data.to_frame("angle" if data.name is None else data.name)
    limits.check_shape(len(data), data.size)
    if data.empty:
        raise ReadError("The table has no rows of data.")
    names = [
        " ".join(map(label, name)).strip() if isinstance(name, tuple) else label(name)
        for name in data.columns
    ]
    columns = [data.iloc[:, i].array for i in range(data.shape[1])]
    n_data_columns = len(columns)
    dated = []
    for position, name in enumerate(data.index.names):
        level = data.index.get_level_values(position)
        if isinstance(level, pd.PeriodIndex):
            level = level.to_timestamp()
        is_dated = isinstance(level, pd.DatetimeIndex)
        name = label(name) or ("time" if is_dated else "")
        if name and name not in names:
            dated += [name] if is_dated else []
            names.append(name)
            columns.append(level.array)
    names = distinct_names(names)
    frame = pd.DataFrame(dict(zip(names, columns, strict=True)))
    frame.index += 1
    return Table(
        frame,
        default_time=tuple(dated) if len(dated) == 1 else (),
        default_angle=names[0] if n_data_columns == 1 else None,
    )


def from_xarray(data: xr.Dataset | xr.DataArray, wanted: Sequence[str]) -> Table:
    """One row for each point of the grid that the wanted variables (or the largest) lie on."""
    if isinstance(data, xr.DataArray):
        data = data.to_dataset(name="angle" if data.name is None else data.name)
    keys = set(map(name_key, wanted))
    chosen = [array for name, array in data.variables.items() if name_key(name) in keys]
    if not any(name_key(name) in keys for name in data.data_vars):
        known = set(map(name_key, [*data.variables, *data.dims]))
        if unknown := [n for n in wanted if name_key(n) not in known and "*" not in n]:
            raise ReadError(
                f"No variable {quote(unknown[0])}. The variables are {quote_all(data.variables)}."
            )
        chosen += sorted((a.variable for a in data.data_vars.values()), key=lambda a: a.size)[-1:]
    dims = list(dict.fromkeys(dim for array in chosen for dim in array.dims))
    if not dims:
        raise ReadError("The data set has no variable with a dimension, so no rows to read.")
    if not any(all(d in a.dims or data.sizes[d] == 1 for d in dims) for a in data.values()):
        raise ReadError(
            f"No variable spans the dimensions {quote_all(dims)} together. "
            "Name variables that lie on the same grid."
        )
    data = data.drop_dims([dim for dim in data.dims if dim not in dims])
    n_rows = math.prod(data.sizes.values())
    limits.check_shape(n_rows, n_rows * len(data.variables))
    table = from_pandas(data.to_dataframe(dim_order=dims))
    table.row_word = "record"
    table.default_time = table.default_time or tuple(label(d) for d in dims if plain(d) == "time")
    if len(long_dims := [dim for dim in dims if data.sizes[dim] > 1]) > 1:
        table.note(f"Each combination of {quote_all(long_dims)} is one row.")
    if len(data.data_vars) == 1:
        table.default_angle = label(next(iter(data.data_vars)))
    for key, array in data.variables.items():
        name = label(key)
        if "units" in array.attrs:
            table.units[name] = str(array.attrs["units"])
        standard_name = str(array.attrs.get("standard_name", ""))
        if "from_direction" in standard_name:
            table.directions[name] = "from"
        elif "to_direction" in standard_name:
            table.directions[name] = "towards"
    return table


def from_netcdf(path: Path, is_hdf5: bool, wanted: Sequence[str]) -> Table:
    engine = "h5netcdf" if is_hdf5 else "scipy"
    try:
        if is_hdf5:
            limits.check_unpacked_size(_unpacked_size(path))
        with (
            warnings.catch_warnings(action="ignore"),
            xr.open_dataset(path, engine=engine, decode_times=False) as raw,
        ):
            try:
                decoded = xr.decode_cf(raw, decode_timedelta=False)
            except (ValueError, ImportError, OverflowError):
                decoded = raw  # a model's calendar: its times serve as plain numbers
            return from_xarray(decoded, wanted)
    except ReadError:
        raise
    except Exception as error:  # each backend has errors of its own
        raise ReadError(
            f"{quote(path.name)} is damaged, or is not NetCDF 3 or 4. Download or save it again."
        ) from error


def _unpacked_size(path: Path) -> int:
    with h5py.File(path) as file:
        return sum(item.nbytes for item in file.values() if isinstance(item, h5py.Dataset))
