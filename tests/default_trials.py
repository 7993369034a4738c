"""The default fit on many samples of the `designs`.

The seeds were fixed before any run, and the method was tuned on others.
"""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import designs
import numpy as np
import pandas as pd
from expectations import whatever_the_warnings

import circopula as cc
from circopula.models.runtime.parallel import available_cores

MEAN = 350.0
BRIEF = {"draws": 400, "chains": 1}
INTERVAL_SEED, NULL_SEED = 0, 2026


def default_fit(table, **options):
    roles = {name: name for name in table if name != "w"}
    table = table.assign(angle=(MEAN + np.degrees(table["angle"])) % 360)
    options |= roles | {"mean": "w" if "w" in table else None, "progressbar": False}
    with whatever_the_warnings():
        return cc.fit(table, units="degrees", calm="none", **options)


def coverage(name, repeats, posterior=False):
    rng, rows = np.random.default_rng(INTERVAL_SEED), []
    kappa, narrowest = designs.truth(designs.MARGINALS[name], rng)
    for seed in range(repeats):
        options = {"method": "bayes", "random_seed": seed, **BRIEF} if posterior else {}
        ends = default_fit(designs.MARGINALS[name](rng), **options).summary()[["lower", "upper"]]
        (start, end), (least, most) = ends.loc["mu"], ends.loc["kappa"]
        length = 360 if end - start == 360 else (end - start) % 360
        rows.append([(MEAN - start) % 360 <= length, least <= kappa <= most, length])
    of_mu, of_kappa, lengths = np.transpose(rows)
    width = np.median(lengths) / np.degrees(narrowest)
    return {"mu": of_mu.mean(), "kappa": of_kappa.mean(), "width": width}


def coverage_of_the_papers_model(design, repeats):
    """By its posterior in two stages."""
    rng, (kappa, rho, _), rows = np.random.default_rng(INTERVAL_SEED), design, []
    for seed in range(repeats):
        model = cc.TimeSeriesModel(designs.papers_series(rng, *design)["angle"].to_numpy())
        with whatever_the_warnings():
            fit = model.sample(two_stage=True, random_seed=seed, progressbar=False, **BRIEF)
        lower, upper = (fit.summary()[end] for end in ("lower", "upper"))
        rows.append(
            {
                "mu": -lower["mu"] % (2 * np.pi) <= (upper["mu"] - lower["mu"]) % (2 * np.pi),
                "kappa": lower["kappa"] <= kappa <= upper["kappa"],
                "rho": lower["rho"] <= rho <= upper["rho"],
            }
        )
    return pd.DataFrame(rows).mean().to_dict()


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
