"""The mean direction along a numeric covariate, over the data."""

import numpy as np
from matplotlib.axes import Axes

from circopula.distributions.numerics.angles import wrap_positive
from circopula.models.fit import Fit
from circopula.models.linked_fit import LinkedFit
from circopula.models.prediction.cells import readings
from circopula.plots.covariates import numbers
from circopula.plots.series import band
from circopula.plots.style import (
    INK,
    angle_axis,
    angle_name,
    axes,
    cut_opposite,
    escaped,
    tick_label,
)

_POINTS_ON_THE_CURVE = 61


def _choose_column(column: str | None, known: list[str]) -> str:
    """Return the column that was asked for, or else the only numeric one."""
    if not known:
        raise ValueError(
            'A regression plot needs one angle with a number in its mean, as in mean="speed". '
            "For a factor use effects, or rose with by=."
        )
    if column is None and len(known) == 1:
        return known[0]
    if column is None or column not in known:
        problem = "Name a column" if column is None else f"{column!r} is no numeric covariate"
        raise ValueError(f"{problem}. The numbers in this fit's mean are: {', '.join(known)}.")
    return column


def regression(
    fit: Fit, column: str | None = None, *, prob: float = 0.95, ax: Axes | None = None
) -> Axes:
    """The angles against a numeric covariate, with the fitted mean direction and its interval.

    The curve is that of `fit.means`, so other covariates are averaged over. The circle is cut
    opposite the prevailing direction, and a curve that leaves at one edge returns at the other.

    Args:
        fit: A fit with a numeric covariate in its `mean` formula.
        column: The covariate. It may be left out if the mean has only one numeric covariate.
        prob: The probability of the interval, which is for the mean and not for a new angle.
        ax: Axes to draw in, to place the plot in a figure of your own.

    Returns:
        The axes.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> data = pd.DataFrame({"dose": np.linspace(0, 2, 40), "arm": ["a", "b"] * 20})
        >>> angles = rng.vonmises(data["dose"], 8)
        >>> model = cc.TimeSeriesModel(angles, kernel="independent", mean="dose + arm", data=data)
        >>> ax = cc.plots.regression(model.fit_mle(), "dose")
    """
    name = angle_name(fit)
    if isinstance(fit, LinkedFit):
        fit = fit.parts[fit.linked.recipe.lead]
    column = _choose_column(column, numbers(fit))
    units = fit.result.spec.angles.units
    period = float(units.length(fit.result.spec.angles.periods))
    radians, covariates = readings(fit.result.spec)
    observed = units.length(radians)
    values = covariates[column].to_numpy(float)

    grid = np.linspace(values.min(), values.max(), _POINTS_ON_THE_CURVE)
    means = fit.means(column, at={column: grid}, prob=prob)
    # An interval across the wrap has upper < lower. Taking lengths modulo the period would mend
    # that too, but would shrink an interval that is the whole circle to length 0.
    lengths = (means["upper"] - means["lower"]).to_numpy()
    lengths = np.where(lengths < 0, lengths + period, lengths)
    # `band` draws predictions, so it calls its central line the median.
    arc = {"median": means["estimate"], "lower": means["lower"], "arc_length": lengths}

    ax = axes(ax, (6.4, 4))
    low = cut_opposite(observed, period)
    heights = low + wrap_positive(observed - low, period)
    dot_size = np.clip(4000 / values.size, 2, 14)
    ax.scatter(values, heights, s=dot_size, color=INK, alpha=0.6, lw=0, label="Observed")
    band(ax, means.index, arc, period, low, f"Mean direction and {100 * prob:g}% interval")
    angle_axis(ax.yaxis, units, period)
    ax.yaxis.set_major_formatter(
        lambda value, _: tick_label(_in_usual_range(value, period, units.signed), units)
    )
    ax.legend(frameon=False, ncols=2, loc="lower left", bbox_to_anchor=(0, 1), fontsize="small")
    ax.set(xlabel=escaped(column), ylabel=name)
    return ax


def _in_usual_range(tick: float, period: float, signed: bool) -> float:
    """Wrap a tick into [0, period], or into [−period / 2, period / 2] if `signed`.

    `angle_axis` puts ticks at whole quarters of the period. One at either end of the range is kept.
    """
    quarters = round(4 * tick / period)
    lowest = -2 if signed else 0
    if not lowest <= quarters <= lowest + 4:
        quarters = (quarters - lowest) % 4 + lowest
    return quarters * period / 4
