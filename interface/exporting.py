"""Predictions as CSV, NetCDF or GeoJSON."""

import json
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from circopula.models.archive.files import netcdf_bytes, write_atomically

FORMATS = (".csv", ".nc", ".geojson")


def _table(prediction: xr.Dataset) -> pd.DataFrame:
    """A row for each target: its labels and coordinates, then the median and the arc."""
    summary = prediction.drop_vars("draws", errors="ignore")
    table = summary.to_dataframe(dim_order=summary["median"].dims).reset_index()
    return table[[c for c in table if c not in summary.data_vars] + list(summary.data_vars)]


def _inert(cell: object) -> object:
    """A spreadsheet would run text that begins like a formula; an apostrophe keeps it text."""
    if not isinstance(cell, str) or not cell.lstrip().startswith(("=", "+", "-", "@")):
        return cell
    return cell if pd.notna(pd.to_numeric(cell, errors="coerce")) else f"'{cell}"


def as_csv(prediction: xr.Dataset) -> str:
    table = _table(prediction)
    text = {name: table[name].map(_inert) for name in table if table[name].dtype.kind in "OUT"}
    table = table.assign(**text).rename(columns=_inert)
    return table.to_csv(index=False, float_format="%.10g", lineterminator="\n")


def _as_geojson(prediction: xr.Dataset) -> str:
    if not prediction.attrs.get("lonlat"):
        raise ValueError(
            "GeoJSON needs longitudes and latitudes, which this fit lacks. Use .csv or .nc."
        )
    table = _table(prediction)
    lon, lat = (n for n, c in prediction.coords.items() if c.dims == ("site",) and n != "site")
    points = np.column_stack([(table[lon] + 180) % 360 - 180, table[lat]]).round(9).tolist()
    rows = json.loads(table.drop(columns=[lon, lat]).to_json(orient="records", date_format="iso"))
    features = [
        {"type": "Feature", "geometry": {"type": "Point", "coordinates": point}, "properties": row}
        for point, row in zip(points, rows, strict=True)
    ]
    return json.dumps({"type": "FeatureCollection", "features": features, **prediction.attrs})


def check_format(path: str | PathLike) -> str:
    if (suffix := Path(path).suffix.lower()) not in FORMATS:
        raise ValueError(f"Cannot tell the format of {path}: end its name in {', '.join(FORMATS)}.")
    return suffix


def export(prediction: xr.Dataset, path: str | PathLike) -> None:
    """Write a prediction in the format that the name ends in. NetCDF alone keeps the draws."""
    suffix = check_format(path)
    if suffix == ".nc":
        content = netcdf_bytes(xr.DataTree(prediction))
    else:
        content = (as_csv if suffix == ".csv" else _as_geojson)(prediction).encode()
    write_atomically(path, content)
