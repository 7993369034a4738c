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
    """Return a new float array, with NaN for whatever is missing or masked."""
    if isinstance(values, pd.Series | pd.DataFrame):
        values = values.to_numpy(dtype=float, na_value=np.nan)
    array = np.array(np.ma.filled(np.ma.asarray(values, dtype=float), np.nan))
    if np.isinf(array).any():
        raise ValueError(
            f"{np.isinf(array).sum()} of the values are infinite. Mark missing ones with NaN."
        )
    return array


def as_observed(values: Numbers) -> Tensor:
    """Return the angles as a tensor: PyMC would impute the NaN in an array, but not in that."""
    tensor = as_float(values if isinstance(values, Variable) else as_array(values))
    if tensor.ndim == 0:
        raise ValueError("Observed angles need at least one axis.")
    return tensor


def Data(
    name: str, values: ArrayLike, *, dims: str | Sequence[str] | None = None, **options: object
) -> Tensor:
    """`pm.Data` for angles with NaN, which `pm.Data` itself refuses.

    Args:
        name: The variable's name in the current model.
        values: Angles in radians. Masked and missing entries become NaN.
        dims: The names of their axes, as for `pm.Data`.
        **options: Passed on to `pm.Data`.

    Returns:
        A shared variable to pass as `observed`. Change its angles with its `set_value`.

    Examples:
        >>> with pm.Model():
        ...     angles = cc.Data("angles", [0.1, np.nan, 0.4])
        ...     y = cc.CircularCopula("y", cc.VonMises(0.0, 2.0), cc.AR1(0.5), observed=angles)
        >>> angles.set_value(np.array([np.nan, 0.2, 0.3]))
        >>> angles.get_value()
        array([nan, 0.2, 0.3])
    """
    array = as_array(values)
    container = pm.Data(name, np.nan_to_num(array), dims=dims, **options)
    container.set_value(array)
    return container
