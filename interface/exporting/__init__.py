"""Predictions as CSV, NetCDF or GeoJSON."""

from os import PathLike
from pathlib import Path

import xarray as xr

from circopula.exporting.geojson import as_geojson
from circopula.exporting.netcdf import as_netcdf
from circopula.exporting.tables import as_csv
from circopula.models.archive.files import write_atomically

FORMATS = (".csv", ".nc", ".geojson")


def check_format(path: str | PathLike) -> str:
    """Return the path's suffix, which must be that of one of the formats."""
    suffix = Path(path).suffix.lower()
    if suffix not in FORMATS:
        raise ValueError(f"Cannot tell the format of {path}: end its name in {', '.join(FORMATS)}.")
    return suffix


def export(prediction: xr.Dataset, path: str | PathLike) -> None:
    """Write a prediction to a CSV, NetCDF or GeoJSON file.

    NetCDF follows the CF conventions, and GeoJSON RFC 7946. Both take the meaning of the angles
    from the prediction's attributes `units`, `convention`, `direction` and `quantity`, and the
    zone of the times from `time_zone`.

    Args:
        prediction: What `predict` or `backtest` returned. To save a fit, use `Fit.save`.
        path: The file to write, replacing any that exists. End it in ".csv" for a table, in ".nc"
            to keep the draws too, or in ".geojson" for sites with longitudes and latitudes.

    Examples:
        >>> angles = [40, 48, 61, 57, 70, 66, 52, 45, 31, 36, 28, 41, 55, 63, 74, 68]
        >>> fit = cc.TimeSeriesModel(angles, units="degrees").fit_ifm()
        >>> cc.export(fit.predict(ahead=2, draws=10), "forecast.csv")
        >>> pd.read_csv("forecast.csv")[["time", "median"]].round()
           time  median
        0    16    64.0
        1    17    61.0
    """
    suffix = check_format(path)
    if not isinstance(prediction, xr.Dataset) or "median" not in prediction:
        raise TypeError("export takes what predict or backtest returns. For a fit, use fit.save.")
    if suffix == ".nc":
        content = as_netcdf(prediction)
    elif suffix == ".csv":
        content = as_csv(prediction).encode()
    else:
        content = as_geojson(prediction).encode()
    write_atomically(path, content)
