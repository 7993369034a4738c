"""The default fit on many samples of the `designs`.

The seeds were fixed before any run, and the method was tuned on others.
"""

import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import designs
import numpy as np
import pandas as pd

import circopula as cc
from circopula.models.runtime.parallel import available_cores

MEAN = 350.0
INTERVAL_SEED, NULL_SEED = 0, 2026


def default_fit(table):
    roles = {name: name for name in table if name != "w"}
    table = table.assign(angle=(MEAN + np.degrees(table["angle"])) % 360)
    formula = "w" if "w" in table else None
    with warnings.catch_warnings(action="ignore", category=cc.FitWarning):
        return cc.fit(table, units="degrees", calm="none", mean=formula, progressbar=False, **roles)


def coverage(name, repeats):
    rng, rows = np.random.default_rng(INTERVAL_SEED), []
    kappa, narrowest = designs.truth(designs.MARGINALS[name], rng)
    for _ in range(repeats):
        ends = default_fit(designs.MARGINALS[name](rng)).summary()[["lower", "upper"]]
        (start, end), (least, most) = ends.loc["mu"], ends.loc["kappa"]
        length = 360 if end - start == 360 else (end - start) % 360
        rows.append([(MEAN - start) % 360 <= length, least <= kappa <= most, length])
    of_mu, of_kappa, lengths = np.transpose(rows)
    width = np.median(lengths) / np.degrees(narrowest)
    return {"mu": of_mu.mean(), "kappa": of_kappa.mean(), "width": width}


def size(name, repeats):
    rng, (design, row) = np.random.default_rng(NULL_SEED), designs.NULLS[name]
    p_values = [default_fit(design(rng)).tests().loc[row, "p"] for _ in range(repeats)]
    return {"rejected": np.mean(np.less(p_values, 0.05))}


def measured(measure, names, repeats):
    """A row for each design, with the designs shared between the cores."""
    with ProcessPoolExecutor(available_cores(), get_context("spawn")) as pool:
        rows = pool.map(measure, names, [repeats] * len(names))
        table = pd.DataFrame(rows, list(names))
    print(table.round(3))
    return table
