"""The types of the arguments that callers pass, and how to filter and copy them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from pytensor.graph import Variable

from circopula.distributions.backend.handover import frozen

type Values = ArrayLike | Sequence
"""Numbers, dates or labels: a list, or an array of NumPy, pandas or xarray."""
type Arrays = dict[str, np.ndarray]
type Arguments = dict[str, Any]
"""A call's arguments by name, to repeat it with changes or to save it."""


def given(arguments: Arguments, *names: str) -> Arguments:
    """The named arguments, or all, that are not None."""
    wanted = names or arguments
    return {name: arguments[name] for name in wanted if arguments.get(name) is not None}


def owned(value: Any) -> Any:
    """A copy that nothing the caller does later can change, down to the arrays inside a prior."""
    if isinstance(value, Mapping):
        return {key: owned(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(owned, value))
    if isinstance(value, np.ndarray | pd.Series | pd.DataFrame | xr.DataArray):
        return value.copy()
    if isinstance(value, pd.Index):
        return value.copy(deep=True)
    return frozen(value) if isinstance(value, Variable) else value
