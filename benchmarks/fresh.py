"""The default fits on splits that played no part in their design: part of `make bench-prediction`.

The splits come from `SEED` alone. Once their scores have led to a change in any method, they count
as seen: take a new seed before quoting them again.
"""

from collections.abc import Iterator

import prediction  # first, since it sets the BLAS threads

# isort: split
import numpy as np
import pandas as pd
from prediction import DATA, READING, Row, Split
from vectors import vector_rows

import circopula as cc

SEED = 20261224
HOURS_DRAWN = 4  # of the waves, and of the station winds
WINDOW = 3000  # steps of a series, of which the first two thirds are fitted
SEEN_STATION_HOURS = (*prediction.STATION_HOURS, "16:00")  # the last is splits/stations_1993.csv


def _splits() -> Iterator[Split]:
    """Fields at hours that no other table uses, and a new half of the paper's currents."""
    rng = np.random.default_rng(SEED)
    waves, stations = prediction.fields_by_hour()
    kinds = ("waves", waves, prediction.WAVE_HOURS), ("stations", stations, SEEN_STATION_HOURS)
    for kind, fields, seen in kinds:
        unseen = [hour for hour in fields if hour not in seen]
        for hour in sorted(rng.choice(unseen, HOURS_DRAWN, replace=False)):
            yield prediction.drawn_split(f"{kind}, {hour}", fields[hour], rng)
    currents = pd.read_csv(DATA / "splits" / "currents.csv").sample(frac=1, random_state=rng)
    currents["direction"] = np.degrees(currents["angle_rad"]) % 360
    half = len(currents) // 2
    yield "currents", currents[:half], currents[half:], {"x": "x_km", "y": "y_km"}


def fresh_fields() -> Iterator[Row]:
    for name, train, test, coords in _splits():
        columns = list(coords.values())
        fit = cc.fit(train[[*columns, "direction"]], **coords, **READING)
        ours = fit.score(test["direction"], test[columns], draws=4000)
        process = prediction.process_crps(train, test, coords)
        yield {
            "field": name,
            "process": process,
            "default": ours["crps"],
            "default / process": ours["crps"] / process,
            "coverage": ours["coverage"],
        }


def _windows() -> Iterator[tuple[str, pd.DataFrame]]:
    """A stretch of each wind record, from a random start."""
    rng = np.random.default_rng(SEED)
    for path in sorted((DATA / "vectors").glob("*.csv")):
        table = pd.read_csv(path, parse_dates=["time"])
        start = rng.integers(len(table) - WINDOW + 1)
        yield path.stem, table[start : start + WINDOW].reset_index(drop=True)


def fresh_series() -> Iterator[Row]:
    for name, table in _windows():
        yield from prediction.forecast_rows(f"{name}, a window", table[["time", "direction"]])


def fresh_vectors() -> Iterator[Row]:
    for name, table in _windows():
        yield from vector_rows(name, table)


if __name__ == "__main__":
    prediction.show([fresh_fields, fresh_series, fresh_vectors])
