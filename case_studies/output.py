"""A study's tables and figures, each marked if the data are simulated."""

import sys
import textwrap
from dataclasses import dataclass
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
from matplotlib import pyplot as plt
from matplotlib.figure import Figure

import circopula as cc

BLUE, ORANGE, INK = "#1f6f9f", "#d1603d", "#22303c"
PI_TICKS = np.arange(5) * np.pi / 2, ["0", "π/2", "π", "3π/2", "2π"]


@dataclass(frozen=True)
class Output:
    folder: Path
    simulated: bool

    def table(self, title: str, table: pd.DataFrame) -> None:
        if self.simulated:
            title += " (SIMULATED data)"
        print(title, "-" * len(title), table.to_string(na_rep=""), "", sep="\n", flush=True)

    def say(self, text: str) -> None:
        """Print the text as one wrapped paragraph."""
        paragraph = textwrap.fill(" ".join(text.split()), width=96, break_on_hyphens=False)
        print(paragraph, end="\n\n", flush=True)

    def figure(self, name: str, figure: Figure) -> None:
        if self.simulated:
            style = {"color": ORANGE, "weight": "bold", "alpha": 0.35, "rotation": 20, "size": 44}
            figure.text(0.5, 0.5, "SIMULATED", style, ha="center", va="center")
        path = self.folder / f"{name}.png"
        figure.savefig(path, dpi=170)
        plt.close(figure)
        print(f"Wrote {path}", file=sys.stderr)

    def diagnostics(self, posterior: cc.PosteriorFit, names: list[str]) -> None:
        """ArviZ's trace and rank plots."""
        layout = {"figsize": (9, 5.2), "layout": "constrained"}
        trace = az.plot_trace(
            posterior.idata,
            var_names=names,
            col_wrap=1,
            figure_kwargs=layout,
            visuals={"trace": {"width": 0.4}},
        )
        self.figure("trace", trace.viz["figure"].item())
        rank = az.plot_rank(
            posterior.idata, var_names=names, figure_kwargs=layout | {"figsize": (10, 3.4)}
        )
        self.figure("rank", rank.viz["figure"].item())

    def illustration(self) -> None:
        """The paper's first figure: two different marginals, bound with either sign."""
        figure, axes = plt.subplots(1, 2, figsize=(8.4, 4.2), layout="constrained")
        marginals = [cc.WrappedCauchy(2, 0.3), cc.VonMises(2, 2)]
        for ax, rho in zip(axes, (-0.8, 0.8), strict=True):
            cc.plots.torus(
                cc.CircularCopula.dist(marginals, cc.Unstructured([[1, rho], [rho, 1]])), ax=ax
            )
            title = f"ρ = {rho}".replace("-", "−")
            ax.set(title=title, xlabel="Wrapped Cauchy (2, 0.3)", ylabel="Von Mises (2, 2)")
        self.figure("illustration", figure)


def with_errors(
    values: dict[str, tuple[float, float]], loglik: float | None = None
) -> dict[str, str]:
    """A column of "estimate (error)" cells."""
    column = {name: f"{value:.3f} ({error:.3f})" for name, (value, error) in values.items()}
    return column if loglik is None else column | {"log-likelihood": f"{loglik:.2f}"}


def published_column(
    model: cc.TimeSeriesModel | cc.SpatialModel, published: dict[str, tuple[float, float]]
) -> dict[str, str]:
    """The paper's (estimate, error) pairs, with the log-likelihood that this model gives them."""
    return with_errors(published, model.loglik(without_errors(published)))


def without_errors(values: dict[str, tuple[float, float]]) -> dict[str, float]:
    return {name: estimate for name, (estimate, _) in values.items()}


def point_column(fit: cc.PointFit, names: list[str]) -> dict[str, str]:
    return with_errors(
        {name: (fit.estimates[name], fit.std_errors[name]) for name in names}, fit.loglik
    )


def posterior_column(fit: cc.PosteriorFit, names: list[str]) -> dict[str, str]:
    summary = fit.summary()
    return with_errors({name: tuple(summary.loc[name, ["mean", "sd"]]) for name in names})
