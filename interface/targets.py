"""Where to predict: a grid over the sites, or the rows of a file."""

from typing import Any

import numpy as np
import pandas as pd

from circopula.models.data.design import GROUP
from circopula.models.fit import Fit
from circopula.models.runtime.limits import require_memory
from circopula.reading import Source, read_table


def grid(fit: Fit, size: int) -> pd.DataFrame:
    """`size` points along each coordinate, over the box that holds the sites."""
    model: Any = fit.model
    if "site" not in model.axes:
        raise ValueError("--grid needs a fit with sites. For a series use --ahead or --at.")
    if size < 2:
        raise ValueError("--grid needs at least 2 points a side.")
    points = model.specification.angles.layout.sites.contiguous()
    require_memory(
        1e3 * float(size) ** points.shape[1], f"A grid of {size:,} a side", "Take a coarser one."
    )
    axes = np.linspace(points.min(axis=0), points.max(axis=0), size).T
    nodes = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(axes))
    return pd.DataFrame(
        nodes, columns=model.specification.angles.layout.sites.frame.columns
    ).drop_duplicates(ignore_index=True)


def from_file(
    fit: Fit, source: Source, dayfirst: bool | None = None, **reading: Any
) -> dict[str, Any]:
    """The arguments of `predict` for a table with the fit's own column names."""
    model: Any = fit.model
    coords = list(model.specification.angles.layout.sites.frame) if "site" in model.axes else []
    times = fit.metadata.get("time_columns") or ["time"]
    sources = {
        c: fit.metadata.get("group") or c if c == GROUP else c
        for c in model.specification.covariates.design.columns
    }
    variables = [str(name) for name in model.axes.get("variable", [])]
    table = read_table(source, columns=coords or variables or times, **reading)
    if variables:
        known = {
            v: table.numbers(table.find(v, "--at"), ()) if v in table else np.nan for v in variables
        }
        if not any(v in table for v in variables):
            raise ValueError(f"The file has none of the fit's variables: {', '.join(variables)}.")
        return {"given": pd.DataFrame(known).reset_index(drop=True)}
    # What is constant within each series or field need not be given again.
    data = {
        c: table.covariate(table.find(own, "--at"), ())
        for c, own in sources.items()
        if own in table
    }
    arguments: dict[str, Any] = {"data": pd.DataFrame(data) if data else None}
    when = None
    if "time" in model.axes and (not coords or all(name in table for name in times)):
        when = pd.Index(table.times(tuple(table.find(name, "--at") for name in times), dayfirst))
    if not coords:
        return arguments | {"at": when}
    names = [table.find(name, "--at") for name in coords]
    points = (
        table.lonlat(*names)
        if model.specification.angles.layout.sites.lonlat
        else np.column_stack([table.numbers(n, ()) for n in names])
    )
    sites = pd.DataFrame(points, columns=coords)
    if when is None:
        return arguments | {"at": sites}
    if data:
        raise ValueError("With covariates, --at takes sites alone; use Python for sites and times.")
    return {"at": (when.unique().sort_values(), sites.drop_duplicates(ignore_index=True))}
