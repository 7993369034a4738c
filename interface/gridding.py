"""The variables of a tidy table, laid on a model's axes."""

import numpy as np
import xarray as xr

from circopula.reading import Observations


def each_variable(observations: Observations, rows: xr.DataArray) -> dict[str, xr.DataArray]:
    """Every variable by name, on the axes of `rows`, which has each cell's row or −1 for none."""
    variables = {}
    for name in (*observations.angles, *observations.linear):
        values = np.append(observations.frame[name].to_numpy(float), np.nan)  # row −1 is NaN
        variables[name] = rows.copy(data=values[rows.data])
    return variables
