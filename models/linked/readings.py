"""A caller's readings of several variables, taken apart; and results put together again."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from circopula.distributions.observed import as_array
from circopula.models.data.labels import respelled
from circopula.models.data.values import Values
from circopula.models.linked.beliefs import Belief
from circopula.models.linked.parts import Linked
from circopula.models.linked.recipe import Recipe, Table
from circopula.models.prediction.labels import kinds


def by_variable(recipe: Recipe, readings: Values) -> dict[str, Values]:
    """Split readings by their columns, their dimension `variable`, or their last axis.

    A named variable that is left out is all NaN.
    """
    names = list(recipe.table)
    if isinstance(readings, xr.Dataset):
        readings = readings.to_dataarray("variable")
    if isinstance(readings, xr.DataArray) and "variable" in readings.coords:
        whole = readings.reindex(variable=names)
        return {name: whole.sel(variable=name, drop=True) for name in names}
    if isinstance(readings, pd.DataFrame):
        labels = [str(respelled(label, names)) for label in readings.columns]
        if not set(labels).isdisjoint(names):
            frame = readings.set_axis(labels, axis=1).reindex(columns=names)
            return {name: frame[name] for name in names}
    if np.shape(readings)[-1:] != (len(names),):
        raise ValueError(f"Other readings need the fit's {len(names)} columns: {names}.")
    columns = np.moveaxis(np.atleast_2d(as_array(readings)), -1, 0)
    return dict(zip(names, columns, strict=True))


def stacked(recipe: Recipe, table: Table) -> xr.DataArray:
    """The table as one array, with `variable` as its last dimension."""
    whole = xr.concat(table.values(), pd.Index(list(table), name="variable")).rename(None)
    whole = whole.transpose(..., "variable")
    return whole.rename(time="row") if recipe.in_rows else whole


def gathered(linked: Linked, beliefs: Mapping[str, Belief], like: xr.DataArray) -> xr.Dataset:
    """The variables' beliefs as one dataset, laid out as `MultivariateModel`'s predictions are."""
    dims = (*like.dims, "variable")
    variables = {}
    for name in beliefs[linked.recipe.lead]:
        values = np.stack([belief[name] for belief in beliefs.values()], axis=like.ndim)
        variables[name] = ((*dims, "draw"), values) if name == "draws" else (dims, values)
    axis = {"variable": pd.Index(list(beliefs))}
    whole = xr.Dataset(variables, like.coords).assign_coords(axis)
    if linked.recipe.in_rows and "time" in dims:
        whole = whole.rename(time="row")
    return whole.assign_attrs(kinds(linked.periods, axis))
