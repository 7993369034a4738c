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

# All are chosen, not measured. A warning comes if the cells that were never visited hold more than
# this share, unless so many were visited that they are a fair sample of the rest.
MOST_MASS_LEFT_OUT = 0.1
MANY_CELLS = 200
MOST_PARAMETERS_NAMED = 6  # in the note on cells


def _cells_holding_99_percent(masses: pd.Series) -> int:
    return (masses.cumsum() < 0.99).sum() + 1


class Posterior(Result):
    def typical_draw(self) -> list[np.ndarray]:
        """The draw of highest density."""
        lp = self.tree["sample_stats"]["lp"].to_numpy()
        best = np.unravel_index(lp.argmax(), lp.shape)
        return [
            self.tree["posterior"][rv.name].to_numpy()[best]
            for rv in self.spec.graph.model.free_RVs
        ]

    @property
    def estimates(self) -> Estimates:
        """The posterior means, which for directions are circular."""
        means = {}
        for name, role, variable in self.reported():
            draws = variable.to_numpy().reshape(-1, *variable.shape[2:])
            mean = circular_mean(draws, role.period, axis=0) if role.period else draws.mean(axis=0)
            means[name] = np.asarray(self.in_units(role, mean))[()]
        return means

    @property
    def cells(self) -> pd.DataFrame:
        """The cells between walls that the chains visited, with their shares of the posterior."""
        columns = ["parameter", "lower", "upper", "mass", "mcse"]
        if "cells" not in self.tree:
            return pd.DataFrame(columns=columns)
        table = self.tree["cells"].to_dataset().to_dataframe()
        units = self.spec.angles.units
        lower, width = table["lower"].to_numpy(), table["width"].to_numpy()
        table = table.assign(lower=units.direction(lower), upper=units.direction(lower + width))
        return table[columns]

    @property
    def mass_left_out(self) -> float:
        """The estimated share of the posterior in the cells that were never visited."""
        return float(self.tree["cells"].attrs["mass_left_out"]) if "cells" in self.tree else 0.0

    def _sampler_findings(self) -> list[Finding]:
        """The sampler's own findings. If it has any, advice on the copula goes with them."""
        spec = self.spec
        findings = sampler_findings(self.tree, [name for name, *_ in self.reported()])
        if not findings:
            return findings
        all_circular = not np.isnan(spec.angles.periods).any()  # as the projected copula needs
        if all_circular and has_walls(spec.graph.model):
            findings[0] = findings[0]._replace(text=f"{findings[0].text} {NO_WALLS}")
        edge = spec.parts.copula.edge(self.estimates)
        if edge and edge.at_limit:
            findings.append(Finding("method", edge.text))
        return findings

    def _cell_findings(self) -> list[Finding]:
        cells, left_out = self.cells, self.mass_left_out
        if not len(cells):
            return []
        counts = cells.groupby("parameter")["mass"].agg(_cells_holding_99_percent)
        counts = counts.head(MOST_PARAMETERS_NAMED)
        spread = ", ".join(f"{count} for {name}" for name, count in counts.items())
        rest = f"{left_out:.1g}" if left_out > 1e-6 else "millionth or less"
        text = (
            f"Cells between walls that hold 99% of the posterior: {spread}. "
            f"Those never visited hold an estimated {rest}."
        )
        serious = left_out > MOST_MASS_LEFT_OUT and len(cells) < MANY_CELLS
        return [Finding("wall", text, serious)]

    def findings(self) -> list[Finding]:
        return self._sampler_findings() + self._cell_findings()

    def summary(self, prob: float) -> Summary:
        rows = {}
        for row in self.rows():
            draws = self.tree["posterior"][row.name].to_numpy()[:, :, *row.element]
            rows[row.label] = self._summary_row(draws, row.role, prob)
        return Summary.of(pd.DataFrame.from_dict(rows, orient="index"), [])

    def _summary_row(self, draws: np.ndarray, role: Role, prob: float) -> dict[str, float]:
        """The moments, the interval and the diagnostics of one element's draws (chain, draw)."""
        if role.period:
            mean = circular_mean(draws, role.period)
            offsets = wrap(draws - mean, role.period)
        else:
            mean = draws.mean()
            offsets = draws - mean
        lower, upper = mean + np.quantile(offsets, [(1 - prob) / 2, (1 + prob) / 2])
        diagnostics = {
            name: values[0] for name, values in chain_diagnostics(offsets[..., None]).items()
        }
        mcse = diagnostics.pop("mcse")
        return {
            "mean": float(self.in_units(role, mean)),
            "sd": float(self.in_units(role, np.sqrt((offsets**2).mean()), length=True)),
            "lower": float(self.in_units(role, lower)),
            "upper": float(self.in_units(role, upper)),
            "mcse": float(self.in_units(role, mcse, length=True)),
            **diagnostics,
        }


def with_seed(settings: Settings) -> Settings:
    """The settings with a seed, drawn here if need be, so that the saved fit can be repeated."""
    if settings.random_seed is not None:
        return settings
    return settings._replace(random_seed=int(np.random.default_rng().integers(2**31)))


def finish_tree(spec: Specification, tree: xr.DataTree, method: str, settings: Settings) -> None:
    """Puts each effect of a sampler's tree as its shortest turn, and records how it was drawn."""
    for name, role in spec.graph.declared.roles.items():
        if role.repeats is not None:
            draws = tree["posterior"].dataset[name]
            flat = shortest_turns(draws.to_numpy().reshape(-1, *draws.shape[2:]), role.repeats)
            tree["posterior"][name] = draws.copy(data=flat.reshape(draws.shape))
    tree.attrs["method"] = method
    if isinstance(settings.random_seed, int | np.integer):
        tree.attrs["random_seed"] = str(settings.random_seed)


def sample_posterior(spec: Specification, settings: Settings) -> Posterior:
    """The joint posterior, by NUTS and jumps between cells."""
    settings = with_seed(settings)
    require_proper(spec)
    if spec.parts.resolution is None:
        require_variation(spec.angles)
    with blas_threads(1):
        density = density_for_sampling(spec)
        objective = Objective(density, "posterior", spec.data)
        start = starts.from_margins(spec, objective)
        start = max([start, *edges.starts_beside_limit(spec, start)], key=lambda x: objective(x)[0])
    periods = spec.graph.period_by_name
    free = ~starts.collapsing_mask(spec)
    turning = starts.turning_mask(spec)
    tree = draw_posterior(density, spec.data, start, settings, periods, free, turning)
    finish_tree(spec, tree, "nuts", settings)
    return Posterior(spec, tree)
