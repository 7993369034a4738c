"""What every fit can do, whether it holds one estimate or a posterior."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from functools import cached_property
from os import PathLike
from typing import Any, ClassVar, Protocol, Self, cast

import pandas as pd
import xarray as xr

from circopula.models.archive import fits
from circopula.models.briefing import brief_of
from circopula.models.checks import hypotheses, replicates
from circopula.models.checks.data_findings import findings_of
from circopula.models.data.spreads import sample_notes
from circopula.models.data.times import on_clock
from circopula.models.data.values import Values
from circopula.models.estimation.brief import Brief
from circopula.models.estimation.result import Estimates, Result
from circopula.models.estimation.summary import Summary
from circopula.models.findings import Finding, extra, warn
from circopula.models.prediction import effects, ready, scores
from circopula.models.prediction.backtest import backtest
from circopula.models.prediction.cells import Chosen
from circopula.models.prediction.continuation import arrange_later
from circopula.models.prediction.labels import described
from circopula.models.prediction.origins import Horizon
from circopula.models.prediction.tiles import Request
from circopula.models.runtime.parallel import PredictionSeed
from circopula.models.specification.families import is_ours
from circopula.models.specification.specification import Specification


class Model(Protocol):
    """What a fit needs of its model."""

    specification: Specification


def _whole_circle_notes(result: Result, summary: Summary) -> list[str]:
    """A note that names the angles whose interval is the whole circle, if there are any."""
    lengths = summary["upper"] - summary["lower"]
    units = result.spec.angles.units
    labels = [
        label
        for label, _, role, _ in result.rows()
        if role.period and lengths[label] == units.length(role.period)
    ]
    if not labels:
        return []
    return [f"The interval of {', '.join(labels)} is the whole circle: it may be any direction."]


class Fit[M: Model]:
    """A fitted model, from `circopula.fit` or from a model's own methods.

    Printed, or left last in a notebook's cell, it shows the answer and what to beware of.
    `summary` has every parameter and every note.

    Attributes:
        model: The model, with its data.
        metadata: Anything that JSON can hold; it is saved with the fit.
        comparison: After `select`, the table of candidates.

    Examples:
        >>> headings = np.random.default_rng(0).normal(200, 15, 60)
        >>> fit = cc.fit(headings, units="degrees", kernel="independent")
        >>> print(str(fit).splitlines()[0])
        The mean direction is 201.2° (95% interval 197.6° to 204.7°).
    """

    kind: ClassVar[Callable[..., Result]] = Result

    def __init__(self, model: M, tree: xr.DataTree) -> None:
        self.model = model
        self.result = type(self).kind(model.specification, tree)
        self.metadata: dict[str, Any] = {}
        if model.specification.arguments.get("utc"):
            self.metadata["time_zone"] = "UTC"
        self.comparison: pd.DataFrame | None = None
        self.stack: list[tuple[float, Fit[M]]] = []

    @property
    def tree(self) -> xr.DataTree:
        return self.result.tree

    @property
    def idata(self) -> xr.DataTree:
        """The ArviZ tree, in radians."""
        return self.tree

    @property
    def method(self) -> str:
        """One of "ifm", "bayes", "mle", "map" and "nuts"."""
        return self.result.method

    @property
    def estimates(self) -> Estimates:
        """By parameter name, in the caller's units."""
        return self.result.estimates

    @cached_property
    def findings(self) -> list[Finding]:
        """What to know before trusting the fit: convergence, walls, the seam, rounding."""
        return findings_of(self.result)

    def warned(self, prefix: str = "") -> Self:
        """This fit, once its serious findings have been raised as warnings."""
        with extra("The checks of this fit"):
            for finding in self.findings:
                if finding.serious:
                    warn(prefix + finding.text)
        return self

    def summary(self, prob: float = 0.95) -> Summary:
        """The estimates with their intervals, and the findings beneath them."""
        summary = self.result.summary(prob)
        if "choice" in self.metadata:
            summary.notes.insert(0, self.metadata["choice"])
        summary.notes += _whole_circle_notes(self.result, summary)
        summary.notes += sample_notes(self.result.spec.angles)
        texts = [finding.text for finding in self.findings]
        if texts and self.findings[0].topic == "marginal" and not self.result.in_stages:
            # A joint fit that has distorted the marginal matters more than any other note.
            summary.notes.insert(0, texts.pop(0))
        summary.notes += texts
        if len(self.stack) > 1:
            summary.notes.append(
                f"These are the estimates of {self.result.spec.describe()}. Predictions stack it "
                f"with {len(self.stack) - 1} more; see `comparison`."
            )
        return summary

    def _on_clock[T](self, times: T) -> T:
        """Times that carry a zone, converted to the fit's own clock."""
        return cast(T, on_clock(cast(Values, times), self.metadata.get("time_zone")))

    def _results(self) -> ready.Stack:
        """The weighted results that predictions mix: this one alone, except after `select`."""
        if not self.stack:
            return [(1.0, self.result)]
        return [(weight, fit.result) for weight, fit in self.stack]

    def __repr__(self) -> str:
        return f"<{self.method} fit of {self.model!r}>"

    def __str__(self) -> str:
        return self._brief(self.summary()).text()

    def _repr_html_(self) -> str:
        return self._brief(self.summary()).html()

    def _brief(self, summary: Summary) -> Brief:
        return brief_of(self, summary, self._variables())

    def _variables(self) -> dict[str, Result]:
        """Each variable's result, by its name in the summary's rows. A lone one has no name."""
        return {"": self.result}

    def predict(
        self,
        at: Values | None = None,
        prob: float = 0.95,
        *,
        ahead: int | None = None,
        data: pd.DataFrame | None = None,
        given: Values | None = None,
        draws: int | None = None,
        joint: bool = False,
        random_seed: PredictionSeed = "fit",
        executor: Executor | None = None,
    ) -> xr.Dataset:
        """Kriging, forecasts or imputation, in the caller's units.

        Args:
            at: New sites or times. With neither this nor `ahead`, the gaps are filled in.
            prob: The probability of the equal-tailed arc.
            ahead: Forecast this many steps beyond the last time.
            data: The covariates and groups at the new points. By itself it asks for a new reading
                at each of its rows, unless it has the rows of a series or field with gaps. A level
                of a random effect that is new, or left out, gets the population's prediction.
            given: Other angles to condition on, with the same parameters. A plain array stands
                at the fit's times or, if its length differs, at the fit's spacing. With several
                variables and no times or sites, each row stands alone, and its NaN are predicted.
            draws: How many; by default 1,000, or fewer to keep them within 80 MB.
            joint: Draw whole fields or paths, not each point on its own.
            random_seed: Of the draws. By default it is derived from the fit, so that one fit
                repeats and two differ. The median and the arc are exact, and do not depend on it.
            executor: Where to run the tiles of a large prediction.

        Returns:
            `median`, `lower`, `upper`, `arc_length` (anticlockwise from `lower`) and `draws`.
            Several variables add the dimension `variable`.
        """
        seed = self.result.seed(random_seed)
        request = Request(self._on_clock(at), ahead, data, given, prob, draws, joint, seed)
        return described(self._predict(request, executor), self.metadata)

    def _predict(self, request: Request, executor: Executor | None) -> xr.Dataset:
        return ready.predict(self._results(), request, executor)

    def score(
        self,
        angles: Values,
        at: Values | None = None,
        prob: float = 0.95,
        *,
        ahead: int | None = None,
        data: pd.DataFrame | None = None,
        given: Values | None = None,
        draws: int | None = None,
        joint: bool = False,
        random_seed: PredictionSeed = "fit",
        executor: Executor | None = None,
    ) -> pd.Series:
        """Circular CRPS, angular error, log score and coverage for held-out `angles`.

        The other arguments are those of `predict`; NaN in `angles` is skipped.
        """
        self._refuse_whole_table(angles)
        seed = self.result.seed(random_seed)
        request = Request(self._on_clock(at), ahead, data, given, prob, draws, joint, seed, angles)
        return self._scores(self._predict(request, executor))

    def _refuse_whole_table(self, angles: Values) -> None:
        """A fit of one column cannot score a table that holds that column among others."""
        label = self.metadata.get("label")
        if len(self._variables()) > 1 or self.result.spec.angles.periods.ndim:
            return
        if isinstance(angles, pd.DataFrame) and label in angles and angles.shape[1] > 1:
            raise ValueError(
                "score takes the held-out angles first and their places second, as in "
                f"fit.score(table[{label!r}], at=...)."
            )

    def _scores(self, prediction: xr.Dataset) -> pd.Series:
        angles = self.result.spec.angles
        return scores.mean_scores(prediction, angles.units.length(angles.periods))

    def backtest(
        self,
        later: Values | str | PathLike,
        ahead: Horizon = 1,
        prob: float = 0.95,
        *,
        data: pd.DataFrame | None = None,
        draws: int | None = None,
        random_seed: PredictionSeed = "fit",
    ) -> xr.Dataset:
        """Forecast each later reading from all that was known `ahead` before it.

        The parameters are held. `prob`, `draws` and `random_seed` are those of `predict`.

        Args:
            later: A Series indexed by time; an array that continues the series; or a file or a
                table with the columns that `circopula.fit` read.
            ahead: A duration such as "6h", or a number of steps.
            data: The covariates at the later times, unless the file holds them.

        Returns:
            What `predict` returns, for every time given, with `observed`, `crps` and
            `persistence_crps`. The attributes `crps`, `persistence_crps` and `coverage` are means
            over the `scored` times: those with a reading both then and at the forecast's origin.
        """
        # The one import against the layers: see "Later readings" in docs/architecture.md.
        from circopula.later import later_readings

        readings, covariates = later_readings(self, self._on_clock(later))
        if data is None:
            data = covariates
        seed = self.result.seed(random_seed)
        request = Request(data=data, prob=prob, draws=draws, random_seed=seed)
        return described(self._backtest(readings, ahead, request), self.metadata)

    def _backtest(self, readings: Values, ahead: Horizon, request: Request) -> xr.Dataset:
        later = arrange_later(self.result.spec.angles.layout, readings)
        return backtest(self._results(), later, ahead, request)

    def means(
        self,
        columns: str | Sequence[str],
        *,
        of: str = "mean",
        at: Chosen | None = None,
        prob: float = 0.95,
    ) -> pd.DataFrame:
        """The mean direction at each level, or combination of levels, in the caller's units.

        Other covariates are averaged over the fitted readings, on the circle. Random effects are
        zero. A maximum's intervals come from the normal or t law of its estimates.

        Args:
            columns: Of the formulas, or "group" for `groups`. Up to ten values of a number count
                as levels.
            of: "mean", or "concentration": the marginal's own, such as κ; 1/σ² for the wrapped
                normal, with σ in radians.
            at: Chosen values, such as `{"dose": [0, 10]}`. Those of a column that is not among
                `columns` are averaged over.
            prob: The probability of the equal-tailed interval.

        Returns:
            `estimate`, `lower` and `upper`. The arc runs up from `lower`, so 350° to 10° crosses
            north. It is the whole circle, with a warning, where a group's readings may be uniform.
        """
        return effects.means(self.result, columns, of, at, prob, self.metadata.get("group"))

    def contrasts(
        self,
        column: str,
        by: str | Sequence[str] | None = None,
        *,
        of: str = "mean",
        at: Chosen | None = None,
        prob: float = 0.95,
    ) -> pd.DataFrame:
        """Each later level of `column` minus each earlier one, within each level of `by`.

        The other arguments are those of `means`.

        Returns:
            `estimate`, `lower` and `upper`, in rows such as "treated - control". A turn is signed
            and goes the short way round. Its ends lie on either side of it, so one may pass 180°.
        """
        group = self.metadata.get("group")
        return effects.contrasts(self.result, column, by, of, at, prob, group)

    def tests(self) -> pd.DataFrame:
        """Whether there is a preferred direction, and whether each term matters.

        For independent angles these are Rayleigh's test and likelihood-ratio tests. Otherwise each
        statistic is scaled down by what the dependence costs. Priors play no part.

        Returns:
            `statistic`, `df` and `p`. The row "uniform" is of all the angles together. Each term of
            the formulas has a row, and is tested without the interactions that hold it.
        """
        return hypotheses.tests(self.result)

    def simulate(self, draws: int = 200, random_seed: int | None = None) -> xr.DataArray:
        """New data sets of the same design, with the same gaps: the posterior predictive."""
        return replicates.simulate(self.result, draws, random_seed)

    def residuals(self) -> xr.DataArray:
        """Rosenblatt residuals: independent and standard normal, if the model is right."""
        return replicates.residuals(self.result)

    def predictive_check(self, draws: int = 500, random_seed: int | None = None) -> pd.DataFrame:
        """Statistics of the data beside their spread over simulated data sets."""
        return replicates.predictive_check(self.result, draws, random_seed)

    def log_likelihood(self, by: str | None = None) -> xr.DataArray:
        """Pointwise values for `az.loo`: `by` "replicate", or by "angle" given all the others."""
        return replicates.log_likelihood(self.result, by)

    def save(self, path: str | PathLike) -> None:
        """Write one NetCDF file, which `circopula.load` and ArviZ open."""
        if not is_ours(type(self.model)):
            raise ValueError(
                f"Only the ready models can be saved, not {type(self.model).__name__}."
            )
        _ = self.idata  # the first use adds the pointwise log-likelihood to the tree
        stack = [(weight, None if fit is self else fit._saved()) for weight, fit in self.stack]
        fits.write(self._saved()._replace(stack=stack), path)

    def _saved(self) -> fits.Saved:
        return fits.Saved(self.result, self.metadata, self.comparison, [])
