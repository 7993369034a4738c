"""Wind at a buoy: fit two thirds of the record, forecast the rest, and compare two posteriors."""

import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import pyplot as plt
from matplotlib.figure import Figure

import circopula as cc
from circopula.case_studies import data, mast
from circopula.case_studies.files import field_file
from circopula.case_studies.output import INK, ORANGE, Output

PAPER_LABEL = "Gaussian copula (the paper's)"
PROJECTED_LABEL = "Projected copula"
PROJECTED: dict = {"copula": "projected", "nugget": True, "offset": True}
HORIZONS = (1, 6)  # hours
INTERVAL_COLUMNS = ["mean", "lower", "upper"]
PLOTTED_SPAN = pd.Timedelta(days=4)
# Chosen, not measured: two days of hourly readings to fit, which leaves one to forecast.
FEWEST_TRAINING_READINGS = 48
# The posteriors are of a record thinned to this many, so that the joint sampler is quick.
MOST_SAMPLED_READINGS = 500


def run(folder: Path, path: Path | None = None) -> None:
    """Run the buoy's study or the mast's, as the file calls for; without a file, both."""
    if path is None:
        at_a_buoy(folder, None)
        mast.run(folder, field_file("mast.csv"))
    elif mast.is_its_file(path):
        mast.run(folder, path)
    else:
        at_a_buoy(folder, path)


def at_a_buoy(folder: Path, buoy: Path | None) -> None:
    wind = data.simulated_wind() if buoy is None else read_buoy(buoy)
    out = Output(folder, simulated=buoy is None)
    split = len(wind) * 2 // 3
    train, test = wind[:split], wind[split:]
    if train.count() < FEWEST_TRAINING_READINGS:
        raise ValueError("The wind study needs at least 72 readings.")

    step = None if buoy is None else rounding(wind)
    compare_forecasts(out, train, test, step)
    thinned = train[:: math.ceil(len(train) / MOST_SAMPLED_READINGS)]
    compare_posteriors(out, thinned, step)


def compare_forecasts(out: Output, train: pd.Series, test: pd.Series, step: float | None) -> None:
    paper = cc.TimeSeriesModel(train, units="degrees", resolution=step)
    fits = cc.fit_each({PAPER_LABEL: paper}, "mle")
    fits[PROJECTED_LABEL] = paper.replace(**PROJECTED).fit_ifm()
    estimates = pd.DataFrame(fits[PROJECTED_LABEL].summary())
    out.table("The projected copula's estimates", estimates.round(3))

    backtests = {}
    for hours in HORIZONS:
        backtests[hours] = {
            name: fit.backtest(test, f"{hours}h", draws=0) for name, fit in fits.items()
        }
        print_scores(out, hours, backtests[hours])
    out.say(
        """Persistence repeats the last reading, with the errors that it made when fitted.
        The projected copula's latent radius acts as a wind speed: after steady hours its forecast
        is sharp, and after shifty ones it is wide."""
    )
    mu = float(fits[PAPER_LABEL].estimates["mu"])
    out.figure("forecasts", plot_forecasts(backtests[min(HORIZONS)], mu))


def print_scores(out: Output, hours: int, backtests: Mapping[str, xr.Dataset]) -> None:
    common = backtests[PROJECTED_LABEL].attrs
    scores = {"Persistence": {"crps": common["persistence_crps"]}}
    for name, backtest in backtests.items():
        scores[name] = {score: backtest.attrs[score] for score in ("crps", "coverage")}
    title = f"{hours}-hour forecasts of {common['scored']:,} readings (95% arcs)"
    out.table(title, pd.DataFrame(scores).T.round(4))


def compare_posteriors(out: Output, wind: pd.Series, step: float | None) -> None:
    paper = cc.TimeSeriesModel(wind, units="degrees", resolution=step)
    joint = paper.sample(250, random_seed=1)
    in_stages = paper.replace(**PROJECTED).sample(two_stage=True, random_seed=1)
    posteriors = {
        "Joint, with the paper's copula": joint,
        "In two stages, with the projected copula": in_stages,
    }
    sample_mean = np.angle(np.exp(1j * np.radians(wind.dropna())).sum(), deg=True) % 360
    rows = {name: fit.summary().loc["mu", INTERVAL_COLUMNS] for name, fit in posteriors.items()}
    table = pd.DataFrame(rows | {"The readings' own": {"mean": sample_mean}}).T[INTERVAL_COLUMNS]
    out.table(f"The mean direction of {wind.count():,} readings (95% intervals)", table.round(1))
    out.say(
        """A joint posterior can move the marginal to suit the steps between readings, and be sure
        of the result. In two stages the copula has no say in the marginal."""
    )
    out.figure("posteriors", plot_posteriors(posteriors, sample_mean))


def plot_posteriors(posteriors: Mapping[str, cc.PosteriorFit], sample_mean: float) -> Figure:
    """`sample_mean` is the readings' mean direction, in degrees."""
    figure, axes = plt.subplots(
        1, 2, figsize=(9.5, 5.4), layout="constrained", subplot_kw={"polar": True}
    )
    for ax, (name, fit) in zip(axes, posteriors.items(), strict=True):
        cc.plots.rose(fit, convention="compass", ax=ax)
        _, rim = ax.get_ylim()
        mu = fit.tree["posterior"]["mu"].to_numpy().ravel()
        radii = rim * np.random.default_rng(0).uniform(1.02, 1.15, mu.size)
        ax.scatter(mu, radii, s=5, color=ORANGE, alpha=0.4, linewidths=0)
        ax.plot(
            np.radians([sample_mean] * 2), [0, 1.18 * rim], color=INK, ls="--", lw=1.2, zorder=4
        )
        ax.set(title=name, ylim=(0, 1.18 * rim))
    figure.supxlabel(
        "Bars: readings. Dashed: their mean. Line: the fitted marginal. Dots: draws of its mean.",
        size="medium",
    )
    return figure


def read_buoy(path: Path) -> pd.Series:
    observations = cc.read(path, angle="WDIR", units="degrees")
    if observations.time is None:
        raise ValueError(f"{path} has no times. The study takes an NDBC buoy file.")
    return observations.frame.set_index(observations.time)[observations.angles[0]]


def rounding(wind: pd.Series) -> float:
    """Buoys report whole degrees, or tens of them."""
    return 10.0 if (wind.dropna() % 10 == 0).all() else 1.0


def plot_forecasts(results: Mapping[str, xr.Dataset], mu: float) -> Figure:
    """`mu` is the mean direction of the paper's model."""
    figure, axes = plt.subplots(len(results), figsize=(9, 6.2), layout="constrained", sharex=True)
    for ax, (name, result) in zip(axes, results.items(), strict=True):
        shown = result.sel(time=slice(None, result.indexes["time"][0] + PLOTTED_SPAN))
        cc.plots.backtest(shown, last=shown.sizes["time"], ax=ax)
        ax.set(xlabel="", ylabel="Wind from")
        ax.set_title(name, loc="right")
    seam = (mu + 180) % 360
    low = axes[0].get_ylim()[0]
    axes[0].axhline(low + (seam - low) % 360, color=INK, lw=0.8, ls="--")
    axes[0].set_xlabel(
        f"Its medians lean towards its fitted mean, {mu % 360:.0f}°, "
        f"and no arc can cross its seam at {seam:.0f}° (dashed)."
    )
    axes[1].set_xlabel("The top and bottom edges are one direction: what leaves returns opposite.")
    return figure
