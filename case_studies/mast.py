"""A wind mast: from its file to a rose, a forecast and a synthetic year."""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import pyplot as plt
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure

import circopula as cc
from circopula.case_studies import data
from circopula.case_studies.output import BLUE, INK, Output

TIME, DIRECTION, SPEED = "date_time", "dir1_40m_avg", "v1_40m_avg"
HOUR = pd.Timedelta(hours=1)


def is_its_file(path: Path) -> bool:
    """Whether the file's header names the mast's upper vane."""
    with path.open("rb") as file:
        return DIRECTION.encode() in file.readline(1000)


def read(path: Path | None) -> pd.DataFrame:
    """The upper vane and anemometer; without a file, a simulated month."""
    if path is None:
        return data.simulated_mast()
    frame = cc.read(path, angle=DIRECTION, linear=SPEED, time=TIME).frame
    names = {TIME: "time", DIRECTION: "direction", SPEED: "speed"}
    return frame.rename(columns=names).set_index("time")


def run(folder: Path, path: Path | None) -> None:
    wind = read(path)
    out = Output(folder, simulated=path is None)
    step = wind.index.to_series().diff().min()

    model = cc.VectorModel(wind["direction"], wind["speed"], units="degrees", marginal="fourier")
    fit = model.fit_ifm()
    out.table("The wind rose", fit.sectors().round(3))
    out.figure("rose", plot_roses(fit))

    times = pd.date_range("2030-01-01", "2031-01-01", freq=step, inclusive="left")
    year = fit.simulate(1, random_seed=1, at=times)[0].to_pandas()
    records = {"Observed": wind, "Synthetic year": year}
    statistics = {name: describe(record["speed"].asfreq(step)) for name, record in records.items()}
    out.table("The speeds, and a synthetic year's", pd.DataFrame(statistics).round(2))
    out.figure("synthetic", plot_records(records))

    out.figure("forecast", forecast_the_last_hours(wind, step))
    out.say(
        """One synthetic year differs from the next, as real years do.
        The rose and the year come from a Fourier marginal, which follows the lobes. The forecast
        keeps the von Mises, whose steps are of one size all round the circle."""
    )


def forecast_the_last_hours(wind: pd.DataFrame, step: pd.Timedelta) -> Figure:
    """Fit all but the last six hours, and plot their forecast over the last 36 hours' readings."""
    end = wind.index[-1]
    past = wind[: end - 6 * HOUR]
    fit = cc.VectorModel(past["direction"], past["speed"], units="degrees").fit_ifm()
    forecast = fit.predict(ahead=6 * HOUR // step, draws=0)
    return plot_forecast(wind[end - 36 * HOUR :], forecast)


def describe(speeds: pd.Series) -> dict[str, float]:
    steps_per_hour = HOUR // speeds.index.freq
    mean_by_hour = speeds.groupby(speeds.index.hour).mean()
    return {
        "mean": speeds.mean(),
        "cubic mean": np.cbrt((speeds**3).mean()),
        "autocorrelation at 1 h": speeds.autocorr(steps_per_hour),
        "autocorrelation at 24 h": speeds.autocorr(24 * steps_per_hour),
        "daily range of the mean": mean_by_hour.max() - mean_by_hour.min(),
    }


def plot_roses(fit: cc.Fit) -> Figure:
    figure, axes = plt.subplots(
        1, 2, figsize=(11.5, 4.4), layout="constrained", subplot_kw={"polar": True}
    )
    for ax, share in zip(axes, ("time", "energy"), strict=True):
        cc.plots.wind_rose(fit, of=share, ax=ax)
    return figure


def plot_records(records: dict[str, pd.DataFrame]) -> Figure:
    """The first two weeks of each."""
    figure, axes = plt.subplots(2, 2, figsize=(10, 5), layout="constrained", sharey="row")
    for (upper, lower), (name, record) in zip(axes.T, records.items(), strict=True):
        days = (record.index - record.index[0]) / (24 * HOUR)
        shown = days < 14
        upper.plot(days[shown], record["speed"][shown], color=BLUE, lw=0.6)
        lower.scatter(days[shown], record["direction"][shown], s=1.5, color=INK, lw=0)
        upper.set(title=name)
        lower.set(xlabel="Days", yticks=range(0, 361, 90))
    axes[0, 0].set(ylabel="Speed")
    axes[1, 0].set(ylabel="Wind from (°)")
    return figure


def plot_forecast(wind: pd.DataFrame, forecast: xr.Dataset) -> Figure:
    figure, (upper, lower) = plt.subplots(2, figsize=(9, 5), layout="constrained", sharex=True)
    times = forecast["time"].to_numpy()
    speed = forecast.sel(variable="speed")
    upper.plot(wind.index, wind["speed"], ".", color=INK, ms=3, label="Observed")
    upper.plot(times, speed["median"], color=BLUE)
    band = {"color": BLUE, "alpha": 0.2, "lw": 0, "label": "Median and 95% interval"}
    upper.fill_between(times, speed["lower"], speed["upper"], **band)
    upper.set(ylabel="Speed", title="A forecast of the last six hours")
    upper.legend(frameon=False, ncols=2)
    cc.plots.band(lower, times, forecast.sel(variable="direction"), 360)
    lower.plot(wind.index, wind["direction"], ".", color=INK, ms=3)
    lower.set(ylabel="Wind from (°)", yticks=range(0, 361, 90))
    lower.xaxis.set_major_formatter(ConciseDateFormatter(lower.xaxis.get_major_locator()))
    return figure
