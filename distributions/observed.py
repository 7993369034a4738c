"""Observed angles with gaps, which PyMC would otherwise impute or refuse."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import pymc as pm
from numpy.typing import ArrayLike
from pytensor.graph import Variable

from circopula.distributions.backend.ops import Tensor
from circopula.distributions.component import Numbers, as_float


def as_array(values: object) -> np.ndarray:
    """A float array with NaN for whatever is missing or masked."""
    if isinstance(values, pd.Series | pd.DataFrame):
        values = values.to_numpy(dtype=float, na_value=np.nan)
    array = np.array(np.ma.filled(np.ma.asarray(values, dtype=float), np.nan))
    if np.isinf(array).any():
        raise ValueError(
            f"{np.isinf(array).sum()} of the values are infinite. Mark missing ones with NaN."
        )
    return array


def as_observed(values: Numbers) -> Tensor:
    """A tensor, since PyMC leaves the NaN in a tensor alone."""
    tensor = as_float(values if isinstance(values, Variable) else as_array(values))
    if tensor.ndim == 0:
        raise ValueError("Observed angles need at least one axis.")
    return tensor


def Data(
    name: str, values: ArrayLike, *, dims: str | Sequence[str] | None = None, **options: object
) -> Tensor:
    """`pm.Data` for angles with NaN, which `pm.Data` itself refuses. Change it by `set_value`."""
    array = as_array(values)
    container = pm.Data(name, np.nan_to_num(array), dims=dims, **options)
    container.set_value(array)
    return container
