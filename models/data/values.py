"""What callers hand over."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

type Values = ArrayLike | Sequence
"""Numbers, dates or labels: a list, or an array of NumPy, pandas or xarray."""
type Arrays = dict[str, np.ndarray]
type Arguments = dict[str, Any]
"""A call's arguments by name, to repeat it with changes or to save it."""


def given(arguments: Arguments, *names: str) -> Arguments:
    """The named arguments, or all, that are not None."""
    return {name: arguments[name] for name in names or arguments if arguments.get(name) is not None}
