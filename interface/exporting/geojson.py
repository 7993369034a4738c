"""A prediction as GeoJSON (RFC 7946): a point for each row."""

import json
import math
from collections.abc import Mapping
from datetime import date, timedelta

import numpy as np
import pandas as pd
import xarray as xr

from circopula.distributions.numerics.angles import wrap
from circopula.exporting.coordinates import NO_ZONE, dates, horizontal
from circopula.exporting.tables import table_of

RESERVED = (
    "type",
    "features",
    "bbox",
    "crs",
    "geometry",
    "geometries",
    "coordinates",
    "properties",
)


def _plain(value: object) -> object:
    """As JSON can hold it: what is missing or infinite is null, and a date is ISO 8601 text."""
    if isinstance(value, np.datetime64 | np.timedelta64):
        value = pd.Index([value])[0]
    elif isinstance(value, np.generic) or (isinstance(value, np.ndarray) and not value.ndim):
        value = value.item()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, str | int):
        return value
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [_plain(item) for item in value]
    if pd.isna(value):
        return None
    if isinstance(value, date):
        return value.isoformat().replace("+00:00", "Z")
    return pd.Timedelta(value).isoformat() if isinstance(value, timedelta) else str(value)


def as_geojson(prediction: xr.Dataset) -> str:
    if not prediction.attrs.get("lonlat") or not (names := horizontal(prediction)):
        raise ValueError(
            "GeoJSON needs longitudes and latitudes, which this prediction lacks. Use .csv or .nc."
        )
    members = {f"{k}_attribute" if k in RESERVED else k: v for k, v in prediction.attrs.items()}
    table = table_of(prediction)
    if (times := dates(prediction)) is not None:
        if times.tz is None:
            members |= {"time_zone": None, "time_comment": NO_ZONE}
        elif table["time"].dt.tz is None:
            table["time"] = table["time"].dt.tz_localize(times.tz)
    lon, lat = (table.pop(name).to_numpy(float) for name in names)
    points = np.column_stack([np.where(abs(lon) > 180, wrap(lon, 360), lon), lat]).round(9).tolist()
    columns = [map(_plain, column.to_numpy(object)) for _, column in table.items()]
    keys = [str(name) for name in table]
    features = [
        {
            "type": "Feature",
            "geometry": {"type": "Point", "coordinates": point},
            "properties": dict(zip(keys, row, strict=True)),
        }
        for point, *row in zip(points, *columns, strict=True)
    ]
    described = {str(name): _plain(value) for name, value in members.items()}
    collection = {"type": "FeatureCollection", "features": features} | described
    return json.dumps(collection, allow_nan=False)
