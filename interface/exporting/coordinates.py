"""Which of a prediction's coordinates place it on a map, and the instants of its times."""

import pandas as pd
import xarray as xr

NO_ZONE = "The source gave no time zone. Times are on its clock, which need not be UTC."


def horizontal_names(prediction: xr.Dataset) -> list[str]:
    """Return the names of x and y, or of longitude and latitude; none if it lacks either."""
    by_axis = {coord.attrs.get("axis"): str(name) for name, coord in prediction.coords.items()}
    if "X" in by_axis and "Y" in by_axis:
        return [by_axis["X"], by_axis["Y"]]
    along_sites = [
        str(name)
        for name, coord in prediction.coords.items()
        if name != "site" and coord.dims == ("site",) and coord.dtype.kind == "f"
    ]
    return along_sites[:2] if len(along_sites) >= 2 else []


def dates(prediction: xr.Dataset) -> pd.DatetimeIndex | None:
    """Return the times, with their zone if it is known; None unless they are dates."""
    if "time" not in prediction.coords or prediction["time"].dtype.kind != "M":
        return None
    time = prediction["time"].variable
    index = pd.DatetimeIndex(time.to_index() if time.ndim else time.to_numpy().ravel())
    zone = prediction.attrs.get("time_zone")
    if index.tz is not None or not zone:
        return index
    try:
        return index.tz_localize(zone)
    except (KeyError, ValueError, TypeError) as error:
        raise ValueError(
            f"Cannot place the times in the time_zone {zone!r}. "
            'Give "UTC" or an offset such as "-09:00".'
        ) from error
