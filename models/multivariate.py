"""Several variables measured together."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd

from circopula.distributions.kernels import Kernel
from circopula.distributions.observed import as_array
from circopula.models.base import CopulaModel, Pairs, Targets
from circopula.models.dependence import Dependence
from circopula.models.priors import Declarer
from circopula.models.spatial import axis_labels


class MultivariateModel(CopulaModel):
    """Independent rows of variables, each variable with a marginal of its own.

    To predict some variables from the others, call `fit.predict(given=rows)` with NaN in `rows`.

    Args:
        angles: (row, variable), with NaN where missing. Columns with a linear marginal, such as
            "weibull", keep their own unit.
        marginal: One family for all, a list with one for each column, or a dictionary by column
            name, in which von Mises is the default.
        kernel: "unstructured", or a kernel on positions such as "exchangeable".
        options: See `CopulaModel`. Covariates need a row for each row of `angles`.
    """

    replicate_axis = "row"

    def __init__(
        self,
        angles: Any,
        *,
        marginal: Any = "vonmises",
        kernel: Any = "unstructured",
        **options: Any,
    ) -> None:
        table = as_array(angles)
        if table.ndim != 2 or table.shape[1] < 2:
            raise ValueError(f"angles must have the shape (rows, 2 or more), not {table.shape}.")
        rows, variables = axis_labels(angles, 2)
        if isinstance(marginal, Mapping):
            if unknown := set(marginal) - set(variables):
                raise ValueError(
                    f"marginal names {unknown}, but the columns are {list(variables)}."
                )
            marginal = [marginal.get(name, "vonmises") for name in variables]
        marginal = (
            list(marginal) if isinstance(marginal, list | tuple) else [marginal] * len(variables)
        )
        if len(marginal) != len(variables):
            raise ValueError(f"There are {len(marginal)} marginals for {len(variables)} columns.")
        self.dependence = Dependence(kernel)
        axes = {"row": rows, "variable": variables}
        super().__init__(table, axes, False, {"kernel": kernel}, marginal=marginal, **options)
        if self.design.columns and self.rows.shape[1] > 1:
            raise ValueError("Covariates and groups need one row for each row of angles.")

    def _kernel(self, declare: Declarer) -> Kernel:
        return self.dependence.build(self._positions(), declare, "variable")

    def _positions(self) -> np.ndarray:
        return np.arange(self.table.shape[1], dtype=float)[:, None]

    def _rebuilt_for(self, angles: Any) -> Self:
        names = self.axes["variable"]
        if isinstance(angles, pd.DataFrame) and angles.columns.isin(names).any():
            return self.replace(angles=angles.reindex(columns=names))  # what is left out is unknown
        if np.shape(angles)[-1:] != names.shape:
            raise ValueError(f"Other rows need the fit's {names.size} columns: {list(names)}.")
        return self.replace(angles=pd.DataFrame(np.atleast_2d(as_array(angles)), columns=names))

    def targets(self, at: Any, ahead: int | None) -> Targets:
        if at is not None or ahead is not None:
            raise ValueError("Use predict(given=rows), with NaN for the values to predict.")
        return Targets({"variable": self.axes["variable"]}, [self._positions()], own=True)

    def neighbour_pairs(self) -> dict[str, Pairs]:
        names, (first, second) = self.axes["variable"], np.triu_indices(self.table.shape[1], 1)
        return {
            f"{names[i]} and {names[j]}": (i[None], j[None])
            for i, j in zip(first, second, strict=True)
        }
