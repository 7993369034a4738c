"""The baseline: the paper's model as a careful PyMC user would write it without this library."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.spatial.distance import cdist

NODES, WEIGHTS = np.polynomial.legendre.leggauss(64)


def _likelihood(angles: np.ndarray, mu: pt.TensorVariable, correlation: pt.TensorVariable) -> None:
    kappa = pt.exp(pm.Normal("log_kappa", 0, 2))
    x = (angles - mu + np.pi) % (2 * np.pi) - np.pi
    log_constant = pt.log(2 * np.pi * pt.i0(kappa))
    # The nearer tail by Gauss–Legendre quadrature, so that the scores are finite at the walls.
    half = (np.pi - abs(x))[..., None] / 2
    tail = (half * WEIGHTS * pt.exp(kappa * pt.cos(np.pi - half * (1 + NODES)) - log_constant)).sum(
        -1
    )
    z = pt.sign(x) * np.sqrt(2) * pt.erfcinv(2 * tail)
    joint = pm.logp(pm.MvNormal.dist(np.zeros(angles.shape[-1]), correlation), z).sum()
    rest = kappa * pt.cos(x) - log_constant + (z**2 + np.log(2 * np.pi)) / 2
    pm.Potential("y", joint + rest.sum())


def series(angles: np.ndarray, cell: tuple[float, float]) -> pm.Model:
    lags = abs(np.subtract.outer(*[np.arange(angles.shape[1])] * 2))
    with pm.Model() as model:
        _likelihood(angles, pm.Uniform("mu", *cell), pm.Uniform("rho", -1, 1) ** lags)
    return model


def field(angles: np.ndarray, sites: np.ndarray, cell: tuple[float, float]) -> pm.Model:
    """With mu confined to the right cell, which a plain model would have to be told."""
    with pm.Model() as model:
        mu, decay = pm.Uniform("mu", *cell), pt.exp(pm.Normal("log_decay", 0, 2))
        _likelihood(angles, mu, pt.exp(-decay * cdist(sites, sites)))
    return model
