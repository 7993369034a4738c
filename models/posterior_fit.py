"""A fit by NUTS."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from circopula.distributions.angles import circular_mean, wrap
from circopula.models import starts, windings
from circopula.models.arviz_groups import log_prior, predictive_groups
from circopula.models.base import CopulaModel
from circopula.models.findings import Finding, chain_diagnostics, sampler_findings
from circopula.models.fit import Fit
from circopula.models.identification import require_variation
from circopula.models.inference.density import Objective
from circopula.models.inference.sampler import Settings, draw_posterior
from circopula.models.parallel import blas_threads
from circopula.models.priors import Role
from circopula.models.summary import Summary

LARGEST_LIKELIHOOD = 50_000_000  # values in the group that `idata` adds unasked
LARGEST_PREDICTIVE = 10_000_000  # values in the posterior predictive, beyond which it is thinned


class PosteriorFit(Fit):
    """Draws from the posterior."""

    @property
    def idata(self) -> xr.DataTree:
        """The ArviZ tree, in radians. `log_likelihood` and `log_prior` are added on first use."""
        size = self.tree["sample_stats"]["lp"].size * self.model.n_used
        if "log_likelihood" not in self.tree and size <= LARGEST_LIKELIHOOD:
            with blas_threads(1):
                self.tree["log_likelihood"] = self.log_likelihood().to_dataset()
        if "log_prior" not in self.tree:
            self.tree["log_prior"] = self._log_prior()
        return self.tree

    def _log_prior(self) -> xr.Dataset:
        return log_prior(self.model, self.draws(), self.tree["posterior"].to_dataset())

    def posterior_predictive(
        self, random_seed: int | None = None, *, given_others: bool = False
    ) -> xr.DataTree:
        """A tree for `az.plot_ppc_dist`, `az.loo_pit` and the like, in radians.

        Its `posterior_predictive`, `observed_data` and `log_likelihood` have a value for each
        observed angle, and the first two lie in the same range. The chains are thinned if the
        predictive would pass 10 million values. `idata` is left as it is.

        Args:
            random_seed: Of the predictive draws.
            given_others: Draw each angle given all the other observed ones, not new data sets.
                `az.loo_pit` then checks the dependence as well as the marginal.
        """
        size = self.tree["sample_stats"]["lp"].size * self.model.angles.size
        kept = slice(None, None, -(-size // LARGEST_PREDICTIVE))
        groups = {
            name: self.tree[name].to_dataset().isel(draw=kept)
            for name in ("posterior", "sample_stats")
        }
        thinned = PosteriorFit(self.model, xr.DataTree.from_dict(groups))
        with blas_threads(1):
            likelihood, rng = thinned.log_likelihood("angle"), np.random.default_rng(random_seed)
            groups |= predictive_groups(self.model, thinned.draws(), likelihood, given_others, rng)
        return xr.DataTree.from_dict(groups | {"log_prior": thinned._log_prior()})

    def typical_draw(self) -> list[np.ndarray]:
        lp = self.tree["sample_stats"]["lp"].to_numpy()
        best = np.unravel_index(lp.argmax(), lp.shape)
        return [
            self.tree["posterior"][rv.name].to_numpy()[best]
            for rv in self.model.graph.model.free_RVs
        ]

    @property
    def estimates(self) -> dict[str, Any]:
        """Posterior means, circular for directions, in the caller's units."""
        found = {}
        for name, role, variable in self.reported():
            draws = variable.to_numpy().reshape(-1, *variable.shape[2:])
            mean = circular_mean(draws, role.period, axis=0) if role.period else draws.mean(axis=0)
            found[name] = np.asarray(self.in_units(role, mean))[()]
        return found

    @property
    def cells(self) -> pd.DataFrame:
        """The posterior `mass` of each cell that was visited: `lower` to `upper`, anticlockwise."""
        columns = ["parameter", "lower", "upper", "mass", "mcse"]
        if "cells" not in self.tree:
            return pd.DataFrame(columns=columns)
        table, units = self.tree["cells"].to_dataset().to_dataframe(), self.model.units
        ends = {"lower": table["lower"], "upper": table["lower"] + table["width"]}
        return table.assign(**{k: units.direction(v.to_numpy()) for k, v in ends.items()})[columns]

    @property
    def mass_left_out(self) -> float:
        """The mass of the cells that no draw fell in, estimated from the screen of them all."""
        return float(self.tree["cells"].attrs["mass_left_out"]) if "cells" in self.tree else 0.0

    def _own_findings(self) -> list[Finding]:
        found = sampler_findings(self.tree, [name for name, *_ in self.reported()])
        if found and windings.is_nearly_gaussian(self.model, self.estimates):
            found.append(windings.NEARLY_GAUSSIAN)
        if len(cells := self.cells):
            needed = cells.groupby("parameter")["mass"].agg(lambda m: (m.cumsum() < 0.99).sum() + 1)
            spread = ", ".join(f"{n} for {name}" for name, n in needed.head(6).items())
            rest = f"{self.mass_left_out:.1g}" if self.mass_left_out > 1e-6 else "millionth or less"
            text = (
                f"Cells between walls that hold 99% of the posterior: {spread}. "
                f"Those never visited hold an estimated {rest}."
            )
            found.append(
                Finding("wall", text, serious=self.mass_left_out > 0.1 and len(cells) < 200)
            )
        return found

    def summary(self, prob: float = 0.95) -> Summary:
        """Means, equal-tailed intervals and diagnostics, which respect the circle.

        For a direction, `sd` is the rms angle from the mean, and the interval runs anticlockwise.
        """
        rows = {}
        for label, name, role, index in self.rows():
            draws = self.tree["posterior"][name].to_numpy()[:, :, *index]
            rows[label] = self._describe(draws, role, prob)
        return self._summarise(pd.DataFrame.from_dict(rows, orient="index"))

    def _describe(self, draws: np.ndarray, role: Role, prob: float) -> dict[str, float]:
        mean = circular_mean(draws, role.period) if role.period else draws.mean()
        offsets = wrap(draws - mean, role.period) if role.period else draws - mean
        lower, upper = mean + np.quantile(offsets, [(1 - prob) / 2, (1 + prob) / 2])
        row = {"mean": mean, "sd": np.sqrt((offsets**2).mean()), "lower": lower, "upper": upper}
        diagnostics = {k: v[0] for k, v in chain_diagnostics(offsets[..., None]).items()}
        row["mcse"] = diagnostics.pop("mcse")
        shown = {k: float(self.in_units(role, v, k in ("sd", "mcse"))) for k, v in row.items()}
        return shown | diagnostics


def sample_model(model: CopulaModel, **options: Any) -> PosteriorFit:
    settings, graph = Settings(**options), model.graph
    if settings.random_seed is None:  # drawn here, so that the saved fit can be repeated
        settings = settings._replace(random_seed=int(np.random.default_rng().integers(2**31)))
    if graph.declared.improper:
        raise ValueError(
            f"A flat prior on {', '.join(graph.declared.improper)} leaves the posterior improper. "
            "Flat priors are for fit_map; drop them to sample."
        )
    if model.resolution is None:
        require_variation(model)
    with blas_threads(1):
        objective = Objective(graph.density, "posterior", model.data)
        start = starts.from_margins(model, objective)
        start = max([start, *windings.gaussian_starts(model, start)], key=lambda x: objective(x)[0])
    periods = {name: role.period for name, role in graph.declared.roles.items() if role.period}
    free, turning = ~starts.held(model), starts.turning(model)
    tree = draw_posterior(graph.density, model.data, start, settings, periods, free, turning)
    tree.attrs["method"] = "nuts"
    if isinstance(settings.random_seed, int | np.integer):
        tree.attrs["random_seed"] = str(settings.random_seed)
    fit = PosteriorFit(model, tree)
    fit.warn()
    return fit
