"""The fit of a direction with its speed, or of several angles in time."""

from concurrent.futures import Executor
from functools import cached_property
from os import PathLike
from typing import Protocol, cast

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from circopula.models.archive import linked as archive
from circopula.models.checks import replicates
from circopula.models.data.values import Values
from circopula.models.estimation.point import Point
from circopula.models.estimation.result import Estimates, Result
from circopula.models.estimation.summary import Summary
from circopula.models.findings import Finding
from circopula.models.fit import Fit, Model
from circopula.models.linked import backtest, prediction, sectors, simulation, summary
from circopula.models.linked.parts import Linked
from circopula.models.linked.readings import stacked
from circopula.models.point_fit import PointFit
from circopula.models.posterior_fit import PosteriorFit
from circopula.models.prediction.origins import Horizon
from circopula.models.prediction.scores import mean_scores
from circopula.models.prediction.tiles import Request


class LinkedModelLike(Model, Protocol):
    def part_of(self, result: Result) -> Fit: ...


class LinkedFit[M: LinkedModelLike](Fit[M]):
    """Predictions, records and residuals have the dimension `variable`, and draws are joint.

    Each estimate has a first axis, for the variables that have that parameter. What is not
    described here, such as `tests` and `means`, is of the first angle.
    """

    def __init__(self, model: M, linked: Linked) -> None:
        super().__init__(model, linked.lead.tree)
        self.linked = linked

    @cached_property
    def parts(self) -> dict[str, Fit]:
        """An ordinary fit for each variable. A speed's has the coefficients of its harmonics."""
        parts = {name: self.model.part_of(result) for name, result in self.linked.shown.items()}
        for name, part in parts.items():
            part.metadata |= self.metadata | {"label": name}
            part.metadata.pop("choice", None)
        return parts

    @cached_property
    def tree(self) -> xr.DataTree:
        lead = self.linked.lead.tree
        readings = stacked(self.linked.recipe, self.linked.recipe.table)
        radians = self.result.spec.angles.units.to_radians(readings.data)
        is_speed = np.isnan(self.linked.periods)
        observed = readings.copy(data=np.where(is_speed, readings, radians))
        groups = {
            "/": xr.Dataset(attrs=lead.attrs),
            "observed_data": observed.to_dataset(name="y"),
            "posterior": summary.merged_group(self.linked, "posterior"),
        }
        if "sample_stats" in lead:
            divergences = sum(
                result.tree["sample_stats"].dataset["diverging"].astype(int)
                for result in self.linked.shown.values()
            )
            groups["sample_stats"] = xr.Dataset({"diverging": divergences > 0})
        return xr.DataTree.from_dict(groups)

    @property
    def idata(self) -> xr.DataTree:
        """The ArviZ tree, in radians. Each of the `parts` has a fuller one."""
        return self.tree

    @property
    def estimates(self) -> Estimates:
        """`corr` is no parameter: it is the correlation of the readings' own normal scores."""
        merged = summary.merged_estimates(self.linked, lambda result: result.estimates)
        return merged | {"corr": summary.score_correlations(self.linked)}

    @cached_property
    def findings(self) -> list[Finding]:
        return summary.findings(self.linked)

    def summary(self, prob: float = 0.95) -> Summary:
        table = summary.merged_rows(self.linked, lambda result: result.summary(prob))
        notes = list(summary.notes(self.linked))
        if self.result.in_stages and not self.result.spec.structure.independent:
            notes.append("Marginals were fitted first, and their intervals allow for dependence.")
        return Summary.of(table, notes + [finding.text for finding in self.findings])

    def _variables(self) -> dict[str, Result]:
        return dict(self.linked.shown)

    def _predict(self, request: Request, executor: Executor | None) -> xr.Dataset:
        return prediction.predict(self.linked, request, executor)

    def _scores(self, prediction: xr.Dataset) -> pd.Series:
        periods = self.result.spec.angles.units.length(self.linked.periods)
        scores = mean_scores(prediction, periods)
        if self.linked.recipe.is_vector:
            draws, observed = prediction["draws"].data, prediction["observed"].data
            energies = backtest.vector_energy(self.linked, draws, observed)
            scores["energy"] = pd.Series(energies.ravel()).mean()  # skips NaN
        return scores

    def _backtest(self, readings: Values, ahead: Horizon, request: Request) -> xr.Dataset:
        return backtest.backtest(self.linked, readings, ahead, request)

    def sectors(self, count: int = 12) -> pd.DataFrame:
        """The wind rose: a row for each sector, labelled by its centre, from north on.

        Returns:
            `time` and `energy`, the shares of the time and of the speed cubed, which sum to 1
            without the calms; and `speed`, the mean. Each comes again as `observed_time` and so
            on. For a rose that follows the data's lobes, fit with `marginal="fourier"`.
        """
        north = np.pi / 2 if self.metadata.get("convention") == "math" else 0.0
        return sectors.sectors(self.linked, count, north)

    def simulate(
        self, draws: int = 200, random_seed: int | None = None, *, at: Values | None = None
    ) -> xr.DataArray:
        """Synthetic records. A calm has a speed of 0 and no direction.

        Args:
            draws: How many records.
            random_seed: For the same records again.
            at: Times at the fit's spacing, such as the hours of a year. The records then have no
                gaps. By default they have the data's own times and gaps.
        """
        records = simulation.simulate(self.linked, draws, random_seed, self._on_clock(at))
        return stacked(self.linked.recipe, records)

    def residuals(self) -> xr.DataArray:
        """Rosenblatt residuals: of the first angle, and of each other variable given its leader."""
        residuals = {
            name: replicates.residuals(result) for name, result in self.linked.factors.items()
        }
        return stacked(self.linked.recipe, residuals).rename("residual")

    def predictive_check(self, draws: int = 500, random_seed: int | None = None) -> pd.DataFrame:
        return simulation.predictive_check(self.linked, draws, random_seed)

    def log_likelihood(self, by: str | None = None) -> xr.DataArray:
        """Pointwise values for `az.loo`, summed over the variables that were read together."""
        terms = [replicates.log_likelihood(result, by) for result in self.linked.factors.values()]
        aligned = xr.align(*terms, join="outer", fill_value=0, exclude=("chain", "draw"))
        return aligned[0].copy(data=sum(term.data for term in aligned))

    def save(self, path: str | PathLike) -> None:
        archive.write(self.linked, self.tree, self.metadata, path)


class LinkedPointFit[M: LinkedModelLike](LinkedFit[M], PointFit[M]):
    def _points(self) -> list[Point]:
        """The results whose likelihoods multiply to the joint one."""
        return cast(list[Point], list(self.linked.factors.values()))

    @property
    def std_errors(self) -> Estimates:
        return summary.merged_estimates(self.linked, lambda point: cast(Point, point).std_errors)

    @property
    def loglik(self) -> float:
        """Of all the variables together: a density per radian, and per unit of speed."""
        return sum(point.loglik for point in self._points())

    @property
    def converged(self) -> bool:
        return all(result.converged for result in [*self._points(), *self.linked.own.values()])

    @property
    def n_parameters(self) -> int:
        count = sum(point.n_parameters for point in self._points())
        for name in self.linked.recipe.table:
            if link := self.linked.link_of(name):
                count += link.n_coefficients
        return count

    @property
    def aic(self) -> float:
        return 2 * self.n_parameters - 2 * self.loglik

    @property
    def bic(self) -> float:
        count = sum(point.spec.angles.n_used for point in self._points())
        return float(np.log(count)) * self.n_parameters - 2 * self.loglik

    def intervals(self, prob: float = 0.95) -> pd.DataFrame:
        return summary.merged_rows(self.linked, lambda point: cast(Point, point).intervals(prob))

    def profile(self, name: str, values: ArrayLike) -> pd.Series:
        """Of a row of the summary, such as "scale[speed]"; a bare name is the first angle's."""
        for variable, result in self.linked.shown.items():
            for label, *_ in result.rows():
                if summary.row_label(variable, label) == name:
                    return cast(Point, result).profile(label, values)
        return super().profile(name, values)


class LinkedPosteriorFit[M: LinkedModelLike](LinkedFit[M], PosteriorFit[M]):
    """Each variable's posterior, drawn apart from the others'."""
