"""A maximum, with its standard errors, profiles and intervals."""

from collections import defaultdict
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy.special import ndtri

from circopula.models.estimation import starts
from circopula.models.estimation.result import Estimates, Result
from circopula.models.estimation.summary import Summary
from circopula.models.findings import Finding
from circopula.models.inference.density import Kind
from circopula.models.inference.effort import effort_for
from circopula.models.inference.profile import Profiler
from circopula.models.runtime.parallel import blas_threads
from circopula.models.runtime.progress import track
from circopula.models.specification.priors import Role

WALD_TOLERANCE = 0.25  # of the profile interval's half-width
INTERVAL = ["lower", "upper", "wald_misleads"]
BOUNDLESS = 1e300  # stands for an infinite end in the model's graph, where inf gives NaN


class Point(Result):
    def _named(self, group: str, length: bool) -> Estimates:
        arrays = (
            (name, role, self.tree[group][name].to_numpy()[0, 0])
            for name, role, _ in self.reported()
        )
        return {name: np.asarray(self.in_units(role, a, length))[()] for name, role, a in arrays}

    @property
    def estimates(self) -> Estimates:
        return self._named("posterior", length=False)

    @property
    def std_errors(self) -> Estimates:
        return self._named("std_errors", length=True)

    @property
    def _modes(self) -> xr.Dataset:
        return self.tree["modes"].to_dataset()

    @property
    def loglik(self) -> float:
        return float(self._modes["loglik"][0])

    @property
    def converged(self) -> bool:
        return bool(self._modes.attrs["converged"])

    @property
    def n_parameters(self) -> int:
        return self._modes.sizes["coordinate"] + int(self._modes.attrs.get("moved_origins", 0))

    @property
    def aic(self) -> float:
        return 2 * self.n_parameters - 2 * self.loglik

    @property
    def bic(self) -> float:
        return float(np.log(self.spec.angles.n_used)) * self.n_parameters - 2 * self.loglik

    @property
    def modes(self) -> pd.DataFrame:
        modes, units = self._modes, self.spec.angles.units
        values = self.spec.graph.density.expand(modes["x"].to_numpy(), self.spec.data)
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

    def findings(self) -> list[Finding]:
        stored = self.tree["findings"]
        columns = (stored[name].to_numpy().tolist() for name in Finding._fields)
        return [
            Finding(topic, text, bool(serious))
            for topic, text, serious in zip(*columns, strict=True)
        ]

    @cached_property
    def _profiler(self) -> Profiler:
        kind: Kind = "likelihood" if self.method == "mle" else "map"
        objective = self.spec.objective(kind)
        xs, heights = (self._modes[name].to_numpy() for name in ("x", "height"))
        return Profiler(objective, xs, heights.tolist(), bool(self._modes.attrs["local"]))

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_profiler"}

    def _at(self, coordinate: int, positions: ArrayLike) -> dict[str, np.ndarray]:
        xs = np.repeat(self._modes["x"].to_numpy()[:1], np.size(positions), axis=0)
        xs[:, coordinate] = positions
        return self.spec.graph.density.expand(xs, self.spec.data)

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

    def profile(self, name: str, values: ArrayLike) -> pd.Series:
        role, values = self.spec.graph.declared.roles.get(name), np.asarray(values, dtype=float)
        if role is None or name not in self._coordinates:
            raise ValueError(f"profile takes one of the scalar parameters; {name!r} is not one.")
        j, base = self._coordinates[name], self._modes["x"].to_numpy()[0]
        radians = self.spec.angles.units.to_radians(values) if role.angular else values
        positions = np.array([starts.with_values(self.spec, {name: v}, base)[j] for v in radians])
        with blas_threads(1):
            return pd.Series(self._curve(j, positions), pd.Index(values, name=name), name="loglik")

    def _curve(self, j: int, positions: np.ndarray) -> np.ndarray:
        return self._profiler.curve(j, positions)

    def intervals(self, prob: float) -> pd.DataFrame:
        table, rows = self._wald(prob), {}
        quantile, ends = ndtri((1 + prob) / 2), dict[int, np.ndarray]()
        scales = self._modes["scale"].to_numpy()
        with track("Profiling", len(table)) as progress, blas_threads(1):
            for label, name, role, index in self.rows():
                progress.advance()
                rows[label] = [np.nan, np.nan, False]
                if (j := self._coordinates.get(label)) is None:
                    continue
                if j not in ends:  # kappa and log_kappa share theirs
                    found = self._profiler.interval(j, scales[j], quantile**2 / 2, role.period)
                    ends[j] = np.clip(found, -BOUNDLESS, BOUNDLESS)
                wald = table.loc[label, "std_error"] * quantile
                rows[label] = self._between(j, ends[j], (name, role, index), wald)
        return table.join(pd.DataFrame.from_dict(rows, orient="index", columns=INTERVAL))

    def _between(self, j: int, ends: np.ndarray, row: tuple[str, Role, tuple], wald: float) -> list:
        """A row's interval from its coordinate's, and whether Wald's half-width misleads."""
        (name, role, index), x = row, self._modes["x"].to_numpy()[0]
        middle, *bounds = self._at(j, [x[j], *ends])[name][:, *index]
        bounds = [b * np.inf if abs(b) >= BOUNDLESS else b for b in bounds]
        offsets = ends - x[j] if role.period else np.sort(np.array(bounds) - middle)
        return self._row(role, middle, offsets, wald)

    def _row(self, role: Role, middle: float, offsets: np.ndarray, wald: float) -> list:
        """The `INTERVAL` columns, for ends at these offsets from the estimate."""
        reach = self.in_units(role, offsets, length=True)
        close = abs([-wald, wald] - reach).max() <= WALD_TOLERANCE * np.ptp(reach) / 2 < np.inf
        return [*self._ends(role, middle, offsets), not close]

    def _ends(self, role: Role, middle: float, offsets: np.ndarray) -> np.ndarray:
        if role.period and np.ptp(offsets) > role.period - 1e-9:
            return self.spec.angles.units.whole_circle(role.period)
        return self.in_units(role, np.clip(middle + offsets, *role.bounds))

    def _value(self, group: str, name: str, index: tuple) -> float:
        return self.tree[group][name].to_numpy()[(0, 0, *index)]

    def _quantile(self, prob: float, label: str) -> float:
        return ndtri((1 + prob) / 2)

    def _wald(self, prob: float) -> pd.DataFrame:
        if not 0 < prob < 1:
            raise ValueError(f"prob must lie between 0 and 1, not {prob}.")
        rows = {}
        for label, name, role, index in self.rows():
            value, error = (self._value(g, name, index) for g in ("posterior", "std_errors"))
            half = min(self._quantile(prob, label) * error, (role.period or np.inf) / 2)
            estimate = float(self.in_units(role, np.clip(value, *role.bounds)))
            ends = self._ends(role, value, np.array([-half, half]))
            rows[label] = estimate, float(self.in_units(role, error, length=True)), *ends
        columns = ["estimate", "std_error", "wald_lower", "wald_upper"]
        return pd.DataFrame.from_dict(rows, orient="index", columns=columns)

    @property
    def _headline(self) -> str:
        return (
            f"Log-likelihood {self.loglik:.3f}, AIC {self.aic:.1f}, BIC {self.bic:.1f}, "
            f"from {self.spec.angles.n_used:,} observations."
        )

    def summary(self, prob: float) -> Summary:
        headline = self._headline
        if effort_for(self.spec.graph.density).seconds * self.n_parameters**2 > 0.1:
            table = self._wald(prob)
            table = table.assign(lower=table["wald_lower"], upper=table["wald_upper"])
            return Summary.of(table, [headline, "Intervals are Wald's; intervals() profiles them."])
        table = self.intervals(prob)
        ends = {end: table[end].fillna(table[f"wald_{end}"]) for end in ("lower", "upper")}
        notes = [headline]
        if len(wald := table.index[table["lower"].isna()]):
            notes.append(f"Intervals are by profile likelihood, but Wald's for {', '.join(wald)}.")
        return Summary.of(table.assign(**ends).drop(columns=["wald_lower", "wald_upper"]), notes)
