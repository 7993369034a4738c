"""A fit by maximum likelihood or at the posterior's mode."""

from collections import defaultdict
from collections.abc import Mapping
from concurrent.futures import Executor
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from circopula.models import starts
from circopula.models.base import CopulaModel
from circopula.models.findings import Finding
from circopula.models.fit import Fit
from circopula.models.goodness import GoodnessOfFit, goodness_of_fit
from circopula.models.inference.density import Kind, Objective
from circopula.models.inference.effort import effort_for
from circopula.models.inference.profile import Profiler
from circopula.models.maximum import find_maximum
from circopula.models.parallel import blas_threads
from circopula.models.progress import track
from circopula.models.summary import Summary

WALD_TOLERANCE = 0.25  # of the profile interval's half-width
BOUNDLESS = 1e300  # stands for an infinite end in the model's graph, where inf gives NaN


class PointFit(Fit):
    """A maximum, with standard errors from the Hessian, and the runners-up."""

    def _named(self, group: str, length: bool) -> dict[str, Any]:
        arrays = (
            (name, role, self.tree[group][name].to_numpy()[0, 0])
            for name, role, _ in self.reported()
        )
        return {name: np.asarray(self.in_units(role, a, length))[()] for name, role, a in arrays}

    @property
    def estimates(self) -> dict[str, Any]:
        """By parameter name, in the caller's units."""
        return self._named("posterior", length=False)

    @property
    def std_errors(self) -> dict[str, Any]:
        """From the inverse Hessian. Beside a wall they mislead: see `intervals`."""
        return self._named("std_errors", length=True)

    @property
    def _modes(self) -> xr.Dataset:
        return self.tree["modes"].to_dataset()

    @property
    def loglik(self) -> float:
        """The log-likelihood, as a density per radian whatever the units."""
        return float(self._modes["loglik"][0])

    @property
    def converged(self) -> bool:
        return bool(self._modes.attrs["converged"])

    @property
    def n_parameters(self) -> int:
        return self._modes.sizes["coordinate"]

    @property
    def aic(self) -> float:
        return 2 * self.n_parameters - 2 * self.loglik

    @property
    def bic(self) -> float:
        return float(np.log(self.model.n_used)) * self.n_parameters - 2 * self.loglik

    @property
    def modes(self) -> pd.DataFrame:
        """The maxima that the search met, best first; with one mean, the walls around each."""
        modes, units = self._modes, self.model.units
        values = self.model.graph.density.expand(modes["x"].to_numpy(), self.model.data)
        table = {"loglik": modes["loglik"].to_numpy()}
        table |= {
            label: self.in_units(role, values[name][:, *i]) for label, name, role, i in self.rows()
        }
        if (walled := np.flatnonzero(modes["width"][0] > 0)).size == 1:
            low, width = (modes[name].to_numpy()[:, walled[0]] for name in ("low", "width"))
            table |= {
                "cell_lower": units.direction(low),
                "cell_upper": units.direction(low + width),
            }
        return pd.DataFrame(table)

    def _own_findings(self) -> list[Finding]:
        stored = self.tree["findings"]
        columns = (stored[name].to_numpy().tolist() for name in Finding._fields)
        return [
            Finding(topic, text, bool(serious))
            for topic, text, serious in zip(*columns, strict=True)
        ]

    @cached_property
    def _profiler(self) -> Profiler:
        kind: Kind = "likelihood" if self.method == "mle" else "map"
        objective = Objective(self.model.graph.density, kind, self.model.data)
        xs, heights = (self._modes[name].to_numpy() for name in ("x", "height"))
        return Profiler(objective, xs, heights.tolist(), bool(self._modes.attrs["local"]))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_profiler"}

    def _at(self, coordinate: int, positions: Any) -> dict[str, np.ndarray]:
        xs = np.repeat(self._modes["x"].to_numpy()[:1], len(positions), axis=0)
        xs[:, coordinate] = positions
        return self.model.graph.density.expand(xs, self.model.data)

    @cached_property
    def _coordinates(self) -> dict[str, int]:
        """For each row that is a function of one coordinate alone, that coordinate."""
        x, movers = self._modes["x"].to_numpy()[0], defaultdict(list)
        for j in range(x.size):
            values = self._at(j, [x[j], x[j] - 0.1 * np.sign(x[j] or 1)])
            for label, name, _, index in self.rows():
                if np.ptp(values[name][:, *index]) > 0:
                    movers[label].append(j)
        return {label: found[0] for label, found in movers.items() if len(found) == 1}

    def profile(self, name: str, values: Any) -> pd.Series:
        """A scalar parameter's profile log-likelihood (for a MAP, log posterior) at `values`."""
        role, values = self.model.graph.declared.roles.get(name), np.asarray(values, dtype=float)
        if role is None or name not in self._coordinates:
            raise ValueError(f"profile takes one of the scalar parameters; {name!r} is not one.")
        j, base = self._coordinates[name], self._modes["x"].to_numpy()[0]
        radians = self.model.units.to_radians(values) if role.angular else values
        positions = np.array([starts.with_values(self.model, {name: v}, base)[j] for v in radians])
        with blas_threads(1):
            return pd.Series(
                self._profiler.curve(j, positions), pd.Index(values, name=name), name="loglik"
            )

    def intervals(self, prob: float = 0.95) -> pd.DataFrame:
        """Profile-likelihood intervals beside Wald's, and where the latter mislead.

        An interval is the hull of all values, in any cell, that the likelihood-ratio test keeps.
        Parameters that depend on several coordinates (`phi`, `ratio`, `angle`, and most `weights`
        and `corr`) have no profile here.
        """
        table, rows = self._wald(prob), {}
        quantile, ends = ndtri((1 + prob) / 2), dict[int, np.ndarray]()
        x, scales = self._modes["x"].to_numpy()[0], self._modes["scale"].to_numpy()
        with track("Profiling", len(table)) as progress, blas_threads(1):
            for label, name, role, index in self.rows():
                progress.advance()
                rows[label] = [np.nan, np.nan, False]
                if (j := self._coordinates.get(label)) is None:
                    continue
                if j not in ends:  # kappa and log_kappa share theirs
                    found = self._profiler.interval(j, scales[j], quantile**2 / 2, role.period)
                    ends[j] = np.clip(found, -BOUNDLESS, BOUNDLESS)
                middle, *bounds = self._at(j, [x[j], *ends[j]])[name][:, *index]
                bounds = [b * np.inf if abs(b) >= BOUNDLESS else b for b in bounds]
                offsets = ends[j] - x[j] if role.period else np.sort(np.array(bounds) - middle)
                reach = self.in_units(role, offsets, length=True)
                wald = table.loc[label, "std_error"] * quantile * np.array([-1, 1])
                close = abs(wald - reach).max() <= WALD_TOLERANCE * np.ptp(reach) / 2 < np.inf
                rows[label] = [*self.in_units(role, middle + offsets), not close]
        columns = ["lower", "upper", "wald_misleads"]
        return table.join(pd.DataFrame.from_dict(rows, orient="index", columns=columns))

    def _wald(self, prob: float) -> pd.DataFrame:
        if not 0 < prob < 1:
            raise ValueError(f"prob must lie between 0 and 1, not {prob}.")
        rows = {}
        for label, name, role, index in self.rows():
            value, error = (
                self.tree[g][name].to_numpy()[(0, 0, *index)] for g in ("posterior", "std_errors")
            )
            half = min(ndtri((1 + prob) / 2) * error, (role.period or np.inf) / 2)
            estimate, *ends = self.in_units(role, value + np.array([0, -half, half]))
            rows[label] = estimate, self.in_units(role, error, length=True), *ends
        columns = ["estimate", "std_error", "wald_lower", "wald_upper"]
        return pd.DataFrame.from_dict(rows, orient="index", columns=columns)

    def summary(self, prob: float = 0.95) -> Summary:
        """Estimates with profile intervals; Wald's alone where profiling would take minutes."""
        headline = (
            f"Log-likelihood {self.loglik:.3f}, AIC {self.aic:.1f}, BIC {self.bic:.1f}, "
            f"from {self.model.n_used:,} observations."
        )
        if effort_for(self.model.graph.density).seconds * self.n_parameters**2 > 0.1:
            return self._summarise(
                self._wald(prob), headline, "intervals() gives profile intervals."
            )
        table = self.intervals(prob)
        ends = {end: table[end].fillna(table[f"wald_{end}"]) for end in ("lower", "upper")}
        notes = [headline]
        if len(wald := table.index[table["lower"].isna()]):
            notes.append(f"Intervals are by profile likelihood, but Wald's for {', '.join(wald)}.")
        return self._summarise(
            table.assign(**ends).drop(columns=["wald_lower", "wald_upper"]), *notes
        )

    def goodness_of_fit(
        self,
        replicates: int = 199,
        random_seed: int | None = None,
        executor: Executor | None = None,
    ) -> GoodnessOfFit:
        """A test of the marginal, the residuals and their independence, by parametric bootstrap."""
        return goodness_of_fit(self, replicates, random_seed, executor)


def maximise_model(model: CopulaModel, kind: Kind, start: Mapping[str, Any] | None) -> PointFit:
    fit = PointFit(model, find_maximum(model, kind, start))
    fit.warn()
    return fit
