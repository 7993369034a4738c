"""A prediction as NetCDF that follows the CF conventions."""

import numpy as np
import pandas as pd
import xarray as xr

from circopula.exporting import meanings
from circopula.exporting.coordinates import NO_ZONE, dates, horizontal_names
from circopula.exporting.meanings import Attributes, Response
from circopula.exporting.names import legal_names, unused_legal_name
from circopula.models.archive.files import storable
from circopula.version import __version__

type Variables = dict[str, xr.Variable]

# Each with pandas' name for it. None is finer than microseconds, which is as far as cftime reads.
_TIME_UNITS = {"seconds": "s", "milliseconds": "ms", "microseconds": "us"}


def as_netcdf(prediction: xr.Dataset) -> bytes:
    if prediction.sizes.get("draw") == 0:  # a dimension of length 0 is an unlimited one
        prediction = prediction.drop_dims("draw")
    coords = _coordinates(prediction)
    variables = _data_variables(prediction)
    attributes = _global_attributes(prediction)
    if "time" in coords and coords["time"].attrs.get("time_zone") == "UTC":
        attributes["time_zone"] = "UTC"
    if _is_station_series(prediction):
        attributes["featureType"] = "timeSeries"
        if "site" in coords and pd.Index(coords["site"].data).is_unique:
            coords["site"].attrs["cf_role"] = "timeseries_id"

    names = legal_names([*variables, *coords, *map(str, prediction.dims)])
    dim_names = dict(names)
    for name, coord in coords.items():
        if coord.dims == (name,) and not _can_be_axis(coord.data):
            dim_names[name] = unused_legal_name(f"{name}_index", dim_names.values())

    def for_file(variable: xr.Variable, encoding: Attributes) -> xr.Variable:
        dims = [dim_names[str(dim)] for dim in variable.dims]
        return xr.Variable(dims, variable.data, _storable_attributes(variable.attrs), encoding)

    dataset = xr.Dataset(
        {names[name]: for_file(variable, {}) for name, variable in variables.items()},
        {names[name]: for_file(coord, {"_FillValue": None}) for name, coord in coords.items()},
        _storable_attributes(attributes),
    )
    return bytes(dataset.to_netcdf(engine="h5netcdf"))


def _global_attributes(prediction: xr.Dataset) -> Attributes:
    label = prediction.attrs.get("label")
    attributes: Attributes = {
        "title": f"Prediction of {label}" if label else "Prediction",
        "source": f"circopula {__version__}",
        "history": "Written by circopula.export",
    }
    attributes |= {str(name): value for name, value in prediction.attrs.items()}
    attributes.pop("featureType", None)  # that of an earlier export may no longer be true
    attributes["Conventions"] = "CF-1.11"
    return attributes


def _coordinates(prediction: xr.Dataset) -> Variables:
    """Return the coordinates as numbers or text, with the attributes of their roles."""
    site_roles = _site_roles(prediction)
    times = dates(prediction)
    coords = {}
    for key, coord in prediction.coords.variables.items():
        name = str(key)
        if name == "time" and times is not None:
            values, defaults = _encode_dates(times)
            role = defaults | {"standard_name": "time", "axis": "T"}
        else:
            values, defaults = _encode_labels(coord)
            role = site_roles.get(name, {})
        attributes = {"long_name": name} | defaults | coord.attrs | role
        coords[name] = xr.Variable(coord.dims, values.reshape(coord.shape), attributes)
    return coords


def _site_roles(prediction: xr.Dataset) -> dict[str, Attributes]:
    """Return the attributes that make two coordinates the axes of a map, if it has such."""
    names = horizontal_names(prediction)
    if not names:
        return {}
    if prediction.attrs.get("lonlat"):
        return meanings.geographic_attributes(*names)
    attributes = {str(name): coord.attrs for name, coord in prediction.coords.items()}
    return meanings.planar_attributes({name: attributes[name] for name in names})


def _encode_dates(times: pd.DatetimeIndex) -> tuple[np.ndarray, Attributes]:
    """Return dates as counts since the first, in UTC if they have a zone, with their attributes."""
    has_zone = times.tz is not None
    if has_zone:
        times = times.tz_convert(None)
    start = times.min().floor("s")
    elapsed = times - start
    unit = _coarsest_exact_unit(elapsed)
    code = _TIME_UNITS[unit]
    tick = pd.Timedelta(1, code).as_unit(code).to_timedelta64()
    whole, remainder = np.divmod(elapsed.to_numpy(), tick)
    counts = whole + remainder / tick if remainder.any() else whole

    offset = " +00:00" if has_zone else ""
    attributes: Attributes = {
        "units": f"{unit} since {start.isoformat(' ')}{offset}",
        "calendar": "proleptic_gregorian",
        "units_metadata": "leap_seconds: none",
    }
    if has_zone:
        attributes["time_zone"] = "UTC"
    else:
        attributes |= {"time_zone": "unknown", "comment": NO_ZONE}
    return counts, attributes


def _coarsest_exact_unit(elapsed: pd.TimedeltaIndex) -> str:
    """Return the largest unit of which all are whole multiples, or else the finest."""
    for unit, code in _TIME_UNITS.items():
        if (elapsed == elapsed.floor(code)).all():
            return unit
    return "microseconds"


def _encode_labels(coord: xr.Variable) -> tuple[np.ndarray, Attributes]:
    """Return numbers if all labels are numbers or times; else text, empty where one is missing."""
    labels = coord.to_index() if coord.ndim == 1 else pd.Index(coord.to_numpy().ravel())
    typed = pd.Index(labels.to_numpy(object), dtype=object, tupleize_cols=False).infer_objects()
    if not typed.hasnans:
        if isinstance(typed, pd.DatetimeIndex):
            return _encode_dates(typed)
        if isinstance(typed, pd.TimedeltaIndex):
            return typed.total_seconds().to_numpy(), {"units": "second"}
        if typed.dtype.kind in "iuf":
            return typed.to_numpy(), {"units": "1"}
    # Of a label that is a list, `isna` gives an array.
    texts = ["" if pd.isna(label) is True else storable(label) for label in labels]
    return np.array(texts, str), {}


def _data_variables(prediction: xr.Dataset) -> Variables:
    """Return the variables with CF's attributes.

    One variable has one unit, so angles beside linear variables are also written apart.
    """
    metadata = prediction.attrs
    angles = list(np.atleast_1d(metadata.get("angles", [])))
    columns = (
        list(prediction["variable"].to_numpy().flat) if "variable" in prediction.coords else []
    )
    is_mixed = bool(angles) and "variable" in prediction.dims

    def response_called(label: str) -> Response:
        if metadata.get("linear") and label not in angles:
            return Response.linear(label)
        return Response.angle(metadata, label, is_only_angle=len(angles) == 1 or not columns)

    def described(name: str, array: xr.Variable, response: Response) -> xr.Variable:
        attributes = response.attributes(name, metadata.get("prob")) | array.attrs
        return xr.Variable(array.dims, array.data, attributes)

    response = Response.mixed() if is_mixed else response_called(_label(prediction, columns))
    arrays = {str(name): array.variable for name, array in prediction.data_vars.items()}
    variables = {name: described(name, array, response) for name, array in arrays.items()}
    arc = [name for name in ("lower", "upper", "arc_length") if name in variables]
    variables["median"].attrs["ancillary_variables"] = " ".join(arc) or None
    if not is_mixed:
        return variables

    for position, column in enumerate(columns):
        for name, array in arrays.items():
            if "variable" in array.dims:
                taken = [*variables, *map(str, prediction.coords)]
                part_name = unused_legal_name(f"{column}_{name}", taken)
                part = array.isel(variable=position)
                variables[part_name] = described(name, part, response_called(str(column)))
    return variables


def _label(prediction: xr.Dataset, columns: list) -> str:
    """Return what the long names call the response, given the labels along `variable`."""
    if len(columns) == 1:
        return str(columns[0])
    if label := str(prediction.attrs.get("label", "")):
        return label
    return "the variable" if prediction.attrs.get("linear") else "the angle"


def _can_be_axis(values: np.ndarray) -> bool:
    """Tell whether they may share their dimension's name: numbers must only rise or only fall."""
    index = pd.Index(values)
    is_ordered = index.is_monotonic_increasing or index.is_monotonic_decreasing
    return values.dtype.kind == "U" or (is_ordered and index.is_unique)


def _is_station_series(prediction: xr.Dataset) -> bool:
    """Tell whether it is CF's "timeSeries": one series at each fixed site, at increasing dates."""
    times = dates(prediction)
    if set(prediction["median"].dims) != {"time", "site"} or times is None:
        return False
    return bool(horizontal_names(prediction)) and times.is_monotonic_increasing and times.is_unique


def _storable_attributes(attributes: Attributes) -> Attributes:
    """Return the attributes under legal names, without those that are None."""
    names = legal_names(map(str, attributes))
    return {
        names[str(name)]: _storable_value(value)
        for name, value in attributes.items()
        if value is not None
    }


def _storable_value(value: object) -> object:
    """Return a number, text, or a list of either. Anything else becomes text."""
    is_list = isinstance(value, list | tuple | np.ndarray) and all(map(np.isscalar, value))
    array = np.asarray(value if is_list or np.isscalar(value) else str(value))
    if array.dtype.kind == "b":
        return array.astype(int)
    if array.dtype.kind in "iuf":
        return array
    texts = list(map(storable, array.ravel()))
    return texts if is_list else texts[0]
