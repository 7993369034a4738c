"""Where to predict: a grid over the sites, or the rows of a file."""

import numpy as np
import pandas as pd

from circopula.models.data.design import GROUP
from circopula.models.data.sites import Sites
from circopula.models.data.values import Arguments
from circopula.models.fit import Fit
from circopula.models.runtime.limits import require_memory
from circopula.reading import Source, read_table
from circopula.reading.columns.times import read_times
from circopula.reading.sources import ForFit
from circopula.reading.tables.table import Table

BYTES_PER_NODE = 1e3  # chosen, not measured: a node's coordinates, its arc and its row of text


def grid(fit: Fit, size: int) -> pd.DataFrame:
    """`size` points along each coordinate, over the box that holds the sites."""
    sites = fit.result.spec.angles.layout.sites
    if sites is None:
        raise ValueError("--grid needs a fit with sites. For a series use --ahead or --at.")
    if size < 2:
        raise ValueError("--grid needs at least 2 points a side.")
    points = sites.contiguous()
    count = float(size) ** points.shape[1]
    require_memory(BYTES_PER_NODE * count, f"A grid of {size:,} a side", "Take a coarser one.")
    axes = np.linspace(points.min(axis=0), points.max(axis=0), size).T
    nodes = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(axes))
    return pd.DataFrame(nodes, columns=sites.frame.columns).drop_duplicates(ignore_index=True)


def _has_all(table: Table, names: list[str]) -> bool:
    return all(name in table for name in names)


def _covariate_columns(fit: Fit) -> dict[str, str]:
    """For each of the model's covariates, the name of its column in a file."""
    columns = {name: name for name in fit.result.spec.covariates.design.columns}
    if GROUP in columns and fit.metadata.get("group"):
        columns[GROUP] = fit.metadata["group"]
    return columns


def _known_variables(table: Table, variables: list[str]) -> pd.DataFrame:
    """A column for each variable, with NaN for those that the table lacks."""
    if not any(name in table for name in variables):
        raise ValueError(f"The file has none of the fit's variables: {', '.join(variables)}.")
    columns = {
        name: table.numbers(table.find(name, "--at"), None) if name in table else np.nan
        for name in variables
    }
    return pd.DataFrame(columns).reset_index(drop=True)


def _covariates(table: Table, columns: dict[str, str]) -> pd.DataFrame | None:
    """Those that the table has. What is constant within each series or field may be left out."""
    present = {
        name: table.covariate(table.find(column, "--at"), None)
        for name, column in columns.items()
        if column in table
    }
    return pd.DataFrame(present) if present else None


def _times(fit: Fit, table: Table, columns: list[str], dayfirst: bool | None) -> pd.Index:
    """The table's times; with their zone, if the fit has one to convert them to."""
    times = pd.Index(read_times(table, [table.find(name, "--at") for name in columns], dayfirst))
    if table.clock.zone and fit.metadata.get("time_zone") and isinstance(times, pd.DatetimeIndex):
        return times.tz_localize(table.clock.zone)
    return times


def _points(table: Table, sites: Sites) -> pd.DataFrame:
    """The table's coordinates, under the names that the fit's sites have."""
    columns = [table.find(name, "--at") for name in sites.frame]
    if sites.lonlat:
        points = table.lonlat(*columns)
    else:
        points = np.column_stack([table.numbers(name, None) for name in columns])
    return pd.DataFrame(points, columns=list(sites.frame))


def from_file(
    fit: Fit,
    source: Source,
    dayfirst: bool | None,
    decimal: str | None,
    encoding: str | None,
    sheet: str | None,
) -> Arguments:
    """The arguments of `predict` for a table with the fit's own column names."""
    layout = fit.result.spec.angles.layout
    time_columns = fit.metadata.get("time_columns") or ["time"]
    covariate_columns = _covariate_columns(fit)
    variables = [str(name) for name in fit.model.axes.get("variable", [])]
    if layout.sites is not None:
        place_columns = expected = list(layout.sites.frame)
    else:
        place_columns = time_columns
        expected = [*variables, *time_columns] if "time" in layout.axes else list(variables)
        expected += covariate_columns.values()
    has_dates = isinstance(layout.axes.get("time"), pd.DatetimeIndex)
    table = read_table(
        ForFit(source, has_dates), columns=expected, decimal=decimal, encoding=encoding, sheet=sheet
    )

    has_places = _has_all(table, place_columns)
    if variables:
        has_readings = any(name in table for name in variables)
        if has_readings or not has_places or "variable" in layout.axes:
            return {"given": _known_variables(table, variables)}
    data = _covariates(table, covariate_columns)
    if data is not None and not has_places:
        return {"data": data}  # new rows, at no time or site

    times = None
    if "time" in layout.axes and (layout.sites is None or _has_all(table, time_columns)):
        times = _times(fit, table, time_columns, dayfirst)
    if layout.sites is None:
        return {"data": data, "at": times}
    points = _points(table, layout.sites)
    if times is None:
        return {"data": data, "at": points}
    if data is not None:
        raise ValueError("With covariates, --at takes sites alone; use Python for sites and times.")
    return {"at": (times.unique().sort_values(), points.drop_duplicates(ignore_index=True))}
