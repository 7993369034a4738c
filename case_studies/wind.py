"""Wind at a buoy: fit two thirds of the record, and forecast the rest one and six hours ahead."""

from collections.abc import Mapping
from pathlib import Path

import pandas as pd
import xarray as xr
from matplotlib import pyplot as plt
from matplotlib.figure import Figure

import circopula as cc
from circopula.case_studies import data
from circopula.case_studies.output import INK, Output

HORIZONS = (1, 6)  # hours
PAPER = "Gaussian copula (the paper's)"
SHOWN = pd.Timedelta(days=4)


def run(folder: Path, buoy: Path | None = None) -> None:
    wind = data.simulated_wind() if buoy is None else read_buoy(buoy)
    out = Output(folder, simulated=buoy is None)
    train, test = wind[: len(wind) * 2 // 3], wind[len(wind) * 2 // 3 :]
    if train.count() < 48:
        raise ValueError("The wind study needs at least 72 readings.")

    step = None if buoy is None else rounding(wind)
    paper = cc.TimeSeriesModel(train, units="degrees", resolution=step)
    fits = cc.fit_each({PAPER: paper}, "mle")
    fits["Projected copula"] = paper.replace(copula="projected", nugget=True, offset=True).fit_ifm()
    estimates = pd.DataFrame(fits["Projected copula"].summary())
    out.table("The projected copula's estimates", estimates.round(3))

    for hours in HORIZONS:
        results = {name: fit.backtest(test, f"{hours}h", draws=0) for name, fit in fits.items()}
        common = results["Projected copula"].attrs
        scores = {"Persistence": {"crps": common["persistence_crps"]}}
        for name, result in results.items():
            scores[name] = {score: result.attrs[score] for score in ("crps", "coverage")}
        title = f"{hours}-hour forecasts of {common['scored']:,} readings (95% arcs)"
        out.table(title, pd.DataFrame(scores).T.round(4))
        if hours == HORIZONS[0]:
            figure = plot_forecasts(results, float(fits[PAPER].estimates["mu"]))
    out.say(
        """Persistence repeats the last reading, with the errors that it made when fitted.
        The projected copula's latent radius acts as a wind speed: after steady hours its forecast
        is sharp, and after shifty ones it is wide."""
    )
    out.figure("forecasts", figure)


def read_buoy(path: Path) -> pd.Series:
    found = cc.read(path, angle="WDIR", units="degrees")
    if found.time is None:
        raise ValueError(f"{path} has no times. The study takes an NDBC buoy file.")
    return found.frame.set_index(found.time)[found.angles[0]]


def rounding(wind: pd.Series) -> float:
    """Buoys report whole degrees, or tens of them."""
    return 10.0 if (wind.dropna() % 10 == 0).all() else 1.0


def plot_forecasts(results: Mapping[str, xr.Dataset], mu: float) -> Figure:
    """`mu` is the mean direction of the paper's model."""
    figure, axes = plt.subplots(len(results), figsize=(9, 6.2), layout="constrained", sharex=True)
    for ax, (name, result) in zip(axes, results.items(), strict=True):
        shown = result.sel(time=slice(None, result.indexes["time"][0] + SHOWN))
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
