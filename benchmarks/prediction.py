"""Held-out prediction, with the baselines run beside it: `make bench-prediction`.

It needs CIRCOPULA_DATA, with `series/`, `splits/` and `field/`. Name tables to run only those.
Times are of the processor, with one BLAS thread.
"""

import os

os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1")

import sys
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import baselines
import numpy as np
import pandas as pd
import xarray as xr
from memory import with_peak_memory

import circopula as cc
from circopula.models.data.sites import Sites

DATA = Path(os.environ["CIRCOPULA_DATA"])
AIRPORTS = {"EWR": (-74.169, 40.692), "JFK": (-73.779, 40.640), "LGA": (-73.873, 40.777)}
# An independent implementation's scores. Where it does better than ours, it is the one to beat.
RECORDED = pd.read_csv(Path(__file__).with_name("recorded_forecasts.csv"), index_col=[0, 1])
READING = {"angle": "direction", "units": "degrees", "calm": "none"}
WAVE_HOURS, STATION_HOURS = ("03:00", "09:00", "21:00"), ("07:00", "10:00", "13:00")
FITTED_SITES, HELD_OUT_SITES = 150, 300

type Row = dict[str, object]
type Split = tuple[str, pd.DataFrame, pd.DataFrame, dict[str, str]]  # name, train, test, columns


def timed(work: Callable, *arguments: object, **options: object) -> tuple:
    """The work's result, and its seconds of processor time."""
    began = time.process_time()
    return work(*arguments, **options), time.process_time() - began


def unit(degrees: object) -> np.ndarray:
    """Angles as complex numbers of length 1."""
    return np.exp(1j * np.radians(np.asarray(degrees, dtype=float)))


def covered(forecast: xr.Dataset, truth: object) -> float:
    """The share of true angles, in degrees, that lie in the forecast's arcs."""
    return float(((truth - forecast["lower"]) % 360 <= forecast["arc_length"]).mean())


def steps_per_hour(table: pd.DataFrame) -> int:
    return pd.Timedelta("1h") // table["time"].diff().min()


def forecast_rows(name: str, table: pd.DataFrame, select: bool = False) -> Iterator[Row]:
    """Fit two thirds, then forecast the rest. Times with a reading at both ends are scored."""
    angles = table.set_index("time")["direction"]
    n_fitted, per_hour = len(table) * 2 // 3, steps_per_hour(table)
    fit, seconds = timed(cc.fit, table[:n_fitted], time="time", select=select, **READING)
    vectors = unit(angles)
    is_later = np.arange(len(table)) >= n_fitted
    for hours in (1, 6):
        series = pd.Series(vectors, angles.index)
        others = baselines.forecasts(series, n_fitted, hours * per_hour, per_hour)
        is_scored = is_later & np.isfinite(vectors * others["persistence"])
        scores = {
            method: baselines.crps(means[is_scored], vectors[is_scored])
            for method, means in others.items()
        }
        best = min(scores.values())
        if (name, hours) in RECORDED.index:
            best = min(best, *RECORDED.loc[(name, hours), list(scores)])
        backtest = fit.backtest(angles[n_fitted:], f"{hours}h").isel(time=is_scored[n_fitted:])
        ours = float(backtest["crps"].mean())
        row: Row = {"series": name, "hours": hours, **scores, "ours": ours}
        row["/ persistence"] = ours / scores["persistence"]
        row["/ best"] = ours / best
        if not select:
            turn = unit(fit.estimates["mu"]) / np.nanmean(vectors[:n_fitted])
            row["mu off"] = abs(np.angle(turn, deg=True))
        yield row | {"coverage": covered(backtest, backtest["observed"]), "seconds": seconds}


def _series(select: bool) -> Iterator[Row]:
    for path in sorted((DATA / "series").glob("*.csv")):
        yield from forecast_rows(path.stem, pd.read_csv(path, parse_dates=["time"]), select)


def default_series() -> Iterator[Row]:
    return _series(select=False)


def selected_series() -> Iterator[Row]:
    return _series(select=True)


def _beside_point(table: pd.DataFrame, **options: object) -> tuple[cc.Fit, cc.Fit, Row]:
    """The default fit, its posterior, and how that fares by its own checks."""
    point = cc.fit(table, **options, **READING)
    posterior, seconds = timed(cc.fit, table, **options, **READING, method="bayes", random_seed=1)
    means = np.nanmean(unit(posterior.simulate(200, 1)), axis=-1)
    own, stages = np.nanmean(unit(table["direction"])), posterior.tree["stages"]
    checks = {
        "least ESS": posterior.summary()["ess_bulk"].min(),
        "mean vector off, in sds": abs(means.mean() - own) / means.std(),
        "least acceptance": float(stages["acceptance"].min()),
        "Pareto k": float(stages["pareto_k"].max()),
        "seconds": seconds,
    }
    return point, posterior, checks


def posterior_series() -> Iterator[Row]:
    for path in sorted((DATA / "series").glob("*.csv")):
        table = pd.read_csv(path, parse_dates=["time"])
        angles, fitted = table.set_index("time")["direction"], len(table) * 2 // 3
        point, posterior, checks = _beside_point(table[:fitted], time="time")
        for hours in (1, 6):
            base, ours = (
                fit.backtest(angles[fitted:], f"{hours}h", draws=0).attrs["crps"]
                for fit in (point, posterior)
            )
            yield {"series": path.stem, "hours": hours, "/ point": ours / base} | checks


def process_crps(train: pd.DataFrame, test: pd.DataFrame, coords: dict[str, str]) -> float:
    """The score of the baseline, a Gaussian process on cosine and sine."""
    both = pd.concat([train, test])[list(coords.values())]
    fitted, new = np.split(Sites.of(both, "lon" in coords).embedded, [len(train)])
    means = baselines.gaussian_process(fitted, unit(train["direction"]), new)
    return baselines.crps(means, unit(test["direction"]))


def _field(name: str, train: pd.DataFrame, test: pd.DataFrame, **coords: str) -> Row:
    columns = list(coords.values())
    row: Row = {"field": name, "process": process_crps(train, test, coords)}
    ways = {"paper": {"copula": "gaussian"}, "default": {}, "select": {"select": True}}
    for way, options in ways.items():
        fit, seconds = timed(cc.fit, train[[*columns, "direction"]], **coords, **READING, **options)
        scores = fit.score(test["direction"], test[columns], draws=4000)
        row[way] = scores["crps"]
    ratios = {f"{way} / process": row[way] / row["process"] for way in ("default", "select")}
    return row | ratios | {"select covers": scores["coverage"], "select's seconds": seconds}


def _splits() -> Iterator[Split]:
    for path in sorted((DATA / "splits").glob("*.csv")):
        table = pd.read_csv(path)
        coords = {"lon": "lon", "lat": "lat"} if "lon" in table else {"x": "x_km", "y": "y_km"}
        if "angle_rad" in table:
            table["direction"] = np.degrees(table["angle_rad"]) % 360
        train, test = (table[table["role"] == role] for role in ("train", "test"))
        yield path.stem, train, test, coords
    waves, stations = fields_by_hour()
    for hour in WAVE_HOURS:
        yield drawn_split(f"waves, 2 April {hour}", waves[hour], 2026)
    for hour in STATION_HOURS:
        yield drawn_split(f"stations, {hour}", stations[hour], 2026)


def fields_by_hour() -> tuple[dict[str, pd.DataFrame], dict[str, pd.DataFrame]]:
    """The Adriatic waves and the United States' winds, at each full hour with sites enough."""
    waves = pd.read_csv(DATA / "field" / "adriatic_waves_2010-04-02.csv")
    waves = waves.rename(columns={"Lon": "lon", "Lat": "lat", "Dm": "direction"})
    reports = pd.read_csv(DATA / "field" / "SFC_obs.csv").rename(columns={"drct": "direction"})
    reports = reports.query("sknt > 0 and -125 < lon < -66 and 24 < lat < 50")
    reports = reports.assign(hour=pd.to_datetime(reports["valid"]).dt.strftime("%H:%M"))

    def by_hour(table: pd.DataFrame) -> dict[str, pd.DataFrame]:
        usable = table.dropna(subset="direction").drop_duplicates(["hour", "lon", "lat"])
        needed = FITTED_SITES + HELD_OUT_SITES
        return {hour: field for hour, field in usable.groupby("hour") if len(field) >= needed}

    return by_hour(waves), by_hour(reports)


def drawn_split(name: str, field: pd.DataFrame, seed: int | np.random.Generator) -> Split:
    drawn = field.sample(FITTED_SITES + HELD_OUT_SITES, random_state=seed)
    return name, drawn[:FITTED_SITES], drawn[FITTED_SITES:], {"lon": "lon", "lat": "lat"}


def fields() -> Iterator[Row]:
    for name, train, test, coords in _splits():
        yield _field(name, train, test, **coords)


def posterior_fields() -> Iterator[Row]:
    for name, train, test, coords in _splits():
        columns = list(coords.values())
        point, posterior, checks = _beside_point(train[[*columns, "direction"]], **coords)
        base, ours = (
            fit.score(test["direction"], test[columns], draws=4000) for fit in (point, posterior)
        )
        row: Row = {"field": name, "/ point": ours["crps"] / base["crps"]}
        yield row | {"coverage": ours["coverage"]} | checks


def _simulated_grid() -> pd.DataFrame:
    sites = pd.MultiIndex.from_product([[5, 5.25, 5.5], [52, 52.25, 52.5]]).to_frame().to_numpy()
    root = np.linalg.cholesky(cc.Exponential(sites, 0.3).matrix())
    noise = np.random.default_rng(0).normal(size=(8760, 2, 9)) @ root.T
    fields = np.zeros((8760, 2, 9))
    for hour in range(8760):
        fields[hour] = 0.96 * fields[hour - 1] + 0.28 * noise[hour]
    direction = np.degrees(np.arctan2(fields[:, 1], fields[:, 0] + 0.5)) % 360
    times = pd.date_range("2021-01-01", periods=8760, freq="h").repeat(9)
    lon, lat = np.tile(sites, (8760, 1)).T
    return pd.DataFrame({"time": times, "lon": lon, "lat": lat, "direction": direction.ravel()})


def _network(source: object, options: dict) -> Row:
    fit, seconds = timed(cc.fit, source, lon="lon", lat="lat", **options)
    return {
        "readings": fit.model.n_used,
        "converged": fit.converged,
        "seconds": seconds,
    }


def networks() -> Iterator[Row]:
    reports = DATA / "field" / "SFC_obs.csv", {"angle": "drct", "time": "valid", "group": "station"}
    cases = {
        "SFC_obs.csv": reports,
        "simulated grid": (_simulated_grid(), READING | {"time": "time"}),
    }
    for name, case in cases.items():
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:  # for its own peak memory
            row, memory = pool.submit(with_peak_memory, _network, *case).result()
        yield {"network": name} | row | {"GB": memory / 1e9}


def gaps() -> Iterator[Row]:
    """Every tenth day at JFK is hidden, and filled in."""
    table = pd.read_csv(DATA / "field" / "nyc_weather.csv", parse_dates=["time_hour"])
    table["time"] = table["time_hour"].dt.tz_localize(None)
    table["direction"] = table["wind_dir"].where(table["wind_speed"] > 0)
    table[["lon", "lat"]] = [AIRPORTS[name] for name in table["origin"]]
    whole = table.pivot(index="time", columns="origin", values="direction")
    hidden = (table["origin"] == "JFK") & (table["time"].dt.dayofyear % 10 == 0)
    seen = table[["origin", "time", "lon", "lat"]].assign(direction=table["direction"].mask(hidden))
    truth = whole.loc[whole.index.isin(table["time"][hidden]), ["JFK", "LGA"]].dropna()
    options = READING | {"time": "time"}
    network = cc.fit(seen, group="origin", lon="lon", lat="lat", **options)
    alone = cc.fit(seen.query("origin == 'JFK'")[["time", "direction"]], **options)
    filled = {
        "network": network.predict((truth.index, [AIRPORTS["JFK"]])).isel(site=0),
        "JFK alone": alone.predict(truth.index),
    }
    means_and_medians = {
        name: (unit(prediction["draws"]).mean(axis=-1), unit(prediction["median"]))
        for name, prediction in filled.items()
    }
    means_and_medians["copy of LGA"] = unit(truth["LGA"]), unit(truth["LGA"])
    for name, (mean, median) in means_and_medians.items():
        error = abs(np.angle(median / unit(truth["JFK"]), deg=True)).mean()
        yield {"from": name, "crps": baselines.crps(mean, unit(truth["JFK"])), "error": error}


def show(measures: list[Callable[[], Iterator[Row]]]) -> None:
    """Print a table for each measure, or for those that the command line names."""
    warnings.simplefilter("ignore")
    for measure in measures:
        if sys.argv[1:] and measure.__name__ not in sys.argv[1:]:
            continue
        table = pd.DataFrame(measure())
        print(f"\n{measure.__name__}\n{table.to_string(index=False, float_format='{:.4g}'.format)}")
        ratios = np.log(table.filter(like="/ "))
        if not ratios.empty:
            means = ratios.groupby(table.get("hours", np.zeros(len(table)))).mean()
            print(f"Geometric means\n{np.exp(means).round(3).to_string()}", flush=True)


if __name__ == "__main__":
    of_series = [default_series, selected_series, posterior_series]
    show([*of_series, fields, posterior_fields, networks, gaps])
