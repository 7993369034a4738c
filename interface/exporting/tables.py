"""A prediction as rows, and those as CSV."""

import pandas as pd
import xarray as xr


def table_of(prediction: xr.Dataset) -> pd.DataFrame:
    """Return a row for each target: its labels and coordinates, then the median and the arc."""
    summary = prediction.drop_dims("draw", errors="ignore")
    if not summary.dims:
        summary = summary.expand_dims("target")
    table = summary.to_dataframe(dim_order=summary["median"].dims).reset_index()
    labels = [column for column in table if column not in summary.data_vars]
    return table[[*labels, *summary.data_vars]]


def _escape_formula(cell: object) -> object:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    if not isinstance(cell, str) or not cell.lstrip().startswith(("=", "+", "-", "@")):
        return cell
    is_number = pd.notna(pd.to_numeric(cell, errors="coerce"))
    return cell if is_number else f"'{cell}"


def as_csv(prediction: xr.Dataset) -> str:
    table = table_of(prediction)
    for name in table:
        if table[name].dtype.kind in "OUT":
            table[name] = table[name].map(_escape_formula)
    table = table.rename(columns=_escape_formula)
    return table.to_csv(index=False, float_format="%.10g", lineterminator="\n")
