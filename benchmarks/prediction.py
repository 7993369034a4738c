"""Held-out prediction against other methods' scores: `python benchmarks/prediction.py`.

It needs CIRCOPULA_DATA, with `splits/` and `field/`. Name files to run only those.
"""

import os
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

import circopula as cc

# The lowest CRPS of CircSpaceTime's wrapped and projected GPs and of a GP on cos and sin.
BEST_PEER = {"currents": 0.0337, "waves_may05_12h": 0.00328, "waves_may07_12h": 0.0197}


def compare(
    train: pd.DataFrame, test: pd.DataFrame, angle: str, coords: list[str], **options: object
) -> dict[str, float]:
    paper = cc.SpatialModel(train[angle], train[coords], **options).fit_mle()
    began = time.perf_counter()
    chosen = cc.SpatialModel.select(train[angle], train[coords], **options)
    seconds = time.perf_counter() - began
    print(chosen.comparison.to_string(), file=sys.stderr)
    scores = chosen.score(test[angle], test[coords], draws=4000)
    return {
        "paper's model": paper.score(test[angle], test[coords], draws=4000)["crps"],
        "select": scores["crps"],
        "coverage": scores["coverage"],
        "seconds": seconds,
    }


def on_split(folder: Path, name: str) -> dict[str, float]:
    table = pd.read_csv(folder / "splits" / f"{name}.csv")
    train, test = (table[table["role"] == role] for role in ("train", "test"))
    row = compare(train, test, "angle_rad", ["x_km", "y_km"])
    return row | {"best peer": BEST_PEER[name], "ratio": row["select"] / BEST_PEER[name]}


def on_another_field(folder: Path) -> dict[str, float]:
    """A field with no peer's score, as a check that nothing is tuned to the three splits."""
    table = pd.read_csv(folder / "field" / "adriatic_waves_2010-04-02.csv")
    noon = table[table["hour"] == "12:00"].sample(450, random_state=1)
    return compare(noon[:150], noon[150:], "Dm", ["Lon", "Lat"], lonlat=True, units="degrees")


def main() -> None:
    folder, names = (
        Path(os.environ["CIRCOPULA_DATA"]),
        sys.argv[1:] or [*BEST_PEER, "waves_apr02_12h"],
    )
    rows = {n: on_split(folder, n) if n in BEST_PEER else on_another_field(folder) for n in names}
    table = pd.DataFrame.from_dict(rows, orient="index")
    print(table.to_string(float_format="{:.4g}".format))
    if "ratio" in table:
        print(f"Geometric mean of the ratios: {np.exp(np.log(table['ratio']).mean()):.3f}")


if __name__ == "__main__":
    main()
