"""A table that prints its notes, and the names of its rows."""

import html
import textwrap
from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

LINE_WIDTH = 100  # characters, to which printed notes are wrapped


class Summary(pd.DataFrame):
    """A DataFrame with `notes`, which it shows beneath itself."""

    _metadata = ["notes"]
    notes: list[str]

    @classmethod
    def of(cls, table: pd.DataFrame, notes: list[str]) -> "Summary":
        summary = cls(table)
        summary.notes = notes
        return summary

    def to_string(self, *arguments: object, **options: object) -> str:
        options.setdefault("float_format", "{:.5g}".format)
        table = pd.DataFrame(self).to_string(*arguments, **options)
        if not table:  # None, if it was written to a buffer
            return table
        notes = [
            textwrap.fill(note, LINE_WIDTH, initial_indent="* ", subsequent_indent="  ")
            for note in self.notes
        ]
        return "\n".join([table, *notes])

    def __repr__(self) -> str:
        return self.to_string()

    def _repr_html_(self) -> str:
        notes = "".join(f"<li>{html.escape(note)}</li>" for note in self.notes)
        return f"{pd.DataFrame(self).to_html(float_format='{:.5g}'.format)}<ul>{notes}</ul>"


def elements(variable: xr.DataArray) -> Iterator[tuple[str, tuple[int, ...]]]:
    """The label and index of each element; of a correlation matrix, those above the diagonal."""
    dims = [dim for dim in variable.dims if dim not in ("chain", "draw")]
    is_symmetric = len(dims) == 2 and dims[1] == f"other_{dims[0]}"
    if not dims:
        yield str(variable.name), ()
        return
    for index in np.ndindex(*(variable.sizes[dim] for dim in dims)):
        if is_symmetric and index[0] >= index[1]:
            continue
        labels = [str(variable[dim].values[i]) for dim, i in zip(dims, index, strict=True)]
        yield f"{variable.name}[{', '.join(labels)}]", index
