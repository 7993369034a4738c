"""Checks of a fit. Grey bands show what chance allows, point by point, at 95%."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from scipy import stats

from circopula.models.checks.replicates import typical_residuals
from circopula.models.fit import Fit
from circopula.plots.style import ACCENT, INK, MODEL, PALE, axes, escaped

_Z_95 = 1.96  # the normal quantile at 97.5%
# All are chosen, not measured. They balance detail against the time to draw it.
_MAX_UNTHINNED_DOTS = 2000
_DOTS_IN_A_TAIL = 200
_DOTS_IN_THE_MIDDLE = 1000
_PAIRS_IN_ALL = 400_000
_MIN_PAIRS_IN_A_REPLICATE = 100
# The variogram leaves out the longest distances, which join only the edges of a field.
_ROOT_OF_TOP_QUANTILE = 0.85


def qq(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """The Rosenblatt residuals against the standard normal.

    The grey band is what chance allows, point by point, at 95%. Dots that bend away from it at the
    ends call for a marginal with other tails.

    Args:
        fit: The fit to check.
        ax: Axes to draw in, to place the plot in a figure of your own.

    Returns:
        The axes.

    Examples:
        >>> angles = np.random.default_rng(0).vonmises(1, 4, 40)
        >>> fit = cc.TimeSeriesModel(angles).fit_mle()
        >>> ax = cc.plots.qq(fit)
    """
    ax = axes(ax, (4.2, 4))
    residuals = typical_residuals(fit.result)
    ordered = np.sort(residuals[~np.isnan(residuals)])
    count = ordered.size
    ranks = np.arange(1, count + 1)
    if count > _MAX_UNTHINNED_DOTS:
        thinned = ranks[:: count // _DOTS_IN_THE_MIDDLE]
        ranks = np.unique(
            np.concatenate([ranks[:_DOTS_IN_A_TAIL], thinned, ranks[-_DOTS_IN_A_TAIL:]])
        )
    # The k-th smallest of n uniform values is Beta(k, n + 1 − k).
    low, middle, high = stats.norm.ppf(
        stats.beta.ppf([[0.025], [0.5], [0.975]], ranks, count + 1 - ranks)
    )
    ax.fill_between(middle, low, high, color=PALE, lw=0)
    ax.plot(middle, middle, color=MODEL, lw=1)
    ax.scatter(middle, ordered[ranks - 1], s=7, color=INK, lw=0, zorder=3)
    ax.set(xlabel="Normal quantile", ylabel="Residual")
    return ax


def autocorrelation(fit: Fit, lags: int = 24, *, ax: Axes | None = None) -> Axes:
    """The residuals' autocorrelation, pooled over series or sites.

    Bars beyond the grey 95% band are dependence in time that the kernel leaves unexplained.

    Args:
        fit: With a time axis.
        lags: The longest lag, in steps. Raise it to see a daily or seasonal cycle.
        ax: Axes to draw in, to place the plot in a figure of your own.

    Returns:
        The axes.

    Examples:
        >>> angles = np.random.default_rng(0).vonmises(1, 4, 40)
        >>> fit = cc.TimeSeriesModel(angles).fit_mle()
        >>> ax = cc.plots.autocorrelation(fit, lags=10)
    """
    layout = fit.result.spec.angles.layout
    ax = axes(ax, (5, 3.4))
    if "time" not in layout.axes:
        raise ValueError("An autocorrelation needs a time axis; use variogram for sites.")
    n_replicates = layout.sizes[layout.replicate_axis]
    n_sites = layout.sizes.get("site", 1)
    residuals = typical_residuals(fit.result).reshape(n_replicates, -1, n_sites)
    n_times = residuals.shape[1]
    standardised = (residuals - np.nanmean(residuals)) / np.nanstd(residuals)
    steps = np.arange(1, min(lags + 1, n_times))
    products = [standardised[:, lag:] * standardised[:, :-lag] for lag in steps]
    n_pairs = np.array([max(np.isfinite(product).sum(), 1) for product in products])
    correlations = np.array([np.nansum(product) for product in products]) / n_pairs
    by_chance = _Z_95 / np.sqrt(n_pairs)
    ax.bar(steps, 2 * by_chance, width=1, bottom=-by_chance, color=PALE)
    ax.bar(steps, correlations, width=0.3, color=INK)
    ax.axhline(0, color=INK, lw=0.6)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="Lag", ylabel="Autocorrelation of the residuals")
    return ax


def _pairs_of_sites(
    n_replicates: int, n_places: int, n_sites: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the positions of pairs of sites at one time: all, or a random sample if they are many.

    A replicate's `n_places` run through the sites at each time in turn.
    """
    n_wanted = max(_PAIRS_IN_ALL // n_replicates, _MIN_PAIRS_IN_A_REPLICATE)
    n_times = n_places // n_sites
    if n_times * n_sites**2 / 2 <= n_wanted:
        starts = np.arange(0, n_places, n_sites)[:, None]
        first_site, second_site = np.triu_indices(n_sites, 1)
        return (starts + first_site).ravel(), (starts + second_site).ravel()
    rng = np.random.default_rng(0)
    first = rng.integers(n_places, size=n_wanted)
    start = first - first % n_sites
    other_site = (first + rng.integers(1, n_sites, n_wanted)) % n_sites
    return first, start + other_site


def _distance_edges(distances: np.ndarray, bins: int) -> np.ndarray:
    """Return the edges of classes that are finest at short distances, where dependence shows."""
    edges = np.unique(np.quantile(distances, np.linspace(0, _ROOT_OF_TOP_QUANTILE, bins + 1) ** 2))
    if edges.size == 1:
        return np.append(edges, np.inf)
    edges[-1] *= 1 + 1e-9  # so that rounding loses no pair on a grid
    return edges


def variogram(fit: Fit, bins: int = 12, *, ax: Axes | None = None) -> Axes:
    """The residuals' semivariance by distance: flat at 1 if the kernel is right.

    Dots below 1 at short distances are dependence that the kernel leaves unexplained.

    Args:
        fit: Of a field; or of a series, whose distances are in time.
        bins: How many classes of distance. Take fewer when there are few sites.
        ax: Axes to draw in, to place the plot in a figure of your own.

    Returns:
        The axes.

    Examples:
        >>> angles = np.random.default_rng(0).vonmises(1, 4, 40)
        >>> fit = cc.TimeSeriesModel(angles).fit_mle()
        >>> ax = cc.plots.variogram(fit, bins=6)
    """
    layout = fit.result.spec.angles.layout
    ax = axes(ax, (5, 3.4))
    residuals = typical_residuals(fit.result)
    n_replicates, n_places = residuals.shape
    n_sites = int(layout.sizes.get("site") or n_places)  # the times of a series count as sites
    first, second = _pairs_of_sites(n_replicates, n_places, n_sites)
    half_squares = (residuals[:, first] - residuals[:, second]) ** 2 / 2
    is_known = np.isfinite(half_squares)
    distances = np.broadcast_to(layout.distances(first, second), half_squares.shape)[is_known]
    edges = _distance_edges(distances, bins)
    mean_distances = stats.binned_statistic(distances, distances, bins=edges).statistic
    semivariances = stats.binned_statistic(distances, half_squares[is_known], bins=edges).statistic
    ax.axhline(1, color=MODEL, lw=1)
    ax.plot(mean_distances, semivariances, "o", color=INK, ms=4)
    ax.set(
        xlabel="Distance",
        ylabel="Semivariance of the residuals",
        ylim=(0, max(2, 1.1 * np.nanmax(semivariances))),
    )
    return ax


def predictive_check(
    fit: Fit, *, draws: int = 500, random_seed: int | None = 0, ax: Axes | None = None
) -> Axes:
    """Statistics of the data (dots) against their 95% ranges in simulated data (bars).

    A red dot marks a feature of the data that the model does not reproduce.

    Args:
        fit: The fit to check.
        draws: How many data sets to simulate. Fewer are faster, and give rougher ranges.
        random_seed: Of the simulations. None gives others at each call.
        ax: Axes to draw in, to place the plot in a figure of your own.

    Returns:
        The axes.

    Examples:
        >>> angles = np.random.default_rng(0).vonmises(1, 4, 40)
        >>> fit = cc.TimeSeriesModel(angles).fit_mle()
        >>> ax = cc.plots.predictive_check(fit, draws=40)
    """
    table = fit.predictive_check(draws, random_seed)[::-1]
    ax = axes(ax, (6, 1 + 0.3 * len(table)))
    rows = np.arange(len(table))
    ax.hlines(rows, table["lower"], table["upper"], color=PALE, lw=8)
    colours = np.where(table["p_value"] < 0.05, ACCENT, INK)
    ax.scatter(table["observed"], rows, color=colours, zorder=3)
    ax.set_yticks(rows, map(escaped, table.index))
    ax.locator_params(axis="x", nbins=5)  # the names leave little of the width
    ax.set(xlabel="Observed and simulated")
    return ax
