"""The interface of a variable that is modelled given an angle, its leader."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from circopula.distributions.numerics.angles import TURN
from circopula.models.data.angles import Angles
from circopula.models.estimation.result import Result
from circopula.models.linked.trends import Coverage


@dataclass(frozen=True, eq=False)
class Leader:
    name: str
    angles: Angles
    """The fitted ones."""

    def phases(self, leading: np.ndarray) -> np.ndarray:
        """Its values as radians on the full circle, where axes count twice over."""
        return self.angles.units.to_radians(leading) * (TURN / self.angles.periods)

    @cached_property
    def _coverage(self) -> Coverage:
        return Coverage(self.phases(self.angles.table.ravel()))

    def covered_phases(self, leading: np.ndarray) -> np.ndarray:
        """The phases, moved into the part of the circle that the fitted angles cover."""
        return self._coverage.nearest(self.phases(leading))


@dataclass(frozen=True, eq=False)
class Link:
    """A ready model is fitted to the variable's `response`, which is independent of the leader.

    All values are in the caller's units. `leading` holds the leader's, and NaN where unknown.
    """

    leader: Leader
    result: Result

    @property
    def n_coefficients(self) -> int:
        """How many were estimated outside the ready model."""
        return 0

    def response(self, values: xr.DataArray, leading: xr.DataArray) -> xr.DataArray:
        """What the ready model takes in place of the variable's values."""
        raise NotImplementedError

    def covariates(self, leading: xr.DataArray) -> pd.DataFrame | None:
        """The ready model's covariates, with a row for each value of `leading`, if it has any."""
        return None

    def values(self, responses: np.ndarray, stated: xr.DataArray, drawn: np.ndarray) -> np.ndarray:
        """Turn responses (..., draw) into the variable, with the leader as `drawn` (..., draw).

        The responses were drawn with the covariates of the leader's `stated` values (...).
        """
        raise NotImplementedError

    def given(self, values: xr.DataArray, leading: xr.DataArray) -> Result:
        """The result with the same parameters, and other readings to condition on."""
        response, covariates = self.response(values, leading), self.covariates(leading)
        return self.result.with_spec(self.result.spec.restated(response, covariates))
