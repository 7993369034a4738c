"""Where a fit in two stages puts the Gaussian copula's seam.

The first stage knows the mean only roughly. A seam opposite that estimate cuts through steps which
the true seam does not, and each looks like a leap from one tail to the other. So the second stage
may move the seam, but only as far as the mean is in doubt: a free one creeps up to the edge of
concentrated data, and later readings cross it. See docs/two-stages.md, "The seam".
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.special import stdtrit

from circopula.distributions.backend.evaluate import Function
from circopula.distributions.numerics.angles import TURN, wrap
from circopula.models.estimation.columns import Column, circular_columns, nearest_neighbours
from circopula.models.estimation.identification import has_mean_formula
from circopula.models.estimation.sandwich import FEWEST_CONTRASTS, covariance_from_data
from circopula.models.inference.density import ANCHOR, Objective
from circopula.models.specification.specification import Specification

# All three are chosen, not measured.
# The level of the mean's interval, within which the seam may move: the true seam should be inside.
MEAN_INTERVAL_LEVEL = 0.99
# A step below this surely went the short way round, so it is known which places it crossed.
SHORT_STEP = TURN / 8
# Each gap that is tried costs one evaluation of the likelihood, and there may be thousands.
GAPS_PER_ROUND = 12


def can_anchor(spec: Specification) -> bool:
    """Whether each variable has one origin, which follows its mean and so could be held."""
    mean_varies = spec.covariates.design.groups is not None or has_mean_formula(spec)
    has_angles = not np.isnan(spec.angles.periods).all()
    return spec.parts.origin is None and not mean_varies and has_angles


def implied_origin(spec: Specification, x: np.ndarray) -> np.ndarray:
    """The origin of each variable at the point x, in the shape of the periods."""
    seam = spec.graph.density.function("seam of x", lambda: [spec.graph.joint.seam()], spec.data)
    return np.reshape(seam(x)[0], spec.angles.periods.shape)


def anchored(spec: Specification, origin: np.ndarray) -> Objective:
    """The likelihood with the origin held there, which is smooth in the marginal."""
    return Objective(spec.graph.density, "anchored", spec.data | {ANCHOR: origin})


def with_origin(spec: Specification, origin: np.ndarray) -> Specification:
    """The same model with this fixed origin, which is in radians."""
    return spec.changed({"origin": spec.angles.units.direction(origin).tolist()})


def _mean_half_width(spec: Specification, origin: np.ndarray, column: Column) -> float:
    """Half the width of the interval of one variable's mean direction, in radians."""
    angles = spec.angles.radians
    period = spec.angles.periods[column]
    in_column = np.zeros(angles.shape, bool)
    in_column[:, *column] = True
    phases = np.where(in_column, np.exp(1j * (angles - origin[column]) * TURN / period), np.nan)
    # The direction's error is that of the summed sines, over the length of the resultant.
    sines = np.nan_to_num(phases.imag - np.nanmean(phases.imag))
    variance, freedom = covariance_from_data(spec, sines[..., None], in_order=True)
    if_independent = (sines**2).sum()
    error = np.sqrt(max(variance.item(), if_independent)) / max(abs(np.nansum(phases)), 1e-9)
    sine = stdtrit(max(freedom, FEWEST_CONTRASTS), (1 + MEAN_INTERVAL_LEVEL) / 2) * error
    half_width = np.arcsin(sine) if sine < 1 else np.pi
    return half_width * period / TURN


def _gap_middles(spec: Specification, origin: np.ndarray, column: Column) -> np.ndarray:
    """The middle of each gap between the angles that lie where the seam may, in order."""
    half_width = _mean_half_width(spec, origin, column)
    walls = np.concatenate(spec.graph.joint.wall_angles(spec.angles.radians[:, *column]), axis=None)
    offsets = np.unique(wrap(walls - origin[column], spec.angles.periods[column]).round(9))
    inside = offsets[abs(offsets) < half_width]
    if not inside.size:
        return np.empty(0)
    ends = np.concatenate([[-half_width], inside, [half_width]])
    return origin[column] + (ends[:-1] + ends[1:]) / 2


def allowed_arcs(spec: Specification, x: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The lower and upper ends of the arc in which each circular variable's seam may lie.

    Returns None if no angle lies in any of the arcs.
    """
    origin = implied_origin(spec, x)
    columns = circular_columns(spec.angles)
    if not any(_gap_middles(spec, origin, column).size for column in columns):
        return None
    half_widths = np.array([_mean_half_width(spec, origin, column) for column in columns])
    middles = origin[~np.isnan(spec.angles.periods)]
    shape = (-1,) if spec.angles.periods.ndim else ()
    return (middles - half_widths).reshape(shape), (middles + half_widths).reshape(shape)


def crossings_at(places: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """For each place on the full circle, how many short steps from `first` to `second` cross it."""
    steps = wrap(second - first)
    is_short = (abs(steps) < SHORT_STEP) & (abs(steps) > 1e-6)
    lower_ends = np.where(steps > 0, first, second)[is_short] % TURN
    # Each step is an arc, shortened a little so that it does not cross its own ends.
    starts = np.sort(lower_ends + 1e-7)
    ends = np.sort(lower_ends + abs(steps[is_short]) - 1e-7)
    # An arc may run past 2π, so each place is looked up in two turns.
    in_both_turns = places % TURN + np.array([[0], [TURN]])
    return (starts.searchsorted(in_both_turns) - ends.searchsorted(in_both_turns)).sum(axis=0)


def _least_crossed(spec: Specification, places: np.ndarray) -> np.ndarray:
    """The places that fewest neighbours straddle. The true seam is often one narrow gap."""
    angles = spec.angles
    neighbours = nearest_neighbours(angles)
    if not neighbours or angles.periods.ndim:
        return places[:0]
    to_full_circle = TURN / angles.periods
    first, second = (
        to_full_circle * angles.radians[:, points].ravel()
        for points in np.concatenate(neighbours, axis=1)
    )
    crossings = crossings_at(to_full_circle * places, first, second)
    return places[np.argsort(crossings, kind="stable")[:GAPS_PER_ROUND]]


def _grid_search(places: np.ndarray, loglik: Callable[[float], float]) -> float:
    """The best of the ordered places, by a coarse grid and then finer ones around its best."""
    while True:
        grid = np.unique(np.linspace(0, places.size - 1, GAPS_PER_ROUND).round().astype(int))
        best = int(np.argmax([loglik(place) for place in places[grid]]))
        if grid.size == places.size:
            return places[best]
        before = grid[max(best - 1, 0)]
        after = grid[min(best + 1, grid.size - 1)]
        places = places[before : after + 1]


def _loglik_with_origin_at(
    spec: Specification, x: np.ndarray, origin: np.ndarray, column: Column, place: float
) -> float:
    """The log-likelihood with one variable's origin moved to this place."""
    density = spec.graph.density
    moved = np.array(origin)
    moved[column] = place
    logp = density.cached(
        "anchored value", lambda: Function(density.values, [density.logp("anchored")])
    )
    (value,) = logp.load(spec.data | {ANCHOR: moved}).bind()(*density.split(x))
    return float(np.nan_to_num(value, nan=-np.inf))


def moved_origin(spec: Specification, x: np.ndarray) -> tuple[np.ndarray, int]:
    """The origin of each variable, and how many were moved. One moves if that lowers the BIC."""
    origin = np.array(implied_origin(spec, x))
    bic_penalty = np.log(spec.angles.n_used) / 2
    n_moved = 0
    for column in circular_columns(spec.angles):
        places = _gap_middles(spec, origin, column)
        if not places.size:
            continue
        loglik = partial(_loglik_with_origin_at, spec, x, origin, column)
        best = max([_grid_search(places, loglik), *_least_crossed(spec, places)], key=loglik)
        if loglik(best) - loglik(origin[column]) > bic_penalty:
            origin[column] = best
            n_moved += 1
    return origin, n_moved
