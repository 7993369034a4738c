"""Speed beside direction, with the baselines run beside it: part of `make bench-prediction`.

It needs CIRCOPULA_DATA, with `vectors/` and `field/`. Name tables to run only those.
"""

from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

# First, since it sets the BLAS threads.
from prediction import DATA, READING, Row, covered, show, steps_per_hour, timed, unit

# isort: split
import baselines
import numpy as np
import pandas as pd
from memory import with_peak_memory

import circopula as cc

VECTOR = {"angle": "direction", "linear": "speed", "time": "time", "units": "degrees"}
HOUR = pd.Timedelta("1h")


def _mast() -> pd.DataFrame:
    table = pd.read_csv(DATA / "field" / "mast.csv")
    table.columns = ["time", "speed", "direction", "lower speed", "lower direction"]
    return table.assign(time=pd.to_datetime(table["time"], dayfirst=True))


def _read(name: str) -> pd.DataFrame:
    return pd.read_csv(DATA / "vectors" / f"{name}.csv", parse_dates=["time"])


def vector_rows(name: str, table: pd.DataFrame) -> Iterator[Row]:
    """Fit two thirds, then forecast the rest. Times with a direction at both ends are scored."""
    n_fitted, per_hour = len(table) * 2 // 3, steps_per_hour(table)
    early, later = table[:n_fitted], table[n_fitted:]
    fit, seconds = timed(cc.fit, early, **VECTOR)
    alone = cc.fit(early, time="time", **READING)
    wind = np.where(table["speed"] == 0, 0, table["speed"] * unit(table["direction"]))
    for hours in (1, 6):
        ours = fit.backtest(later, f"{hours}h", draws=0)
        is_scored = np.isfinite(ours["energy"] + ours["persistence_crps"][:, 0]).to_numpy()
        series = pd.Series(wind, table["time"])
        draws = baselines.vector_draws(series, n_fitted, hours * per_hour, per_hour)
        theirs = baselines.energy(draws[n_fitted:][is_scored], wind[n_fitted:][is_scored])
        without = alone.backtest(later, f"{hours}h", draws=0).attrs["crps"]
        yield {
            "series": name,
            "hours": hours,
            "autoregression": theirs,
            "energy / autoregression": ours.attrs["energy"] / theirs,
            "crps / without speed": ours.attrs["crps"] / without,
            "arcs cover": ours.attrs["coverage"],
            "speeds cover": ours.attrs["speed_coverage"],
            "seconds": seconds,
        }


def forecasts() -> Iterator[Row]:
    for path in sorted((DATA / "vectors").glob("*.csv")):
        yield from vector_rows(path.stem, _read(path.stem))


def _persistence(record: pd.DataFrame) -> pd.Series:
    step = record.index.to_series().diff().min()
    speed, direction = (record[name].asfreq(step) for name in ("speed", "direction"))
    turns = np.radians(direction - direction.shift(6 * HOUR // step))
    lagged = {f"speed at {h} h": speed.autocorr(h * HOUR // step) for h in (1, 24)}
    return pd.Series({"mean": speed.mean()} | lagged | {"cos at 6 h": np.cos(turns).mean()})


def roses() -> Iterator[Row]:
    """The largest miss of a sector's share, in points; and the mean of 20 synthetic records."""
    for name, table in ("mast", _mast()), ("jfk", _read("jfk")):
        fit = cc.fit(table, **VECTOR, marginal="fourier")
        sectors, records = fit.sectors(), fit.simulate(20, random_seed=0)
        missed = {
            f"{share} missed": 100 * (sectors[share] - sectors[f"observed_{share}"]).abs().max()
            for share in ("time", "energy")
        }
        synthetic = pd.DataFrame([_persistence(record.to_pandas()) for record in records]).mean()
        yield {"record": name, **_persistence(table.set_index("time"))}
        yield {"record": "synthetic", **synthetic} | missed


def vanes() -> Iterator[Row]:
    """Every tenth day is hidden at one height of the mast, and filled in."""
    table, names = _mast(), ["direction", "lower direction"]
    hidden = table["time"].dt.day_of_year % 10 == 0
    for name, other in names, names[::-1]:
        seen = table[["time", *names]].assign(**{name: table[name].mask(hidden)})
        fit = cc.fit(seen, **READING | {"angle": names, "time": "time"})
        filled = fit.predict(table["time"][hidden], draws=0).sel(variable=name)
        truth = table[name][hidden].to_numpy()
        row: Row = {"hidden": name}
        for column, guess in ("error", filled["median"]), ("a copy's", table[other][hidden]):
            row[column] = abs(np.angle(unit(guess) / unit(truth), deg=True)).mean()
        yield row | {"arc": filled["arc_length"].mean().item(), "covers": covered(filled, truth)}


def _cost(table: pd.DataFrame) -> float:
    cc.fit(table[:400], **VECTOR)  # imports, and code from the disk's cache
    return timed(cc.fit, table, **VECTOR)[1]


def costs() -> Iterator[Row]:
    """Ten years are drawn from the fit of one."""
    hours = pd.date_range("2001", periods=87_600, freq="h")
    decade = cc.fit(_read("jfk"), **VECTOR).simulate(1, 0, at=hours)[0].to_pandas().reset_index()
    for name, table in ("mast", _mast()), ("a year", decade[:8760]), ("ten years", decade):
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:  # for its own peak memory
            seconds, memory = pool.submit(with_peak_memory, _cost, table).result()
        yield {"record": name, "rows": len(table), "seconds": seconds, "GB": memory / 1e9}


if __name__ == "__main__":
    show([forecasts, roses, vanes, costs])
