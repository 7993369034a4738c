"""Directions with speeds whose law is known, drawn without circopula."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from expectations import whatever_the_warnings
from scipy import stats
from scipy.signal import lfilter

import circopula as cc


def ar1(rng, rho, shape):
    noise = rng.normal(size=shape)
    noise[..., 1:] *= np.sqrt(1 - rho**2)
    return lfilter([1], [1, -rho], noise)


@dataclass(frozen=True)
class Wind:
    mu: float = 4.0
    kappa: float = 1.0
    rho: float = 0.9
    wander: float = 0.8
    scale: float = 6.0
    shape: float = 2.5
    calm: float = 0.05
    tie: tuple = (0.3, -0.2)  # of the cosine and the sine of the direction, in the log scale
    daily: float = 0.0
    speed_rho: float = 0.8

    @classmethod
    def at_random(cls, rng):
        def strongest_from(radians):
            return 0.35 * np.cos(radians), 0.35 * np.sin(radians)

        return cls(
            mu=rng.uniform(0, 2 * np.pi),
            kappa=rng.uniform(0.8, 3),
            rho=rng.uniform(0.6, 0.92),
            wander=rng.uniform(0.4, 1.0),
            scale=np.exp(rng.uniform(-2, 4)),
            shape=rng.uniform(1.5, 3.5),
            calm=rng.uniform(0.01, 0.05),
            tie=strongest_from(rng.uniform(0, 7)),
            speed_rho=rng.uniform(0.5, 0.9),
        )

    def scale_at(self, radians):
        return self.scale * np.exp(self.tie[0] * np.cos(radians) + self.tie[1] * np.sin(radians))

    def table(self, rng, latent, scores, hours=0):
        """From complex normals for the directions, and normal scores for the speeds."""
        grid = np.linspace(-np.pi, np.pi, 20_001)
        ranks = np.angle(latent) / (2 * np.pi) + 0.5
        radians = self.mu + np.interp(ranks, stats.vonmises.cdf(grid, self.kappa), grid)
        shares = ((stats.norm.cdf(scores) - self.calm) / (1 - self.calm)).clip(0)
        scale = self.scale_at(radians) * np.exp(self.daily * np.cos(hours * np.pi / 12))
        speeds = stats.weibull_min.ppf(shares, self.shape, scale=scale)
        degrees = np.where(speeds > 0, np.degrees(radians) % 360, np.nan)
        return pd.DataFrame({"dir": degrees, "speed": speeds})

    def series(self, rng, n):
        scores = ar1(rng, self.speed_rho, n)
        noise = rng.normal(size=(n, 2)) @ [1, 1j]
        rhos = self.rho ** np.exp(-self.wander * scores)  # each step's, by the speed at its start
        latent = noise.copy()
        for k in range(1, n):
            latent[k] = rhos[k - 1] * latent[k - 1] + np.sqrt(1 - rhos[k - 1] ** 2) * noise[k]
        times = pd.date_range("2024", periods=n, freq="h")
        return self.table(rng, latent, scores, np.arange(n)).assign(time=times)

    def rows(self, rng, n):
        return self.table(rng, rng.normal(size=(n, 2)) @ [1, 1j], rng.normal(size=n))

    def field(self, rng, n):
        sites = rng.uniform(0, 10, (n, 2))
        root = np.linalg.cholesky(np.exp(-np.linalg.norm(sites[:, None] - sites, axis=-1) / 2))
        first, second, scores = (root @ rng.normal(size=(n, 3))).T
        return self.table(rng, first + 1j * second, scores).assign(x=sites[:, 0], y=sites[:, 1])


def turn(degrees):
    """A difference of directions, from −180° to 180°."""
    return (np.asarray(degrees) + 180) % 360 - 180


def vanes(rng, n, winding=1):
    """Two angles in time. The second follows the first, 20° on and with errors of about 4°."""
    first = np.degrees(np.angle(0.7 + ar1(rng, 0.95, n) + 1j * ar1(rng, 0.95, n)))
    second = winding * first + 20 + 4 * ar1(rng, 0.5, n)
    times = pd.date_range("2024", periods=n, freq="h")
    return pd.DataFrame({"time": times, "high": first % 360, "low": second % 360})


def covered(seed, method):
    """Whether each 95% interval holds its truth, in a random design of 300 to 1,500 hours."""
    rng = np.random.default_rng([23, seed])
    wind = Wind.at_random(rng)
    table = wind.series(rng, int(rng.integers(300, 1500)))
    options = {"angle": "dir", "linear": "speed", "time": "time", "progressbar": False}
    if method:
        options |= {"method": method, "random_seed": seed, "cores": 1, "draws": 100}
    # Coverage counts every fit, whatever it warns of.
    with whatever_the_warnings():
        fit = cc.fit(table, **options)
    direction, speed = (part.summary() for part in fit.parts.values())
    ends = pd.concat({"dir": direction, "speed": speed})[["lower", "upper"]]
    truths = {("dir", name): getattr(wind, name) for name in ("kappa", "rho", "wander")}
    truths |= {("speed", name): getattr(wind, name) for name in ("scale", "shape", "calm")}
    truths["speed", "rho"] = wind.speed_rho
    for wave, tie in zip(("cos", "sin"), wind.tie, strict=True):
        truths["speed", f"mean_coef[{wave}(1 direction)]"] = tie
    ends = ends.reindex([*truths, ("dir", "mu")])  # a parameter that was left out has missed
    inside = {}
    for row, truth in truths.items():
        lower, upper = ends.loc[row, :]
        inside[" ".join(row)] = lower <= truth <= upper
    lower, upper = ends.loc[("dir", "mu"), :]
    return inside | {"mu": (np.degrees(wind.mu) - lower) % 360 <= ((upper - lower) % 360 or 360)}
