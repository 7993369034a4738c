"""What every fit can do, whether it holds one estimate or a posterior."""

import warnings
from collections.abc import Iterator
from concurrent.futures import Executor
from functools import cached_property
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from circopula.models import checks, prediction
from circopula.models.base import CopulaModel
from circopula.models.data_findings import data_findings
from circopula.models.findings import Finding, FitWarning
from circopula.models.priors import Role
from circopula.models.scores import score_prediction
from circopula.models.summary import Summary, elements


class Fit:
    """A fitted model.

    Attributes:
        model: The model, with its data.
        metadata: Anything that JSON can hold; it is saved with the fit.
        comparison: After `select`, the table of candidates.
    """

    def __init__(self, model: CopulaModel, tree: xr.DataTree) -> None:
        self.model, self.tree = model, tree
        self.metadata: dict[str, Any] = {}
        self.comparison: pd.DataFrame | None = None
        self.stack: list[tuple[float, Fit]] = []

    @property
    def idata(self) -> xr.DataTree:
        """The ArviZ tree, in radians."""
        return self.tree

    @property
    def method(self) -> str:
        """One of "mle", "map" and "nuts"."""
        return self.tree.attrs["method"]

    def draws(self, count: int | None = None) -> list[list[np.ndarray]]:
        """Up to `count` evenly spaced draws of the free variables."""
        names = [rv.name for rv in self.model.graph.model.free_RVs]
        return prediction.spaced_draws(self.tree, names, count)

    def typical_draw(self) -> list[np.ndarray]:
        """The estimate, or the draw that stands for the posterior where one must."""
        return self.draws(1)[0]

    def reported(self) -> Iterator[tuple[str, Role, xr.DataArray]]:
        """The parameters that tables show."""
        graph = self.model.graph
        own = [rv.name for rv in graph.model.free_RVs if rv.name not in graph.declared.hidden]
        for name in dict.fromkeys([*graph.declared.roles, *own]):
            yield name, graph.declared.roles.get(name, Role()), self.tree["posterior"].dataset[name]

    def rows(self) -> Iterator[tuple[str, str, Role, Any]]:
        """For each row of a table: its label, variable, role and index."""
        for name, role, variable in self.reported():
            for label, index in elements(variable):
                yield label, name, role, index

    def in_units(self, role: Role, radians: Any, length: bool = False) -> Any:
        units = self.model.units
        if role.period and not length:
            return units.direction(radians, role.period)
        return units.length(radians) if role.angular else radians

    def _own_findings(self) -> list[Finding]:
        raise NotImplementedError

    @cached_property
    def findings(self) -> list[Finding]:
        """What to know before trusting the fit: convergence, walls, the seam, rounding."""
        return self._own_findings() + data_findings(self.model, self.typical_draw(), self.draws(10))

    def warn(self) -> None:
        for finding in self.findings:
            if finding.serious:
                warnings.warn(finding.text, FitWarning, stacklevel=4)

    def _summarise(self, table: pd.DataFrame, *notes: str) -> Summary:
        texts = [*notes, *(finding.text for finding in self.findings)]
        if len(self.stack) > 1:
            texts.append(
                f"These are the estimates of {self.model.describe()}. Predictions stack it with "
                f"{len(self.stack) - 1} more; see `comparison`."
            )
        return Summary.of(table, texts)

    @property
    def estimates(self) -> dict[str, Any]:
        """By parameter name, in the caller's units."""
        raise NotImplementedError

    def summary(self, prob: float = 0.95) -> Summary:
        raise NotImplementedError

    def __repr__(self) -> str:
        return f"<{self.method} fit of {self.model!r}>"

    def predict(
        self,
        at: Any = None,
        prob: float = 0.95,
        *,
        ahead: int | None = None,
        data: pd.DataFrame | None = None,
        given: Any = None,
        draws: int | None = None,
        joint: bool = False,
        random_seed: int | None = 0,
        executor: Executor | None = None,
    ) -> xr.Dataset:
        """Kriging, forecasts or imputation, in the caller's units.

        Args:
            at: New sites or times. With neither this nor `ahead`, the gaps are filled in.
            prob: The probability of the equal-tailed arc.
            ahead: Forecast this many steps beyond the last time.
            data: The covariates and groups at the new points.
            given: Other angles to condition on, with the same parameters. A plain array stands
                at the fit's times or, if its length differs, at the fit's spacing.
            draws: How many; by default 1,000, or fewer to keep them within 80 MB.
            joint: Draw whole fields or paths, not each point on its own.
            random_seed: Of the draws. The median and the arc are exact, and do not depend on it.
            executor: Where to run the tiles of a large prediction.

        Returns:
            `median`, `lower`, `upper`, `arc_length` (anticlockwise from `lower`) and `draws`.
        """
        request = prediction.Request(at, ahead, data, given, prob, draws, joint, random_seed)
        return prediction.predict(self.stack or [(1.0, self)], request, executor)

    def score(self, angles: Any, at: Any = None, prob: float = 0.95, **options: Any) -> pd.Series:
        """Circular CRPS, angular error, log score and coverage for held-out `angles`.

        `at` and the options are those of `predict`; NaN in `angles` is skipped.
        """
        executor = options.pop("executor", None)
        request = prediction.Request(at, prob=prob, truth=angles, **options)
        found = prediction.predict(self.stack or [(1.0, self)], request, executor)
        return score_prediction(found, self.model.periods, self.model.units)

    def simulate(self, draws: int = 200, random_seed: int | None = None) -> xr.DataArray:
        """New data sets of the same design, with the same gaps: the posterior predictive."""
        return checks.simulate(self, draws, random_seed)

    def residuals(self) -> xr.DataArray:
        """Rosenblatt residuals: independent and standard normal, if the model is right."""
        return checks.residuals(self)

    def predictive_check(self, draws: int = 500, random_seed: int | None = None) -> pd.DataFrame:
        """Statistics of the data beside their spread over simulated data sets."""
        return checks.predictive_check(self, draws, random_seed)

    def log_likelihood(self, by: str | None = None) -> xr.DataArray:
        """Pointwise values for `az.loo`: `by` "replicate", or by "angle" given all the others."""
        return checks.log_likelihood(self, by)

    def save(self, path: str | PathLike) -> None:
        """Write one NetCDF file, which `circopula.load` and ArviZ open."""
        from circopula.models.storage import save

        save(self, path)
