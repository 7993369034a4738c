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
    """A dataset with these axes, and further coordinates such as the sites' positions.

    A coordinate whose name is taken gets a suffix, and keeps its original as `long_name`.
    """
    taken = {*variables, *axes, "draw"}
    named: dict[str, tuple] = {}
    for position, (original, (dim, values)) in enumerate(coords.items()):
        name = original
        while name in taken or name in named or (name != original and name in coords):
            name += "_coordinate"
        attributes = {"long_name": original}
        if len(coords) >= 2 and position < 2:
            attributes["axis"] = "XY"[position]
        named[name] = dim, values, attributes
    return xr.Dataset(variables, {**axes, **named})


def on_axes(name: str, values: np.ndarray, axes: Mapping[str, pd.Index]) -> tuple:
    """A prediction's variable as (dims, values). The draws' own axis goes from first to last."""
    shape = tuple(map(len, axes.values()))
    if name == "draws":
        return (*axes, "draw"), np.moveaxis(values.reshape(len(values), *shape), 0, -1)
    return tuple(axes), values.reshape(shape)


def kinds(periods: np.ndarray, axes: Mapping[str, pd.Index]) -> dict[str, object]:
    """Attributes that tell of values which are not directions on the whole circle."""
    attributes: dict[str, object] = {}
    if (periods < TURN).any():
        attributes["axial"] = 1
    linear = np.isnan(periods)
    if linear.any():
        attributes["linear"] = 1
        if "variable" in axes and not linear.all():
            attributes["angles"] = [str(name) for name in axes["variable"][~linear]]
    return attributes


def described(prediction: xr.Dataset, metadata: Mapping[str, object]) -> xr.Dataset:
    """The prediction, with what the fit knows of its source as attributes."""
    names = list(FROM_METADATA)
    if "time" in prediction.dims and prediction["time"].dtype.kind == "M":
        names.append("time_zone")
    known = {name: metadata[name] for name in names if metadata.get(name) is not None}
    return prediction.assign_attrs(known)
