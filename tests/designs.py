"""Simulated tables with a known marginal, made without circopula. Angles are radians about 0."""

import numpy as np
import pandas as pd
from scipy import optimize, signal, special, stats
from scipy.spatial.distance import cdist

BURN_IN = 500


def scores(rng, size, rho):
    """A standard normal AR(1)."""
    shocks = np.sqrt(1 - rho**2) * rng.normal(size=BURN_IN + size)
    return signal.lfilter([1], [1, -rho], shocks)[BURN_IN:]


def series(angles, **covariates):
    return pd.DataFrame({"time": range(len(angles)), "angle": angles, **covariates})


def projected_series(rng, size, rho, offset):
    across = scores(rng, size, rho)
    return np.arctan2(across, offset + scores(rng, size, rho))


def papers_series(rng, kappa=0.7, rho=0.9, size=600):
    nodes = np.linspace(-np.pi, np.pi, 2001)
    shares = special.ndtr(scores(rng, size, rho))
    return series(np.interp(shares, stats.vonmises(kappa).cdf(nodes), nodes))


def projected_field(rng):
    table = pd.DataFrame(rng.uniform(0, 10, (120, 2)), columns=["x", "y"])
    vectors = np.linalg.cholesky(np.exp(-cdist(table, table))) @ rng.normal(size=(120, 2))
    return table.assign(angle=np.angle(vectors @ [1, 1j] + 1.2))


MARGINALS = {
    "eight sorted": lambda rng: pd.DataFrame({"angle": sorted(rng.vonmises(0, 3, 8))}),
    "thirty": lambda rng: pd.DataFrame({"angle": rng.vonmises(0, 1.2, 30)}),
    "diffuse": lambda rng: series(rng.vonmises(0, 0.33, 700)),
    "weak": lambda rng: series(1.3 * scores(rng, 300, 0.3)),
    "strong": lambda rng: series(projected_series(rng, 2000, 0.95, 0.7)),
    "paper": papers_series,
    "two scales": lambda rng: series(0.5 * scores(rng, 3000, 0.5) + 0.35 * scores(rng, 3000, 0.99)),
    "field": projected_field,
}

# The paper's own model: κ, ρ and the length.
SERIES = [(2, 0.5, 500), (2, 0.95, 2000), (0.7, 0.95, 2000), (0.7, 0.8, 500)]

# Each has a true null hypothesis, in the row of `tests()` that goes with it.
NULLS = {
    "uniform, independent": (
        lambda rng: pd.DataFrame({"angle": rng.uniform(0, 2 * np.pi, 40)}),
        "uniform",
    ),
    "uniform, rho 0.9": (lambda rng: series(projected_series(rng, 500, 0.9, 0.0)), "uniform"),
    "term, independent": (
        lambda rng: pd.DataFrame({"angle": rng.vonmises(0, 2, 60), "w": rng.normal(size=60)}),
        "w",
    ),
    "term, rho 0.9": (
        lambda rng: series(0.7 * scores(rng, 500, 0.9), w=scores(rng, 500, 0.9)),
        "w",
    ),
}


def truth(design, rng):
    """The von Mises concentration of the population, and the width that holds 95% of the means."""
    means = np.array([np.mean(np.exp(1j * design(rng)["angle"])) for _ in range(1000)])
    kappa = optimize.brentq(
        lambda k: special.i1e(k) / special.i0e(k) - np.mean(means.real), 1e-6, 1e3
    )
    return kappa, 2 * np.quantile(np.abs(np.angle(means)), 0.95)
