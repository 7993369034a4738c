"""Simulated regressions on the circle, drawn at random, with their true coefficients in radians."""

import re
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

import circopula as cc

TURNS = {"degrees": 360.0, "radians": 2 * np.pi, "hours": 24.0}


class Regression(NamedTuple):
    table: pd.DataFrame
    formula: str
    units: str
    truth: dict


def _covariate(rng, size):
    shapes = [rng.uniform(0, 1, size), rng.normal(0, 0.2, size), rng.integers(0, 25, size) / 24]
    return 10 ** rng.uniform(-2, 3) * (shapes[rng.integers(3)] + rng.choice([0, -0.5, 2]))


def _in_units(rng, table, mean, kappa):
    units = rng.choice(list(TURNS))
    angles = rng.vonmises(mean, kappa) * TURNS[units] / (2 * np.pi) % TURNS[units]
    return table.assign(angle=angles), str(units)


def fixed(seed):
    """Up to two factors with unequal cells, and up to two slopes of 0 to 6 turns."""
    rng = np.random.default_rng([seed, 22])
    size, kappa = rng.integers(60, 300), 10 ** rng.uniform(0, 1.7)
    table, columns, truth = pd.DataFrame(index=range(size)), {}, {}
    factors = ["f", "g"][: rng.integers(3)]
    numbers = ["x", "w"][: rng.integers(not factors, 3)]
    for name in factors:
        levels = list("abcd"[: rng.integers(2, 5)])
        table[name] = rng.choice(levels, size, p=rng.dirichlet(np.full(len(levels), 8)))
        columns |= {f"{name}[T.{level}]": table[name] == level for level in levels[1:]}
    truth |= {label: rng.uniform(-np.pi, np.pi) for label in columns}
    terms, levels = [*factors, *numbers], list(columns)

    def slope(name):
        return rng.choice([-1, 1]) * rng.uniform(0, 6) * 2 * np.pi / np.ptp(table[name])

    for name in numbers:
        columns[name] = table[name] = _covariate(rng, size)
        truth[name] = slope(name) * (rng.random() < 0.8)
    if factors and numbers and rng.random() < 0.5:
        terms.append("f:x")
        for label in (label for label in levels if label.startswith("f")):
            columns[f"{label}:x"] = columns[label] * table["x"]
            truth[f"{label}:x"] = slope("x") - truth["x"]
    elif len(factors) == 2 and size > 150 and rng.random() < 0.5:
        terms.append("f:g")
        for f, g in ((f, g) for f in levels for g in levels if f[0] < g[0]):
            columns[f"{f}:{g}"] = columns[f] & columns[g]
            truth[f"{f}:{g}"] = rng.uniform(-np.pi, np.pi)
    mean = rng.uniform(0, 7) + sum(truth[k] * np.asarray(columns[k], float) for k in truth)
    table, units = _in_units(rng, table, mean, kappa)
    return Regression(table, " + ".join(terms), units, truth)


def mixed(seed):
    """Animals with a heading, and in every other design a slope, of their own."""
    rng = np.random.default_rng([seed, 23])
    animals, trials = rng.integers(8, 25), rng.integers(6, 13)
    animal = np.repeat(np.arange(animals), trials)
    table = pd.DataFrame({"animal": animal, "x": _covariate(rng, animal.size)})
    table["f"] = rng.choice(list("ab"), animal.size)
    turn, centred = 2 * np.pi / np.ptp(table["x"]), (table["x"] - table["x"].mean()).to_numpy()
    truth = {"f[T.b]": rng.uniform(-np.pi, np.pi), "x": rng.uniform(-3, 3) * turn}
    slopes = truth["x"] + seed % 2 * rng.normal(0, rng.uniform(0.03, 0.2) * turn, animals)
    mean = rng.normal(rng.uniform(0, 7), rng.uniform(0.2, 0.9), animals)[animal]
    mean += slopes[animal] * centred + truth["f[T.b]"] * (table["f"] == "b").to_numpy()
    table, units = _in_units(rng, table, mean, 10 ** rng.uniform(0.5, 1.5))
    return Regression(table, f"f + x + ({'1 + x' if seed % 2 else 1}|animal)", units, truth)


def fitted(design, **options):
    """The fit, and its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", cc.FitWarning)
        fit = cc.fit(
            design.table,
            angle="angle",
            units=design.units,
            calm="none",
            mean=design.formula,
            progressbar=False,
            **options,
        )
    return fit, [str(each.message) for each in caught if each.category is cc.FitWarning]


def errors(design, fit):
    """For each coefficient: its error in standard errors, and whether its interval covers."""
    table, turn, rows = fit.summary(), TURNS[design.units], {}
    estimate, spread = table.columns[:2]
    for label, row in table.filter(like="mean_coef", axis=0).iterrows():
        term = re.sub(r" [-+].*", "", label.removeprefix("mean_coef[")[:-1])
        error = design.truth[term] * turn / (2 * np.pi) - row[estimate]
        if term[-1] == "]":  # the effect of a level
            error = (error + turn / 2) % turn - turn / 2
        covers = row["lower"] <= row[estimate] + error <= row["upper"]
        rows[term] = {"z": abs(error / row[spread]), "covers": covers}
    return pd.DataFrame(rows).T.astype(float)


def judge_fixed(seed, _=None):
    design = fixed(seed)
    fit, said = fitted(design)
    judged = errors(design, fit)
    return {
        "worst": judged["z"].max(),
        "covered": judged["covers"].sum(),
        "coefficients": len(judged),
        "warned": any("rival" in text for text in said),
    }


def judge_mixed(seed, repeats):
    design, rows = mixed(seed), []
    for repeat in range(repeats):
        fit, _ = fitted(design, random_seed=repeat)
        table, diverging = fit.summary(), fit.tree["sample_stats"]["diverging"]
        worst = errors(design, fit)["z"].max()
        rows.append([table["r_hat"].max(), -table["ess_bulk"].min(), diverging.sum(), worst])
    r_hat, ess, divergences, worst = np.max(rows, axis=0)
    return {"r_hat": r_hat, "ess": -ess, "divergences": divergences, "worst": worst}
