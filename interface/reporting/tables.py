"""DataFrames as the rows of text that the page shows."""

import numpy as np
import pandas as pd

HEADINGS = {
    "std_error": "standard error",
    "wald_misleads": "standard error misleads",
    "mcse": "Monte Carlo error",
    "ess_bulk": "effective draws",
    "ess_tail": "in the tails",
    "r_hat": "R̂",
}


def _cell(value: str | float) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else ""
    if isinstance(value, str):
        return value
    if np.isnan(value):
        return "–"
    if abs(value) < 1e4:  # from there on, four digits would need a power of ten
        return f"{value:.4g}"
    return f"{value:,.0f}"


def as_text(table: pd.DataFrame) -> dict[str, list]:
    """The headings as `columns`, and as `rows` each label with its cells."""
    headings = [HEADINGS.get(name, name.replace("_", " ")) for name in table]
    rows = [(label, [_cell(value) for value in row]) for label, *row in table.itertuples()]
    return {"columns": headings, "rows": rows}
