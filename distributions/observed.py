"""Observed angles with gaps, which PyMC would otherwise impute or refuse."""

from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph import Variable

from circopula.distributions.component import as_float
from circopula.distributions.ops import Tensor


def as_array(values: Any) -> np.ndarray:
    """A float array with NaN for whatever is missing or masked."""
    if hasattr(values, "to_numpy") and hasattr(values, "iloc"):
        values = values.to_numpy(dtype=float, na_value=np.nan)
    array = np.array(np.ma.filled(np.ma.asarray(values, dtype=float), np.nan))
    if np.isinf(array).any():
        raise ValueError(
            f"{np.isinf(array).sum()} of the values are infinite. Mark missing ones with NaN."
        )
    return array


def as_observed(values: Any) -> Tensor:
    """A tensor, since PyMC leaves the NaN in a tensor alone."""
    tensor = as_float(values if isinstance(values, Variable) else as_array(values))
    if tensor.ndim == 0:
        raise ValueError("Observed angles need at least one axis.")
    return tensor


def Data(name: str, values: Any, **options: Any) -> Tensor:
    """`pm.Data` for angles with NaN, which `pm.Data` itself refuses. Change it by `set_value`."""
    array = as_array(values)
    container = pm.Data(name, np.nan_to_num(array), **options)
    container.set_value(array)
    return container
