"""Values of the parameters that carry a fit's uncertainty to whatever is computed from them."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, ndtri

from circopula.models.data.values import Arrays
from circopula.models.estimation.point import Point
from circopula.models.estimation.result import Result
from circopula.models.inference.walls import Chart

# A power of 2, as a Sobol sequence needs. Some 50 lie beyond each end of a 95% interval.
DRAWS = 2048


class Plausible(NamedTuple):
    """Each array holds one variable, with the draws along its first axis."""

    draws: Arrays
    anchors: Arrays
    """For a maximum, two points: the estimate, and the estimate moved in the coordinates that have
    no standard error. A quantity that differs between the two has no interval."""
    doubt: str | None = None
    """Why intervals from the draws may mislead."""


def _quasi_random_errors(covariance: np.ndarray, freedom: float) -> np.ndarray:
    """Fixed, evenly spread draws from a normal law, or from Student's t if `freedom` is finite."""
    from scipy.stats import qmc  # slow to import, and a plain fit has no need of it

    uniform = qmc.Sobol(len(covariance) + 1, seed=0).random(DRAWS // 2).clip(1e-9, 1 - 1e-9)
    values, vectors = np.linalg.eigh(covariance)
    errors = ndtri(uniform[:, 1:]) @ (vectors * np.sqrt(values.clip(0))) @ vectors.T
    if np.isfinite(freedom):
        errors *= np.sqrt(freedom / chdtri(freedom, uniform[:, :1]))
    return np.concatenate([errors, -errors])


def _reason_for_doubt(result: Point, in_stages: bool) -> str | None:
    if not result.converged:
        return "The fit did not converge, so these values are no estimates."
    if not in_stages and any(finding.topic == "wall" for finding in result.findings()):
        return (
            "The likelihood has walls, and these intervals describe one maximum between them, so "
            'they may be far too short. Use sample(), or copula="projected", which has no walls.'
        )
    return None


def _around_maximum(result: Point, shrink: float) -> Plausible:
    """Draws of the marginal's parameters from the law of their estimate. The others are held."""
    spec = result.spec
    modes = result.tree["modes"].to_dataset()
    if "covariance" not in modes:
        raise ValueError(
            "This fit was saved without the covariance of its estimates, which these intervals "
            f"need. Fit it again: fit.model.fit_{result.method}()."
        )
    density = spec.graph.density
    of_marginal = density.of_marginal
    x, low, width = (modes[name].to_numpy()[0] for name in ("x", "low", "width"))
    in_stages = "freedom" in modes
    freedom = modes["freedom"].to_numpy()[of_marginal].min() if in_stages else np.inf

    # The covariance is in the chart of the estimate's cell, so the draws stay between its walls.
    chart = Chart(low, width)
    covariance = modes["covariance"].to_numpy()[np.ix_(of_marginal, of_marginal)]
    in_chart = np.tile(chart.to_u(x), (DRAWS, 1))
    in_chart[:, of_marginal] += shrink * _quasi_random_errors(covariance, freedom)

    lacks_error = ~np.isfinite(modes["scale"].to_numpy())
    moved = x + lacks_error * np.linspace(0.1, 0.2, x.size)  # unequal, so that no two cancel
    return Plausible(
        draws=density.expand(chart.to_x(in_chart), spec.data),
        anchors=density.expand(np.array([x, moved]), spec.data),
        doubt=_reason_for_doubt(result, in_stages),
    )


def plausible_values(result: Result, shrink: float = 1.0) -> Plausible:
    """A posterior's draws, or draws from the law of an estimate with its errors times `shrink`."""
    if isinstance(result, Point):
        return _around_maximum(result, shrink)
    draws = {}
    for rv in result.spec.graph.model.free_RVs:
        by_chain = result.tree["posterior"][rv.name].to_numpy()
        draws[rv.name] = by_chain.reshape(-1, *by_chain.shape[2:])
    return Plausible(draws, {})
