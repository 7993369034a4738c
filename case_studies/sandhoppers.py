"""Sandhopper headings: five releases of each animal as an AR(1) series."""

from collections.abc import Mapping
from itertools import combinations, pairwise
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib import pyplot as plt
from matplotlib.figure import Figure

import circopula as cc
from circopula.case_studies import data
from circopula.case_studies.output import (
    BLUE,
    INK,
    ORANGE,
    PI_TICKS,
    Output,
    point_column,
    posterior_column,
    published_column,
    without_errors,
)

# The paper's estimates and standard errors.
PUBLISHED = {"rho": (0.620, 0.036), "mu": (3.074, 0.020), "log_kappa": (0.508, 0.081)}
NAMES = list(PUBLISHED)
TURN = 2 * np.pi
PROFILE_WINDOW = np.array([-1.2, 0.9])  # radians either side of the best mean direction
RICHARDSON_STEPS = 4  # each half the one before


def run(folder: Path) -> None:
    angles, simulated = data.sandhoppers()
    out = Output(folder, simulated)

    model = cc.TimeSeriesModel(angles)
    best = model.fit_mle()
    posterior = model.sample(random_seed=1)
    wrapped = cc.TimeSeriesModel(angles, copula="wrapped").fit_mle()

    maxima, columns = {}, {}
    if not simulated:
        local = model.fit_mle(start=without_errors(PUBLISHED))
        maxima["Published maximum"] = local
        columns["published"] = published_column(model, PUBLISHED)
        columns["MLE in that cell"] = point_column(local, NAMES)
    maxima["Best maximum"] = best
    columns["best MLE"] = point_column(best, NAMES)
    columns["MAP, flat priors"] = point_column(model.replace(priors="flat").fit_map(), NAMES)
    columns["MAP"] = point_column(model.fit_map(), NAMES)
    columns["posterior"] = posterior_column(posterior, NAMES)
    out.table(
        "Sandhoppers: estimates (standard errors), posterior means (sds)", pd.DataFrame(columns)
    )
    out.table(
        "The highest maxima, and the walls around each",
        best.modes.head(5).drop(columns="kappa").round(3),
    )
    out.table("The posterior", pd.DataFrame(posterior.summary()).round(4))
    if not simulated:
        explain(out, model, local, best)

    fits = maxima | {"Wrapped copula": wrapped}
    out.table("With and without a seam", comparison(fits))
    out.say(
        f"""The Gaussian copula treats headings either side of the origin as far apart. The wrapped
        copula has the same marginal and kernel, no such seam and no walls. For its one more
        parameter it gains {wrapped.loglik - best.loglik:.1f} log-likelihood units."""
    )

    out.illustration()
    out.figure("series", plot_series(angles))
    out.figure("bands", plot_bands(angles, fits))
    out.figure("profile", plot_profile(angles, maxima))
    out.diagnostics(posterior, NAMES)


def comparison(fits: Mapping[str, cc.PointFit]) -> pd.DataFrame:
    """A column for each fit. Only the wrapped copula has a sigma."""
    parameters = [*NAMES, "sigma"]
    columns = {}
    for title, fit in fits.items():
        names = [name for name in parameters if name in fit.estimates]
        columns[title] = point_column(fit, names) | {"AIC": f"{fit.aic:.1f}"}
    return pd.DataFrame(columns).reindex([*parameters, "log-likelihood", "AIC"])


def wide_step_errors(model: cc.TimeSeriesModel, fit: cc.PointFit) -> dict[str, float]:
    """Standard errors as the paper computes them.

    That is by Richardson's extrapolation of second differences, with steps from a tenth of each
    estimate down to an eighth of that.
    """
    centre = np.array([fit.estimates[name] for name in NAMES])

    def loglik(point: np.ndarray) -> float:
        return model.loglik(dict(zip(NAMES, point, strict=True)))

    def curvature(step: np.ndarray) -> float:
        """The second derivative along `step`, in units of its length."""
        divisors = 2 ** np.arange(RICHARDSON_STEPS)
        sums = [loglik(centre + step / n) + loglik(centre - step / n) for n in divisors]
        estimates = (np.array(sums) - 2 * fit.loglik) * divisors**2
        for k in range(1, RICHARDSON_STEPS):  # each round cancels the error of order step^2k
            estimates = (4**k * estimates[1:] - estimates[:-1]) / (4**k - 1)
        return estimates[0]

    steps = np.diag(centre / 10)
    diagonal = np.array([curvature(step) for step in steps])
    hessian = np.diag(diagonal)
    for i, j in combinations(range(len(NAMES)), 2):
        along_both = curvature(steps[i] + steps[j])
        hessian[i, j] = hessian[j, i] = (along_both - diagonal[i] - diagonal[j]) / 2
    errors_in_steps = np.sqrt(np.diag(np.linalg.inv(-hessian)))
    return dict(zip(NAMES, errors_in_steps * centre / 10, strict=True))


def explain(out: Output, model: cc.TimeSeriesModel, local: cc.PointFit, best: cc.PointFit) -> None:
    def cell(fit: cc.PointFit) -> str:
        lower, upper = np.degrees(fit.modes.loc[0, ["cell_lower", "cell_upper"]])
        return f"{lower:.0f}° and {upper:.0f}°"

    # The margin keeps the published maximum from counting as higher than itself.
    rank = 1 + int((best.modes["loglik"] > local.loglik + 1e-3).sum())
    interval = best.intervals().loc["mu"]
    wide = wide_step_errors(model, local)
    out.say(
        f"""Why they differ. The origin lies opposite mu, so the likelihood has a wall wherever mu
        is opposite an observed heading, and a maximum between each two walls. The published
        estimates are the true maximum between the walls at {cell(local)}, and we reproduce them.
        A local optimiser started from the first release's marginal fit arrives there, with no sign
        that anything is higher. Over all the cells it ranks number {rank}: the one between
        {cell(best)} is {best.loglik - local.loglik:.1f} log-likelihood units above it. The paper's
        conclusion, that successive headings are strongly correlated, holds all the more."""
    )
    out.say(
        f"""Standard errors. The curvature at the published maximum gives
        {local.std_errors["mu"]:.3f} for mu. Numerical differences with the usual wide steps reach
        across the nearby wall and give {wide["mu"]:.3f}, the published figure (with
        {wide["rho"]:.3f} for rho and {wide["log_kappa"]:.3f} for log_kappa). The best maximum is
        closer still to a wall, so use its profile interval for mu: {interval["lower"]:.3f} to
        {interval["upper"]:.3f}."""
    )


def plot_series(angles: np.ndarray) -> Figure:
    figure, ax = plt.subplots(figsize=(7, 4.4), layout="constrained")
    releases = np.arange(1, angles.shape[1] + 1)
    for animal in angles:
        cc.plots.line(
            ax, releases, animal, TURN, color=BLUE, alpha=0.45, lw=0.8, marker="o", ms=2.5
        )
    ax.set(
        xlabel="Release",
        ylabel="Heading",
        xticks=releases,
        title=f"Headings of {len(angles)} sandhoppers",
    )
    ax.set_yticks(*PI_TICKS)
    return figure


def plot_bands(angles: np.ndarray, fits: Mapping[str, cc.PointFit]) -> Figure:
    figure, axes = plt.subplots(
        1, len(fits), figsize=(3.7 * len(fits), 4.2), layout="constrained", sharey=True
    )
    previous = np.linspace(0, TURN, 1201)
    for ax, (title, fit) in zip(axes, fits.items(), strict=True):
        following = fit.predict(ahead=1, given=previous[:, None], draws=0).isel(time=0)
        cc.plots.band(ax, previous, following, TURN)
        ax.scatter(angles[:, :-1] % TURN, angles[:, 1:] % TURN, s=7, color=INK, lw=0, zorder=3)
        ax.set(
            title=f"{title}\nlog-likelihood {fit.loglik:.1f}".replace(" -", " −"),
            xlim=(0, TURN),
            aspect="equal",
        )
        ax.set_xticks(*PI_TICKS)
        ax.set_yticks(*PI_TICKS)
    figure.supxlabel("Previous heading", size="medium")
    axes[0].set_ylabel("Next heading: median and 95% arc")
    return figure


def walls_across(angles: np.ndarray, centre: float, window: np.ndarray) -> np.ndarray:
    """The walls of mu in a window around `centre`, and the next beyond each end, in order."""
    walls = np.unique(np.round((angles + np.pi) % TURN, 9))  # tied headings share a wall
    walls = np.sort(centre + (walls - centre + np.pi) % TURN - np.pi)
    first, last = np.clip(np.searchsorted(walls, window), 1, walls.size - 1)
    return walls[first - 1 : last + 1]


def plot_profile(angles: np.ndarray, fits: Mapping[str, cc.PointFit]) -> Figure:
    best = fits["Best maximum"]
    window = best.estimates["mu"] + PROFILE_WINDOW
    walls = walls_across(angles, best.estimates["mu"], window)
    # The points in a cell crowd towards its walls, where the profile falls steeply.
    shares = 1 / (1 + np.exp(-np.sinh(np.linspace(-3, 3, 17))))
    figure, ax = plt.subplots(figsize=(8, 4.4), layout="constrained")
    for low, high in pairwise(walls):
        ax.plot(best.profile("mu", low + (high - low) * shares), color=BLUE, lw=1.6)
    ax.vlines(
        walls,
        0,
        1,
        transform=ax.get_xaxis_transform(),
        color="0.8",
        lw=0.6,
        zorder=0,
        label="Walls",
    )
    for title, fit in fits.items():
        fill = ORANGE if fit is best else "white"
        mu = fit.estimates["mu"]
        ax.plot(mu, fit.loglik, "o", label=title, color=ORANGE, mfc=fill, mew=1.6, ms=7)
    ax.set(xlabel="Mean direction μ (radians)", ylabel="Profile log-likelihood")
    ax.set(xlim=tuple(window), ylim=(best.loglik - 100, best.loglik + 8))
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
    return figure
