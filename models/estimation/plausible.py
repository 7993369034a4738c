"""Values of the parameters that carry a fit's uncertainty to whatever is computed from them."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, ndtri

from circopula.models.data.values import Arrays
from circopula.models.estimation.point import Point
from circopula.models.estimation.result import Result
from circopula.models.inference.walls import Chart

DRAWS = 2048


class Plausible(NamedTuple):
    """Each array holds one variable, with the draws along its first axis."""

    draws: Arrays
    anchors: Arrays
    """For a maximum: the estimate, then the same with what has no standard error moved."""
    doubt: str | None = None
    """Why intervals from the draws may mislead."""


def errors_of(covariance: np.ndarray, freedom: float) -> np.ndarray:
    """Fixed, evenly spread draws from a normal law, or from Student's t if `freedom` is finite."""
    from scipy.stats import qmc  # slow to import, and a plain fit has no need of it

    uniform = qmc.Sobol(len(covariance) + 1, seed=0).random(DRAWS // 2).clip(1e-9, 1 - 1e-9)
    values, vectors = np.linalg.eigh(covariance)
    errors = ndtri(uniform[:, 1:]) @ (vectors * np.sqrt(values.clip(0))) @ vectors.T
    if np.isfinite(freedom):
        errors *= np.sqrt(freedom / chdtri(freedom, uniform[:, :1]))
    return np.concatenate([errors, -errors])


def _around_maximum(result: Point, shrink: float) -> Plausible:
    spec, modes = result.spec, result.tree["modes"].to_dataset()
    if "covariance" not in modes:
        raise ValueError(
            "This fit was saved without the covariance of its estimates, which these intervals "
            f"need. Fit it again: fit.model.fit_{result.method}()."
        )
    density, own = spec.graph.density, spec.graph.density.of_marginal
    x, low, width = (modes[name].to_numpy()[0] for name in ("x", "low", "width"))
    chart, in_stages = Chart(low, width), "freedom" in modes
    freedom = modes["freedom"].to_numpy()[own].min() if in_stages else np.inf
    us = np.tile(chart.to_u(x), (DRAWS, 1))
    us[:, own] += shrink * errors_of(modes["covariance"].to_numpy()[np.ix_(own, own)], freedom)
    moved = x + ~np.isfinite(modes["scale"].to_numpy()) * np.linspace(0.1, 0.2, x.size)
    doubt = None
    if not result.converged:
        doubt = "The fit did not converge, so these values are no estimates."
    elif not in_stages and any(finding.topic == "wall" for finding in result.findings()):
        doubt = (
            "The likelihood has walls, and these intervals describe one maximum between them, so "
            'they may be far too short. Use sample(), or copula="projected", which has no walls.'
        )
    draws, anchors = (
        density.expand(xs, spec.data) for xs in (chart.to_x(us), np.array([x, moved]))
    )
    return Plausible(draws, anchors, doubt)


def plausible_values(result: Result, shrink: float = 1.0) -> Plausible:
    """A posterior's draws, or draws from the law of an estimate with its errors times `shrink`."""
    if isinstance(result, Point):
        return _around_maximum(result, shrink)
    names = [rv.name for rv in result.spec.graph.model.free_RVs]
    arrays = {name: result.tree["posterior"][name].to_numpy() for name in names}
    return Plausible({name: a.reshape(-1, *a.shape[2:]) for name, a in arrays.items()}, {})
