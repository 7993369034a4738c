"""Wind at a buoy: fit two thirds of the record, and forecast the rest one and six hours ahead."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib import pyplot as plt
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure

import circopula as cc
from circopula.case_studies import data
from circopula.case_studies.output import BLUE, INK, ORANGE, Output

HORIZONS = (1, 6)  # hours
WINDOW = 16  # hours behind each forecast
HOUR = pd.Timedelta(hours=1)
FITTED_HOURS = 1000  # the projected copula has a latent radius for each


def run(folder: Path, buoy: Path | None = None) -> None:
    wind = data.simulated_wind() if buoy is None else read_buoy(buoy)
    out = Output(folder, simulated=buoy is None)
    train, test = wind[: len(wind) * 2 // 3], wind[len(wind) * 2 // 3 :].dropna()

    # Hourly values: at finer steps the sensor's noise, not the weather, would set the correlation.
    hourly = train.reindex(pd.date_range(end=train.index[-1], periods=FITTED_HOURS, freq=HOUR))
    hourly = hourly[hourly.first_valid_index() :]
    if hourly.count() < 48:
        raise ValueError("The wind study needs at least three days of hourly readings.")
    step = None if buoy is None else rounding(wind)
    model = cc.TimeSeriesModel(hourly.to_numpy(), units="degrees", resolution=step)
    fits = cc.fit_each({"Gaussian copula (the paper's)": model}, "mle")
    fits |= cc.fit_each({"Wrapped copula": model.replace(copula="wrapped")}, "map")
    fits["Projected copula"] = model.replace(copula="projected").sample(random_seed=1)
    out.table(
        "The projected copula's posterior",
        pd.DataFrame(fits["Projected copula"].summary()).round(3),
    )

    for hours in HORIZONS:
        times = test.index[wind.reindex(test.index - hours * HOUR).notna()]
        scores = {"Persistence": persistence(wind, train, times, hours)}
        for name, fit in fits.items():
            found = fit.score(wind[times], [WINDOW - 1 + hours], given=windows(wind, times, hours))
            scores[name] = found[["crps", "angular_error", "coverage"]].to_dict()
        title = f"{hours}-hour forecasts of {len(times):,} readings (errors in degrees, 95% arcs)"
        out.table(title, pd.DataFrame(scores).T.round(4))
    out.say(
        """Persistence repeats the last reading, with the errors that it made when fitted.
        The projected copula's latent radius acts as a wind speed: after steady hours its forecast
        is sharp, and after shifty ones it is wide."""
    )
    out.figure(
        "forecasts",
        plot_forecasts(wind, test, {n: f for n, f in fits.items() if "Wrapped" not in n}),
    )


def read_buoy(path: Path) -> pd.Series:
    found = cc.read(path, angle="WDIR", units="degrees")
    if found.time is None:
        raise ValueError(f"{path} has no times. The study takes an NDBC buoy file.")
    return found.frame.set_index(found.time)[found.angles[0]]


def rounding(wind: pd.Series) -> float:
    """Buoys report whole degrees, or tens of them."""
    return 10.0 if (wind.dropna() % 10 == 0).all() else 1.0


def windows(wind: pd.Series, times: pd.DatetimeIndex, hours: int) -> np.ndarray:
    """For each time, the hourly readings known `hours` before it, oldest first."""
    lags = range(hours + WINDOW - 1, hours - 1, -1)
    return np.column_stack([wind.reindex(times - lag * HOUR) for lag in lags])


def persistence(
    wind: pd.Series, train: pd.Series, times: pd.DatetimeIndex, hours: int
) -> dict[str, float]:
    def changes(at: pd.Index) -> np.ndarray:
        steps = wind[at].to_numpy() - wind.reindex(at - hours * HOUR).to_numpy()
        return (steps[~np.isnan(steps)] + 180) % 360 - 180

    past, actual = changes(train.index), changes(times)
    low, median, high = np.quantile(past, [0.025, 0.5, 0.975])
    # With d = 1 − cos, the CRPS is half the squared distance of the mean vector from the outcome.
    misses = np.exp(1j * np.radians(past)).mean() - np.exp(1j * np.radians(actual))
    return {
        "crps": (abs(misses) ** 2).mean() / 2,
        "angular_error": abs((actual - median + 180) % 360 - 180).mean(),
        "coverage": ((actual >= low) & (actual <= high)).mean(),
    }


def plot_forecasts(wind: pd.Series, test: pd.Series, fits: Mapping[str, cc.Fit]) -> Figure:
    times = pd.date_range(test.index[0], min(test.index[-1], test.index[0] + 144 * HOUR), freq=HOUR)
    figure, axes = plt.subplots(len(fits), figsize=(9, 5.6), layout="constrained", sharex=True)
    # Cut the circle at the compass point opposite the prevailing wind.
    low = (
        np.round(
            np.angle(np.exp(1j * np.radians(wind.reindex(times).dropna())).mean(), deg=True) / 90
        )
        * 90
        - 180
    )
    ticks = low + np.arange(0, 361, 90)
    for ax, (name, fit), color in zip(axes, fits.items(), (ORANGE, BLUE), strict=True):
        forecast = fit.predict([WINDOW], given=windows(wind, times, 1), draws=0).isel(time=0)
        cc.plots.band(
            ax,
            times,
            forecast,
            360,
            low,
            label="One-hour forecast: median and 95% arc",
            color=color,
        )
        ax.scatter(
            times,
            low + (wind.reindex(times) - low) % 360,
            s=7,
            color=INK,
            lw=0,
            zorder=3,
            label="Observed",
        )
        ax.set_yticks(ticks, ["NESW"[int(tick % 360 // 90)] for tick in ticks])
        ax.set(ylabel="Wind from", xlim=(times[0], times[-1]))
        ax.set_title(name, loc="left")
        ax.legend(
            frameon=False, ncols=2, loc="lower right", bbox_to_anchor=(1, 0.97), fontsize="small"
        )
    axes[-1].xaxis.set_major_formatter(ConciseDateFormatter(axes[-1].xaxis.get_major_locator()))
    return figure
