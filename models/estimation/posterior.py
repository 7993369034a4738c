"""A ready model's posterior, and its summaries."""

import numpy as np
import pandas as pd
import xarray as xr

from circopula.distributions.numerics.angles import circular_mean, shortest_turns, wrap
from circopula.models.estimation import edges, starts
from circopula.models.estimation.identification import require_proper, require_variation
from circopula.models.estimation.offset_frame import density_for_sampling
from circopula.models.estimation.result import Estimates, Result
from circopula.models.estimation.summary import Summary
from circopula.models.findings import Finding
from circopula.models.inference.density import Objective, has_walls
from circopula.models.inference.diagnostics import chain_diagnostics, sampler_findings
from circopula.models.inference.posterior import Settings, draw_posterior
from circopula.models.runtime.parallel import blas_threads
from circopula.models.specification.priors import Role
from circopula.models.specification.specification import Specification

NO_WALLS = 'This model has walls, which slow the chains: copula="projected" has none.'


class Posterior(Result):
    def typical_draw(self) -> list[np.ndarray]:
        lp = self.tree["sample_stats"]["lp"].to_numpy()
        best = np.unravel_index(lp.argmax(), lp.shape)
        return [
            self.tree["posterior"][rv.name].to_numpy()[best]
            for rv in self.spec.graph.model.free_RVs
        ]

    @property
    def estimates(self) -> Estimates:
        found = {}
        for name, role, variable in self.reported():
            draws = variable.to_numpy().reshape(-1, *variable.shape[2:])
            mean = circular_mean(draws, role.period, axis=0) if role.period else draws.mean(axis=0)
            found[name] = np.asarray(self.in_units(role, mean))[()]
        return found

    @property
    def cells(self) -> pd.DataFrame:
        columns = ["parameter", "lower", "upper", "mass", "mcse"]
        if "cells" not in self.tree:
            return pd.DataFrame(columns=columns)
        table, units = self.tree["cells"].to_dataset().to_dataframe(), self.spec.angles.units
        ends = {"lower": table["lower"], "upper": table["lower"] + table["width"]}
        return table.assign(**{k: units.direction(v.to_numpy()) for k, v in ends.items()})[columns]

    @property
    def mass_left_out(self) -> float:
        return float(self.tree["cells"].attrs["mass_left_out"]) if "cells" in self.tree else 0.0

    def _has_avoidable_walls(self) -> bool:
        return not np.isnan(self.spec.angles.periods).any() and has_walls(self.spec.graph.model)

    def findings(self) -> list[Finding]:
        found = sampler_findings(self.tree, [name for name, *_ in self.reported()])
        if found and self._has_avoidable_walls():
            found[0] = found[0]._replace(text=f"{found[0].text} {NO_WALLS}")
        if found and (edge := self.spec.parts.copula.edge(self.estimates)) and edge.at_limit:
            found.append(Finding("method", edge.text))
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

    def summary(self, prob: float) -> Summary:
        rows = {}
        for label, name, role, index in self.rows():
            draws = self.tree["posterior"][name].to_numpy()[:, :, *index]
            rows[label] = self._describe(draws, role, prob)
        return Summary.of(pd.DataFrame.from_dict(rows, orient="index"), [])

    def _describe(self, draws: np.ndarray, role: Role, prob: float) -> dict[str, float]:
        mean = circular_mean(draws, role.period) if role.period else draws.mean()
        offsets = wrap(draws - mean, role.period) if role.period else draws - mean
        lower, upper = mean + np.quantile(offsets, [(1 - prob) / 2, (1 + prob) / 2])
        row = {"mean": mean, "sd": np.sqrt((offsets**2).mean()), "lower": lower, "upper": upper}
        diagnostics = {k: v[0] for k, v in chain_diagnostics(offsets[..., None]).items()}
        row["mcse"] = diagnostics.pop("mcse")
        shown = {k: float(self.in_units(role, v, k in ("sd", "mcse"))) for k, v in row.items()}
        return shown | diagnostics


def with_seed(settings: Settings) -> Settings:
    """A seed is drawn here if there is none, so that the saved fit can be repeated."""
    if settings.random_seed is not None:
        return settings
    return settings._replace(random_seed=int(np.random.default_rng().integers(2**31)))


def finished(
    spec: Specification, tree: xr.DataTree, method: str, settings: Settings
) -> xr.DataTree:
    """With each effect as its shortest turn, and with how it was drawn."""
    for name, role in spec.graph.declared.roles.items():
        if role.repeats is not None:
            draws = tree["posterior"].dataset[name]
            flat = shortest_turns(draws.to_numpy().reshape(-1, *draws.shape[2:]), role.repeats)
            tree["posterior"][name] = draws.copy(data=flat.reshape(draws.shape))
    tree.attrs["method"] = method
    if isinstance(settings.random_seed, int | np.integer):
        tree.attrs["random_seed"] = str(settings.random_seed)
    return tree


def sample_posterior(spec: Specification, settings: Settings) -> Posterior:
    graph, settings = spec.graph, with_seed(settings)
    require_proper(spec)
    if spec.parts.resolution is None:
        require_variation(spec.angles)
    with blas_threads(1):
        objective = Objective(density_for_sampling(spec), "posterior", spec.data)
        start = starts.from_margins(spec, objective)
        start = max([start, *edges.starts_beside_limit(spec, start)], key=lambda x: objective(x)[0])
    periods = graph.period_by_name
    free, turning = ~starts.held(spec), starts.turning(spec)
    tree = draw_posterior(objective.density, spec.data, start, settings, periods, free, turning)
    return Posterior(spec, finished(spec, tree, "nuts", settings))
