"""Wormholes in a maze: an experiment with one factor between subjects and one within."""

from pathlib import Path

import pandas as pd
from matplotlib import pyplot as plt

import circopula as cc
from circopula.case_studies import data
from circopula.case_studies.output import Output

FORMULA = "Maze * Trial.type + (1|Subject)"
FACTORS = ["Maze", "Trial.type"]


def run(folder: Path, file: Path | None = None) -> cc.Fit:
    trials, simulated = data.maze(file)
    out = Output(folder, simulated)
    if not simulated:
        out.say("The data are from Warren et al. (2017), by way of the R package bpnreg.")

    # Errors lie either side of zero, and signed angles give signed means.
    trials["Error"] = (trials["Error"] + 180) % 360 - 180
    fit = cc.fit(trials, angle="Error", units="degrees", mean=FORMULA, random_seed=2017)
    summary = pd.DataFrame(fit.summary())
    is_one_subject = summary.index.str.contains("Subject[", regex=False)
    out.table(f"Error ~ {FORMULA}", summary[~is_one_subject].round(3))
    out.say(
        f"""The largest R̂ is {summary["r_hat"].max():.3f}, and the smallest bulk effective sample
        size {summary["ess_bulk"].min():.0f}."""
    )

    out.table("Mean errors in degrees, with 95% intervals", fit.means(FACTORS).round(1))
    contrasts = fit.contrasts("Trial.type", by="Maze")
    out.table("The turn from one type of trial to the other, by maze", contrasts.round(1))

    figure, ax = plt.subplots(figsize=(6, 5.8), layout="constrained", subplot_kw={"polar": True})
    cc.plots.effects(fit, FACTORS, ax=ax)
    out.figure("effects", figure)
    return fit
