"""Simulation and quadrature that use nothing of the library."""

import numpy as np
from scipy import special, stats
from scipy.spatial.distance import cdist

TURN = 2 * np.pi


def von_mises_of(z, mu, kappa):
    """Angles with these normal scores, by a fine table of the cdf."""
    x = np.linspace(-1, 1, 40_001) * min(np.pi, 12 / np.sqrt(kappa))
    density = np.exp(kappa * (np.cos(x) - 1))
    cdf = np.append(0, np.cumsum(density[1:] + density[:-1]))
    return (mu + np.interp(special.ndtr(z), cdf / cdf[-1], x)) % TURN


def ar1_scores(rng, shape, rho):
    z = rng.normal(size=shape)
    for k in range(1, shape[-1]):
        z[..., k] = rho * z[..., k - 1] + np.sqrt(1 - rho**2) * z[..., k]
    return z


def ar1_series(seed, shape, mu, kappa, rho):
    return von_mises_of(ar1_scores(np.random.default_rng(seed), shape, rho), mu, kappa)


def field(seed, sites, mu, kappa, decay, replicates=None):
    root = np.linalg.cholesky(np.exp(-decay * cdist(sites, sites)))
    shape = (len(sites),) if replicates is None else (replicates, len(sites))
    return von_mises_of(np.random.default_rng(seed).normal(size=shape) @ root.T, mu, kappa)


def ar1_log_likelihoods(y, mus, kappas, rhos):
    """(mu, kappa, rho) for von Mises series, by the cdf's Fourier series."""
    x = (y - mus[:, None, None] + np.pi) % TURN - np.pi
    gap, orders = np.maximum(np.pi - abs(x), 1e-15), np.arange(1, 8 + 9 * np.sqrt(kappas.max()))
    ratios = special.ive(orders[:, None], kappas) / special.ive(0, kappas)
    series = np.sin(gap[..., None] * orders) @ (
        (-1.0) ** orders[:, None] * ratios / orders[:, None]
    )
    tails = np.maximum(gap[..., None] / TURN + series / np.pi, 1e-17)  # below that, rounding error
    z = -np.sign(x)[..., None] * special.ndtri(tails)
    margins = np.cos(x).sum(axis=(1, 2))[:, None] * kappas - y.size * np.log(
        TURN * special.i0(kappas)
    )
    squares = (z[:, :, 1:] ** 2 + z[:, :, :-1] ** 2).sum(axis=(1, 2))[..., None]
    products = (z[:, :, 1:] * z[:, :, :-1]).sum(axis=(1, 2))[..., None]
    copula = (2 * rhos * products - rhos**2 * squares) / (2 * (1 - rhos**2))
    return margins[..., None] + copula - y[:, 1:].size / 2 * np.log(1 - rhos**2)


def ar1_posterior(y, most_log_kappa=2.4, most_atanh_rho=3):
    """Moments, cell masses and the highest likelihood under the default priors, over every cell."""
    walls = np.sort((y.ravel() + np.pi) % TURN)
    widths = np.diff(walls, append=walls[0] + TURN)
    log_kappas = np.linspace(-8, most_log_kappa, 80)
    rhos = np.tanh(np.linspace(-1, 1, 121) * most_atanh_rho)
    log_prior = stats.norm.logpdf(log_kappas, 0, 2)[:, None] + np.log(1 - rhos**2)
    mus, logs, best = [], [], -np.inf
    for wall, width in zip(walls, widths, strict=True):
        # Nodes crowd towards the walls, and lie at most 0.02 apart between them.
        steps, step = np.linspace(-3, 3, 37 + int(170 * width), retstep=True)
        t = 2.2 * np.sinh(steps)
        spans = width * step * special.expit(t) * special.expit(-t) * np.cosh(steps)
        mus.append(wall + width * special.expit(t))
        loglik = ar1_log_likelihoods(y, mus[-1], np.exp(log_kappas), rhos)
        best = max(best, loglik[abs(t) <= 12].max())
        logs.append(loglik + log_prior + np.log(spans)[:, None, None])
    mass, starts = special.softmax(np.concatenate(logs)), np.cumsum([0, *map(len, mus[:-1])])
    by_mu, by_kappa, by_rho = (mass.sum(axis=others) for others in ((1, 2), (0, 2), (0, 1)))
    mus = np.concatenate(mus)
    means = {
        "cos": (by_mu * np.cos(mus)).sum(),
        "sin": (by_mu * np.sin(mus)).sum(),
        "log_kappa": by_kappa @ log_kappas,
        "rho": by_rho @ rhos,
        "rho squared": by_rho @ rhos**2,
    }
    return means, dict(zip(walls, np.add.reduceat(by_mu, starts), strict=True)), best
