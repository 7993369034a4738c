"""A maximum, with its standard errors, profiles and intervals."""

from collections import defaultdict
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy.special import ndtri

from circopula.models.data.values import Arrays
from circopula.models.estimation.coordinates import with_values
from circopula.models.estimation.result import Estimates, Result, TableRow
from circopula.models.estimation.summary import Summary
from circopula.models.findings import Finding
from circopula.models.inference.density import Kind
from circopula.models.inference.effort import effort_for
from circopula.models.inference.profile import Profiler
from circopula.models.runtime.parallel import blas_threads
from circopula.models.runtime.progress import track
from circopula.models.specification.priors import Role

BOUNDLESS = 1e300  # stands for an infinite end in the model's graph, where inf gives NaN

# Both are chosen, not measured.
# Wald's interval misleads if an end is off by this share of the better interval's half-width.
WALD_TOLERANCE = 0.25
# A summary should come at once. It has profile intervals if the seconds of one evaluation, times
# the squared number of parameters, are within this.
SUMMARY_PROFILE_BUDGET = 0.1


class IntervalRow(NamedTuple):
    """The columns that `intervals` adds to Wald's table, in the user's units."""

    lower: float
    upper: float
    wald_misleads: bool


def with_intervals(table: pd.DataFrame, rows: dict[str, IntervalRow]) -> pd.DataFrame:
    return table.join(
        pd.DataFrame.from_dict(rows, orient="index", columns=list(IntervalRow._fields))
    )


class Point(Result):
    """A point estimate. `assembly.point_tree` says what its tree holds."""

    def _in_units_by_name(self, group: str, length: bool) -> Estimates:
        """The one draw of each reported parameter in a group of the tree."""
        values = {}
        for name, role, _ in self.reported():
            radians = self.tree[group][name].to_numpy()[0, 0]
            values[name] = np.asarray(self.in_units(role, radians, length))[()]
        return values

    @property
    def estimates(self) -> Estimates:
        return self._in_units_by_name("posterior", length=False)

    @property
    def std_errors(self) -> Estimates:
        return self._in_units_by_name("std_errors", length=True)

    @property
    def _modes(self) -> xr.Dataset:
        return self.tree["modes"].to_dataset()

    @property
    def x(self) -> np.ndarray:
        """The estimate's coordinates."""
        return self._modes["x"].to_numpy()[0]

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
        """A row for each maximum, with the ends of its cell if one coordinate alone has walls."""
        modes, units = self._modes, self.spec.angles.units
        values = self.spec.graph.density.expand(modes["x"].to_numpy(), self.spec.data)
        table = {"loglik": modes["loglik"].to_numpy()}
        for row in self.rows():
            table[row.label] = self.in_units(row.role, values[row.name][:, *row.element])
        walled = np.flatnonzero(modes["width"][0] > 0)
        if walled.size == 1:
            low = modes["low"].to_numpy()[:, walled[0]]
            width = modes["width"].to_numpy()[:, walled[0]]
            table["cell_lower"] = units.direction(low)
            table["cell_upper"] = units.direction(low + width)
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
        modes = self._modes
        heights = modes["height"].to_numpy().tolist()
        is_local = bool(modes.attrs["local"])
        return Profiler(self.spec.objective(kind), modes["x"].to_numpy(), heights, is_local)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_profiler"}

    def _values_along(self, coordinate: int, positions: ArrayLike) -> Arrays:
        """Every variable (position, ...), with one coordinate of the estimate at each position."""
        xs = np.tile(self.x, (np.size(positions), 1))
        xs[:, coordinate] = positions
        return self.spec.graph.density.expand(xs, self.spec.data)

    @cached_property
    def _coordinates(self) -> dict[str, int]:
        """For each row that is a function of one coordinate alone, that coordinate."""
        depends_on = defaultdict(list)
        for coordinate, position in enumerate(self.x):
            nudged = position - 0.1 * np.sign(position or 1)  # inwards, where nothing saturates
            values = self._values_along(coordinate, [position, nudged])
            for row in self.rows():
                if np.ptp(values[row.name][:, *row.element]) > 0:
                    depends_on[row.label].append(coordinate)
        return {label: indices[0] for label, indices in depends_on.items() if len(indices) == 1}

    def profile(self, name: str, values: ArrayLike) -> pd.Series:
        """The profile log-likelihood of a scalar parameter, at values in the user's units."""
        role = self.spec.graph.declared.roles.get(name)
        values = np.asarray(values, dtype=float)
        if role is None or name not in self._coordinates:
            raise ValueError(f"profile takes one of the scalar parameters; {name!r} is not one.")
        coordinate, x = self._coordinates[name], self.x
        radians = self.spec.angles.units.to_radians(values) if role.angular else values
        positions = [with_values(self.spec, {name: value}, x)[coordinate] for value in radians]
        with blas_threads(1):
            logliks = self._profile_curve(coordinate, np.array(positions))
        return pd.Series(logliks, pd.Index(values, name=name), name="loglik")

    def _profile_curve(self, coordinate: int, positions: np.ndarray) -> np.ndarray:
        return self._profiler.curve(coordinate, positions)

    def intervals(self, prob: float) -> pd.DataFrame:
        """Wald's intervals beside profile ones, which are NaN for a row of several coordinates."""
        table = self._wald(prob)
        quantile = ndtri((1 + prob) / 2)
        errors = self._modes["scale"].to_numpy()
        ends_by_coordinate: dict[int, np.ndarray] = {}  # kappa and log_kappa share theirs
        rows = {}
        with track("Profiling", len(table)) as progress, blas_threads(1):
            for row in self.rows():
                progress.advance()
                coordinate = self._coordinates.get(row.label)
                if coordinate is None:
                    rows[row.label] = IntervalRow(np.nan, np.nan, wald_misleads=False)
                    continue
                if coordinate not in ends_by_coordinate:
                    ends = self._profiler.interval(
                        coordinate, errors[coordinate], quantile**2 / 2, row.role.period
                    )
                    ends_by_coordinate[coordinate] = np.clip(ends, -BOUNDLESS, BOUNDLESS)
                wald_half_width = table.loc[row.label, "std_error"] * quantile
                rows[row.label] = self._interval_from_coordinate(
                    row, coordinate, ends_by_coordinate[coordinate], wald_half_width
                )
        return with_intervals(table, rows)

    def _interval_from_coordinate(
        self, row: TableRow, coordinate: int, ends: np.ndarray, wald_half_width: float
    ) -> IntervalRow:
        """A row's interval, from the ends of that of the one coordinate which decides it."""
        position = self.x[coordinate]
        values = self._values_along(coordinate, [position, *ends])
        estimate, *bounds = values[row.name][:, *row.element]
        if row.role.period:
            offsets = ends - position
        else:
            bounds = [bound * np.inf if abs(bound) >= BOUNDLESS else bound for bound in bounds]
            offsets = np.sort(np.array(bounds) - estimate)
        return self._interval_from_offsets(row.role, estimate, offsets, wald_half_width)

    def _interval_from_offsets(
        self, role: Role, estimate: float, offsets: np.ndarray, wald_half_width: float
    ) -> IntervalRow:
        """The interval with ends at these offsets. Wald's half-width alone is in user units."""
        offsets_in_units = self.in_units(role, offsets, length=True)
        wald_offsets = np.array([-wald_half_width, wald_half_width])
        tolerance = WALD_TOLERANCE * np.ptp(offsets_in_units) / 2
        wald_agrees = abs(wald_offsets - offsets_in_units).max() <= tolerance < np.inf
        lower, upper = self._ends_in_units(role, estimate, offsets)
        return IntervalRow(lower, upper, wald_misleads=not wald_agrees)

    def _ends_in_units(self, role: Role, estimate: float, offsets: np.ndarray) -> np.ndarray:
        """The ends at these offsets, kept within the parameter's range or one whole circle."""
        if role.period and np.ptp(offsets) > role.period - 1e-9:
            return self.spec.angles.units.whole_circle(role.period)
        return self.in_units(role, np.clip(estimate + offsets, *role.bounds))

    def _estimate_and_error(self, name: str, element: tuple[int, ...]) -> tuple[float, float]:
        """One element's estimate and standard error, in radians if it is an angle."""
        index = (0, 0, *element)
        estimate = self.tree["posterior"][name].to_numpy()[index]
        return estimate, self.tree["std_errors"][name].to_numpy()[index]

    def _quantile(self, prob: float, label: str) -> float:
        """How many standard errors this row's interval reaches either way."""
        return ndtri((1 + prob) / 2)

    def _wald(self, prob: float) -> pd.DataFrame:
        """The table of estimates, standard errors and Wald's intervals, in the user's units."""
        if not 0 < prob < 1:
            raise ValueError(f"prob must lie between 0 and 1, not {prob}.")
        rows = {}
        for label, name, role, element in self.rows():
            estimate, error = self._estimate_and_error(name, element)
            half_width = min(self._quantile(prob, label) * error, (role.period or np.inf) / 2)
            rows[label] = (
                float(self.in_units(role, np.clip(estimate, *role.bounds))),
                float(self.in_units(role, error, length=True)),
                *self._ends_in_units(role, estimate, np.array([-half_width, half_width])),
            )
        columns = ["estimate", "std_error", "wald_lower", "wald_upper"]
        return pd.DataFrame.from_dict(rows, orient="index", columns=columns)

    @property
    def _headline(self) -> str:
        return (
            f"Log-likelihood {self.loglik:.3f}, AIC {self.aic:.1f}, BIC {self.bic:.1f}, "
            f"from {self.spec.angles.n_used:,} observations."
        )

    def summary(self, prob: float) -> Summary:
        notes = [self._headline]
        profile_cost = effort_for(self.spec.graph.density).seconds * self.n_parameters**2
        if profile_cost > SUMMARY_PROFILE_BUDGET:
            table = self._wald(prob)
            table = table.assign(lower=table["wald_lower"], upper=table["wald_upper"])
            return Summary.of(table, [*notes, "Intervals are Wald's; intervals() profiles them."])
        table = self.intervals(prob)
        unprofiled = table.index[table["lower"].isna()]
        if len(unprofiled):
            labels = ", ".join(unprofiled)
            notes.append(f"Intervals are by profile likelihood, but Wald's for {labels}.")
        table = table.assign(
            lower=table["lower"].fillna(table["wald_lower"]),
            upper=table["upper"].fillna(table["wald_upper"]),
        )
        return Summary.of(table.drop(columns=["wald_lower", "wald_upper"]), notes)
