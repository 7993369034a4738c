"""Sandhopper headings: five releases of each animal as an AR(1) series."""

from collections.abc import Mapping
from itertools import pairwise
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
    with_errors,
)

PUBLISHED = {"rho": (0.620, 0.036), "mu": (3.074, 0.020), "log_kappa": (0.508, 0.081)}
NAMES, TURN = list(PUBLISHED), 2 * np.pi


def run(folder: Path) -> None:
    angles, simulated = data.sandhoppers()
    out = Output(folder, simulated)

    model = cc.TimeSeriesModel(angles)
    best = model.fit_mle()
    posterior = model.sample(random_seed=1)
    wrapped = cc.TimeSeriesModel(angles, copula="wrapped").fit_mle()

    fits, columns = {"Best maximum": best, "Wrapped copula": wrapped}, {}
    if not simulated:
        published = {name: value for name, (value, _) in PUBLISHED.items()}
        local = model.fit_mle(start=published)
        fits = {"Published maximum": local} | fits
        columns["published"] = with_errors(PUBLISHED, model.loglik(published))
        columns["MLE in that cell"] = point_column(local, NAMES)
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

    comparison = {
        name: point_column(fit, NAMES + ["sigma"] * (fit is wrapped)) | {"AIC": f"{fit.aic:.1f}"}
        for name, fit in fits.items()
    }
    order = [*NAMES, "sigma", "log-likelihood", "AIC"]
    out.table("With and without a seam", pd.DataFrame(comparison).reindex(order))
    out.say(
        f"""The Gaussian copula treats headings either side of the origin as far apart. The wrapped
        copula has the same marginal and kernel, no such seam and no walls. For its one more
        parameter it gains {wrapped.loglik - best.loglik:.1f} log-likelihood units."""
    )

    out.illustration()
    out.figure("series", plot_series(angles))
    out.figure("bands", plot_bands(angles, fits))
    out.figure("profile", plot_profile(angles, {k: f for k, f in fits.items() if f is not wrapped}))
    out.diagnostics(posterior, NAMES)


def wide_step_errors(model: cc.TimeSeriesModel, fit: cc.PointFit) -> dict[str, float]:
    """Standard errors as the paper computes them: by Richardson's extrapolation of second
    differences, with steps from a tenth of each estimate down to an eighth of that."""
    centre = np.array([fit.estimates[name] for name in NAMES])

    def curvature(direction: np.ndarray) -> float:
        steps = direction / 2 ** np.arange(4)[:, None]
        sides = [
            [model.loglik(dict(zip(NAMES, centre + s * h, strict=True))) for s in (1, -1)]
            for h in steps
        ]
        table = (np.sum(sides, axis=1) - 2 * fit.loglik) * 4 ** np.arange(4)
        for order in (4, 16, 64):
            table = (order * table[1:] - table[:-1]) / (order - 1)
        return table[0]

    steps = np.diag(centre / 10)
    own = np.array([curvature(step) for step in steps])
    hessian = np.diag(own)
    for i, j in zip(*np.triu_indices(len(NAMES), 1), strict=True):
        hessian[i, j] = hessian[j, i] = (curvature(steps[i] + steps[j]) - own[i] - own[j]) / 2
    return dict(zip(NAMES, np.sqrt(np.diag(np.linalg.inv(-hessian))) * centre / 10, strict=True))


def explain(out: Output, model: cc.TimeSeriesModel, local: cc.PointFit, best: cc.PointFit) -> None:
    def cell(fit: cc.PointFit) -> str:
        return "{:.0f}° and {:.0f}°".format(
            *np.degrees(fit.modes.loc[0, ["cell_lower", "cell_upper"]])
        )

    rank = 1 + int((best.modes["loglik"] > local.loglik + 1e-3).sum())
    interval, wide = best.intervals().loc["mu"], wide_step_errors(model, local)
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
    previous, pairs = np.linspace(0, TURN, 1201), (angles[:, :-1] % TURN, angles[:, 1:] % TURN)
    for ax, (title, fit) in zip(axes, fits.items(), strict=True):
        following = fit.predict(ahead=1, given=previous[:, None], draws=0).isel(time=0)
        cc.plots.band(ax, previous, following, TURN)
        ax.scatter(*pairs, s=7, color=INK, lw=0, zorder=3)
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


def plot_profile(angles: np.ndarray, fits: Mapping[str, cc.PointFit]) -> Figure:
    best = fits["Best maximum"]
    walls, centre = np.unique(np.round((angles + np.pi) % TURN, 9)), best.estimates["mu"]
    walls = np.sort(centre + (walls - centre + np.pi) % TURN - np.pi)
    first, last = np.clip(np.searchsorted(walls, centre + np.array([-1.2, 0.9])), 1, walls.size - 1)
    walls, shares = walls[first - 1 : last + 1], 1 / (1 + np.exp(-np.sinh(np.linspace(-3, 3, 17))))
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
        at, fill = (fit.estimates["mu"], fit.loglik), ORANGE if fit is best else "white"
        ax.plot(*at, "o", label=title, color=ORANGE, mfc=fill, mew=1.6, ms=7)
    ax.set(xlabel="Mean direction μ (radians)", ylabel="Profile log-likelihood")
    ax.set(xlim=(centre - 1.2, centre + 0.9), ylim=(best.loglik - 100, best.loglik + 8))
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
    return figure
