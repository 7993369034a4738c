"""A prediction as GeoJSON (RFC 7946): a point for each row."""

import json
import math
from collections.abc import Mapping
from datetime import date, timedelta

import numpy as np
import pandas as pd
import xarray as xr

from circopula.distributions.numerics.angles import wrap
from circopula.exporting.coordinates import NO_ZONE, dates, horizontal_names
from circopula.exporting.tables import table_of

# Members that mean something in GeoJSON, and so cannot hold a prediction's attribute.
_RESERVED = (
    "type",
    "features",
    "bbox",
    "crs",
    "geometry",
    "geometries",
    "coordinates",
    "properties",
)
_COORDINATE_DECIMALS = 9  # a tenth of a millimetre on the ground


def _json_value(value: object) -> object:
    """Return a value that JSON can hold: None if missing or infinite, and a date as ISO 8601."""
    if isinstance(value, np.datetime64 | np.timedelta64):
        value = pd.Index([value])[0]
    elif isinstance(value, np.generic) or (isinstance(value, np.ndarray) and not value.ndim):
        value = value.item()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, str | int):
        return value
    if isinstance(value, Mapping):
        return {str(key): _json_value(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [_json_value(item) for item in value]
    if pd.isna(value):
        return None
    if isinstance(value, date):
        return value.isoformat().replace("+00:00", "Z")
    if isinstance(value, timedelta):
        return pd.Timedelta(value).isoformat()
    return str(value)


def as_geojson(prediction: xr.Dataset) -> str:
    lonlat = horizontal_names(prediction)
    if not prediction.attrs.get("lonlat") or not lonlat:
        raise ValueError(
            "GeoJSON needs longitudes and latitudes, which this prediction lacks. Use .csv or .nc."
        )
    members = {
        f"{name}_attribute" if name in _RESERVED else str(name): value
        for name, value in prediction.attrs.items()
    }
    table = table_of(prediction)
    times = dates(prediction)
    if times is not None:
        if times.tz is None:
            members |= {"time_zone": None, "time_comment": NO_ZONE}
        elif table["time"].dt.tz is None:
            table["time"] = table["time"].dt.tz_localize(times.tz)
    collection = {
        "type": "FeatureCollection",
        "features": _features(table, *lonlat),
        **{name: _json_value(value) for name, value in members.items()},
    }
    return json.dumps(collection, allow_nan=False)


def _features(table: pd.DataFrame, lon_name: str, lat_name: str) -> list[dict[str, object]]:
    """Return a point for each row, with the other columns as its properties."""
    lon = table[lon_name].to_numpy(float)
    lat = table[lat_name].to_numpy(float)
    lon = np.where(abs(lon) > 180, wrap(lon, 360), lon)
    points = np.column_stack([lon, lat]).round(_COORDINATE_DECIMALS).tolist()
    properties = table.drop(columns=[lon_name, lat_name])
    keys = [str(name) for name in properties]
    columns = [map(_json_value, column.to_numpy(object)) for _, column in properties.items()]
    return [
        {
            "type": "Feature",
            "geometry": {"type": "Point", "coordinates": point},
            "properties": dict(zip(keys, row, strict=True)),
        }
        for point, *row in zip(points, *columns, strict=True)
    ]
