"""ERA5's `expver`, which is 1 for final data and 5 for the latest months' preliminary data.

It is either a dimension, along which each time has mostly one value, or a label of each time.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from circopula.reading.errors import plural, quote
from circopula.reading.grids.arrays import Arrays, Values

VERSION = "expver"
MERGED_VERSIONS = f"Merged the versions in {quote(VERSION)}, taking the final one (1) first"


def merge_versions(arrays: Arrays, values: Values, axis: int) -> np.ndarray:
    """Drop the axis of the versions, taking the final value or else the first that is known."""
    versions = np.moveaxis(np.asarray(values), axis, 0)
    final_first = versions[np.argsort(~_is_final(arrays), kind="stable")]
    first_known = np.argmax(pd.notna(final_first), axis=0)
    return np.take_along_axis(final_first, first_known[None], axis=0)[0, ...]


def prefer_final_times(arrays: Arrays, dims: Sequence[str], notes: list[str]) -> None:
    """Where each time has a version, drop preliminary times that also came as final ones."""
    if VERSION not in arrays.variables or len(arrays.dims(VERSION)) != 1:
        return
    (time,) = arrays.dims(VERSION)
    if time not in dims or arrays.dims(time) != (time,):
        return
    is_final = _is_final(arrays)
    times = pd.Index(arrays.values(time))
    if is_final.any() and not is_final.all():
        is_replaced = ~is_final & times.isin(times[is_final])
        arrays.keep(time, ~is_replaced)
        n_preliminary = int((~is_final & ~is_replaced).sum())
        notes.append(f"{MERGED_VERSIONS} and preliminary data for {plural(n_preliminary, 'time')}.")


def _is_final(arrays: Arrays) -> np.ndarray:
    versions = pd.to_numeric(np.ravel(arrays.values(VERSION)), errors="coerce")  # also "0001"
    return np.asarray(versions == 1)
