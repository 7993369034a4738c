"""An estimate in two stages, with its intervals. See docs/two-stages.md, "The intervals"."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import fdtri, stdtrit

from circopula.distributions.numerics.angles import TURN
from circopula.distributions.parameters import Domain, Interval
from circopula.models.data.spreads import spreads
from circopula.models.estimation.coordinates import with_values
from circopula.models.estimation.identification import has_mean_formula
from circopula.models.estimation.point import IntervalRow, Point, with_intervals
from circopula.models.estimation.result import TableRow
from circopula.models.estimation.sandwich import skew
from circopula.models.estimation.summary import Summary
from circopula.models.inference.density import HeldObjective
from circopula.models.inference.optimise import maximise_in_cell
from circopula.models.inference.walls import Terrain
from circopula.models.specification.specification import Specification

ENDLESS_FREEDOM = 1e9  # stands for infinite degrees of freedom in SciPy's F law


def dependence_note(spec: Specification, effective_size: float) -> str:
    """The summary's note on a fit in two stages."""
    note = "The marginal was fitted first, and its intervals allow for the dependence"
    if effective_size < spec.angles.n_used / 2:
        note += f": the angles count as about {max(effective_size, 1):,.0f} independent ones"
    return f"{note}."


def _fieller_half_width(error: float, roundness: float, freedom: float, prob: float) -> float:
    """Half the interval of a mean direction, on a full circle, by Fieller's method.

    With the mean vector scaled to length 1, its standard error is `error` across itself and
    `error * roundness` along itself. If its joint confidence ellipse (from the F law) holds the
    circle's centre, every direction is plausible. Otherwise the result is half the angle that a
    smaller ellipse subtends there: that from Student's t, as the direction is a single parameter.
    """
    radius = np.sqrt(2 * fdtri(2, min(freedom, ENDLESS_FREEDOM), prob))
    clears_centre = error * roundness * radius < 1
    if not clears_centre:  # so too if the error is NaN
        return np.pi
    across = stdtrit(freedom, (1 + prob) / 2) * error
    return float(np.arctan2(across, np.sqrt(1 - (across * roundness) ** 2)))


def concentration_ends(
    domain: Domain, value: float | np.ndarray, offsets: np.ndarray
) -> np.ndarray:
    """A concentration plus offsets, which are added on the scale of its asinh, or atanh if bounded.

    That scale is linear at zero and logarithmic at the other end. Near the uniform law a
    concentration is the length of a vector, and its logarithm has no finite error.
    """
    if isinstance(domain, Interval):
        share = value / domain.high
        ends = domain.high * np.tanh(np.arctanh(share) + offsets / domain.high / (1 - share**2))
    else:
        ends = np.sinh(np.arcsinh(value) + offsets / np.hypot(1, value))
    return ends.clip(0)


class TwoStagePoint(Point):
    """An estimate of the marginal alone, and then of the dependence with the marginal held.

    It does not maximise the joint likelihood, so its intervals are not profile intervals. They use
    sandwich errors and Student's t. `two_stages.finish` stores what they need in `_modes`:

    - "scale" and "freedom" are each coordinate's standard error and degrees of freedom.
    - "effective_size" is the number of independent angles that would tell as much.
    - "unexplained" is the largest share of a variance that the fitted dependence misses.
    - "even" says that the angles balance round the circle, so that they have no mean direction.
    """

    in_stages = True

    def profile(self, name: str, values: ArrayLike) -> pd.Series:
        # A kernel such as "no ar1" holds its parameter as a constant, which has no coordinate.
        constants = self.spec.graph.declared.constants
        if name in constants and not constants[name].ndim:
            return self._profile_of_absent_dependence(name, values)
        return super().profile(name, values)

    def _profile_of_absent_dependence(self, name: str, values: ArrayLike) -> pd.Series:
        """For a model without dependence, the curve under the kernel that it switched off."""
        kernels = {
            argument: kernel.removeprefix("no ")
            for argument, kernel in self.spec.arguments.items()
            if argument.endswith("kernel")
        }
        dependent = self.spec.changed(kernels)
        density = dependent.graph.density
        x = with_values(dependent, self.spec.graph.declared.constants, density.start)
        x[density.of_marginal] = self.x
        likelihood = dependent.objective("likelihood")
        index = pd.Index(np.asarray(values, dtype=float), name=name)
        logliks = [likelihood(with_values(dependent, {name: value}, x))[0] for value in index]
        return pd.Series(logliks, index, name="loglik")

    def _profile_curve(self, coordinate: int, positions: np.ndarray) -> np.ndarray:
        """Maximises the dependence alone, as the likelihood would distort a marginal left free."""
        spec, estimate = self.spec, self.x
        of_marginal = spec.graph.density.of_marginal
        is_profiled = np.arange(estimate.size) == coordinate
        free = ~of_marginal & ~is_profiled
        likelihood = spec.objective("likelihood")
        terrain = Terrain(spec.graph.density, spec.data)
        logliks = []
        for position in positions:
            x = np.where(is_profiled, position, estimate)
            chart = terrain.chart(x)
            function = chart.pull_back(HeldObjective(likelihood, of_marginal, x), jacobian=False)
            maximum, _ = maximise_in_cell(function, chart, chart.to_u(x), free, tolerance=1e-6)
            logliks.append(maximum.value)
        return np.array(logliks)

    def _freedom(self, label: str) -> float:
        """A row's degrees of freedom: its coordinate's, or the least if it depends on several."""
        freedom = self._modes["freedom"].to_numpy()
        coordinate = self._coordinates.get(label)
        return freedom.min() if coordinate is None else freedom[coordinate]

    def _quantile(self, prob: float, label: str) -> float:
        return stdtrit(self._freedom(label), (1 + prob) / 2)

    def _roundness(self) -> float:
        """The mean vector's error along itself over that across, which is about √(1 − R²).

        Dependent angles may be concentrated by chance, so for them it is taken as 1.
        """
        if not self.spec.structure.independent:
            return 1.0
        shortest = min(length for length, _ in spreads(self.spec.angles).values())
        return float(np.sqrt(1 - shortest**2))

    def _direction_offsets(self, row: TableRow, period: float, prob: float) -> np.ndarray:
        """From a mean direction to the ends of Fieller's interval."""
        _, error = self._estimate_and_error(row.name, row.element)
        to_full_circle = TURN / period
        half_width = _fieller_half_width(
            to_full_circle * error, self._roundness(), self._freedom(row.label), prob
        )
        return np.array([-half_width, half_width]) / to_full_circle

    def _concentration_ends(self, row: TableRow, domain: Domain, quantile: float) -> np.ndarray:
        """The ends of the interval of a concentration, or of its logarithm."""
        modes = self._modes
        value, error = self._estimate_and_error(row.name.removeprefix("log_"), row.element)
        if np.isnan(error) and modes.attrs.get("even"):
            error = np.sqrt(2 / modes.attrs["effective_size"])  # that of κ, at κ = 0
        least_freedom = modes["freedom"].to_numpy().min()
        further_down = skew(modes.attrs.get("unexplained", 0.0), least_freedom, quantile)
        offsets = np.array([-quantile - further_down, quantile]) * error
        ends = concentration_ends(domain, value, offsets)
        if not row.name.startswith("log_"):
            return ends
        with np.errstate(divide="ignore"):
            return np.log(ends)

    def _interval(self, row: TableRow, prob: float, wald: pd.Series) -> IntervalRow:
        """One row's interval. `wald` is its row of Wald's table."""
        role = row.role
        quantile = self._quantile(prob, row.label)
        wald_half_width = wald["std_error"] * quantile
        estimate, _ = self._estimate_and_error(row.name, row.element)

        # With covariates a direction's error is also that of its slopes, and Fieller's won't do.
        if role.period and row.name != "origin" and not has_mean_formula(self.spec):
            offsets = self._direction_offsets(row, role.period, prob)
            return self._interval_from_offsets(role, estimate, offsets, wald_half_width)

        domain = self.spec.graph.margins.concentrations().get(row.name.removeprefix("log_"))
        if domain is not None:
            offsets = self._concentration_ends(row, domain, quantile) - estimate
            return self._interval_from_offsets(role, estimate, offsets, wald_half_width)

        coordinate = self._coordinates.get(row.label)
        errors = self._modes["scale"].to_numpy()
        if coordinate is not None and np.isfinite(errors[coordinate]):
            period = min(role.period or np.inf, self.spec.graph.periods[coordinate])
            half_width = min(quantile * errors[coordinate], period / 2)
            ends = self.x[coordinate] + np.array([-half_width, half_width])
            return self._interval_from_coordinate(row, coordinate, ends, wald_half_width)

        return IntervalRow(wald["wald_lower"], wald["wald_upper"], wald_misleads=False)

    def intervals(self, prob: float) -> pd.DataFrame:
        """Intervals on a scale that suits each parameter, so that they stay within its range."""
        table = self._wald(prob)
        rows = {row.label: self._interval(row, prob, table.loc[row.label]) for row in self.rows()}
        return with_intervals(table, rows)

    def summary(self, prob: float) -> Summary:
        table = self.intervals(prob).drop(columns=["wald_lower", "wald_upper"])
        notes = [self._headline]
        # With several variables the copula ties the columns, and each row is a replicate.
        rows_are_independent = self.spec.structure.independent or self.spec.angles.periods.ndim
        if not rows_are_independent:
            notes.append(dependence_note(self.spec, self._modes.attrs["effective_size"]))
        return Summary.of(table, notes)
