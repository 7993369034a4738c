"""What a prediction says of itself, so that it can be exported without its fit."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from circopula.distributions.numerics.angles import TURN

FROM_METADATA = ("convention", "direction", "label", "quantity")


def dataset(
    variables: Mapping[str, tuple],
    axes: Mapping[str, pd.Index],
    coords: Mapping[str, tuple[str, np.ndarray]],
) -> xr.Dataset:
    """A coordinate whose name is taken gets a suffix, and keeps its own as `long_name`."""
    taken, named = {*variables, *axes, "draw"}, {}
    for position, (own, (dim, values)) in enumerate(coords.items()):
        name = own
        while name in taken or name in named or (name != own and name in coords):
            name += "_coordinate"
        axis = {"axis": "XY"[position]} if position < 2 <= len(coords) else {}
        named[name] = dim, values, {"long_name": own} | axis
    return xr.Dataset(variables, {**axes, **named})


def kinds(periods: np.ndarray, axes: Mapping[str, pd.Index]) -> dict[str, object]:
    """Attributes that tell of values which are not directions on the whole circle."""
    found: dict[str, object] = {"axial": 1} if (periods < TURN).any() else {}
    if (linear := np.isnan(periods)).any():
        found["linear"] = 1
        if "variable" in axes and not linear.all():
            found["angles"] = [str(name) for name in axes["variable"][~linear]]
    return found


def described(prediction: xr.Dataset, metadata: Mapping[str, object]) -> xr.Dataset:
    """With what the fit knows of its source."""
    dated = "time" in prediction.dims and prediction["time"].dtype.kind == "M"
    names = FROM_METADATA + ("time_zone",) * dated
    return prediction.assign_attrs({k: metadata[k] for k in names if metadata.get(k) is not None})
