"""An estimate in two stages, with its intervals."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import fdtri, stdtrit

from circopula.distributions.numerics.angles import TURN
from circopula.distributions.parameters import Domain, Interval
from circopula.models.data.spreads import spreads
from circopula.models.estimation import starts
from circopula.models.estimation.point import INTERVAL, Point
from circopula.models.estimation.sandwich import skew
from circopula.models.estimation.summary import Summary
from circopula.models.inference.density import HeldObjective
from circopula.models.inference.optimise import maximise_in_cell
from circopula.models.inference.walls import Terrain
from circopula.models.specification.specification import Specification


def allowance(spec: Specification, effective_size: float) -> str:
    """The summary's note on a fit in two stages."""
    note = "The marginal was fitted first, and its intervals allow for the dependence"
    if effective_size < spec.angles.n_used / 2:
        note += f": the angles count as about {max(effective_size, 1):,.0f} independent ones"
    return f"{note}."


def half_arc(error: float, roundness: float, freedom: float, prob: float) -> float:
    """Half the interval of a mean direction, on a full circle, by Fieller's method.

    It is the angle that the mean vector's confidence ellipse subtends at the centre. `roundness`
    is the vector's error along itself over that across. If the ellipse holds the centre, every
    direction is plausible.
    """
    if not error * roundness * np.sqrt(2 * fdtri(2, min(freedom, 1e9), prob)) < 1:
        return np.pi
    across = stdtrit(freedom, (1 + prob) / 2) * error
    return float(np.arctan2(across, np.sqrt(1 - (across * roundness) ** 2)))


def concentration_ends(
    domain: Domain, value: float | np.ndarray, offsets: np.ndarray
) -> np.ndarray:
    """The offsets are carried to a scale that is linear at zero and logarithmic at the other end.

    Near the uniform law a concentration is the length of a vector, and its logarithm has no
    finite error.
    """
    if isinstance(domain, Interval):
        share = value / domain.high
        ends = domain.high * np.tanh(np.arctanh(share) + offsets / domain.high / (1 - share**2))
    else:
        ends = np.sinh(np.arcsinh(value) + offsets / np.hypot(1, value))
    return ends.clip(0)


class TwoStagePoint(Point):
    """Not a maximum of the likelihood, so its intervals come from Student's t."""

    in_stages = True

    def profile(self, name: str, values: ArrayLike) -> pd.Series:
        constants = self.spec.graph.declared.constants
        if name not in constants or constants[name].ndim:
            return super().profile(name, values)
        # This model has no dependence. The curve is that of the kernel which it switched off.
        kernels = {k: v for k, v in self.spec.arguments.items() if k.endswith("kernel")}
        twin = self.spec.changed({k: v.removeprefix("no ") for k, v in kernels.items()})
        x, likelihood = (
            starts.with_values(twin, constants, twin.graph.density.start),
            twin.objective("likelihood"),
        )
        x[twin.graph.density.of_marginal] = self._modes["x"].to_numpy()[0]
        index = pd.Index(np.asarray(values, dtype=float), name=name)
        heights = [likelihood(starts.with_values(twin, {name: value}, x))[0] for value in index]
        return pd.Series(heights, index, name="loglik")

    def _curve(self, j: int, positions: np.ndarray) -> np.ndarray:
        """The rest of the marginal is held, or the likelihood would bend it as a joint fit does."""
        spec, best = self.spec, self._modes["x"].to_numpy()[0]
        own, whole, heights = spec.graph.density.of_marginal, spec.objective("likelihood"), []
        free = ~own & (np.arange(best.size) != j)
        terrain = Terrain(spec.graph.density, spec.data)
        for position in positions:
            x = np.where(np.arange(best.size) == j, position, best)
            chart = terrain.chart(x)
            function = chart.pull_back(HeldObjective(whole, own, x), jacobian=False)
            ascent = maximise_in_cell(function, chart, chart.to_u(x), free, tolerance=1e-6)[0]
            heights.append(ascent.value)
        return np.array(heights)

    def _freedom(self, label: str) -> float:
        freedom, j = self._modes["freedom"].to_numpy(), self._coordinates.get(label)
        return freedom.min() if j is None else freedom[j]

    def _quantile(self, prob: float, label: str) -> float:
        return stdtrit(self._freedom(label), (1 + prob) / 2)

    @property
    def _roundness(self) -> float:
        """About √(1 − R²). Dependent angles may be concentrated by chance, and get no credit."""
        if not self.spec.structure.independent:
            return 1.0
        return float(np.sqrt(1 - min(r for r, _ in spreads(self.spec.angles).values()) ** 2))

    def _skew(self, quantile: float) -> float:
        freedom = self._modes["freedom"].to_numpy().min()
        return skew(self._modes.attrs.get("unexplained", 0.0), freedom, quantile)

    def intervals(self, prob: float) -> pd.DataFrame:
        """Symmetric on a scale that suits each parameter, so that they stay within its range."""
        table, rows, concentrations = self._wald(prob), {}, self.spec.graph.margins.concentrations()
        x, scales = self._modes["x"].to_numpy()[0], self._modes["scale"].to_numpy()
        # With covariates a direction's error is also that of its slopes.
        plain_means = not any(p.name == "mean" for p in self.spec.covariates.design.predictors)
        for label, name, role, index in self.rows():
            j, quantile = self._coordinates.get(label), self._quantile(prob, label)
            wald, stem = table.loc[label, "std_error"] * quantile, name.removeprefix("log_")
            middle = self._value("posterior", name, index)
            if role.period and plain_means and name != "origin":
                turns = TURN / role.period
                error = turns * self._value("std_errors", name, index)
                half = half_arc(error, self._roundness, self._freedom(label), prob) / turns
                rows[label] = self._row(role, middle, np.array([-half, half]), wald)
            elif stem in concentrations:
                value, error = (self._value(g, stem, index) for g in ("posterior", "std_errors"))
                if np.isnan(error) and self._modes.attrs.get("even"):  # κ's error at zero
                    error = np.sqrt(2 / self._modes.attrs["effective_size"])
                reach = np.array([-quantile - self._skew(quantile), quantile])
                ends = concentration_ends(concentrations[stem], value, reach * error)
                with np.errstate(divide="ignore"):
                    ends = ends if name == stem else np.log(ends)
                rows[label] = self._row(role, middle, ends - middle, wald)
            elif j is not None and np.isfinite(scales[j]):
                half = min(
                    quantile * scales[j], min(role.period or np.inf, self.spec.graph.periods[j]) / 2
                )
                ends = x[j] + np.array([-half, half])
                rows[label] = self._between(j, ends, (name, role, index), wald)
            else:
                rows[label] = [*table.loc[label, ["wald_lower", "wald_upper"]], False]
        return table.join(pd.DataFrame.from_dict(rows, orient="index", columns=INTERVAL))

    def summary(self, prob: float) -> Summary:
        table = self.intervals(prob).drop(columns=["wald_lower", "wald_upper"])
        if self.spec.structure.independent or self.spec.angles.periods.ndim:  # as its rows are
            return Summary.of(table, [self._headline])
        note = allowance(self.spec, self._modes.attrs["effective_size"])
        return Summary.of(table, [self._headline, note])
