"""Where a fit in two stages puts the Gaussian copula's seam.

The first stage knows the mean only roughly. A seam opposite that estimate cuts through steps which
the true seam does not, and each looks like a leap from one tail to the other. So the second stage
may move the seam, but only as far as the mean is in doubt: a free one creeps up to the edge of
concentrated data, and later readings cross it.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.special import stdtrit

from circopula.distributions.backend.evaluate import Function
from circopula.distributions.numerics.angles import TURN, wrap
from circopula.models.estimation.sandwich import from_data
from circopula.models.inference.density import ANCHOR, Objective
from circopula.models.specification.specification import Specification

LEVEL = 0.99  # of the mean's interval, within which the seam may move
CLOSE = TURN / 8  # a step that is taken to go the short way round
LOOKS = 12  # at the gaps between angles, in each round of the search


def can_anchor(spec: Specification) -> bool:
    """Whether each variable has one origin, which follows its mean."""
    design = spec.covariates.design
    varies = design.groups is not None or any(p.name == "mean" for p in design.predictors)
    return spec.parts.origin is None and not varies and not np.isnan(spec.angles.periods).all()


def implied_origin(spec: Specification, x: np.ndarray) -> np.ndarray:
    seam = spec.graph.density.function("seam of x", lambda: [spec.graph.joint.seam()], spec.data)
    return np.reshape(seam(x)[0], spec.angles.periods.shape)


def anchored(spec: Specification, origin: np.ndarray) -> Objective:
    """The likelihood with the origin held there, which is smooth in the marginal."""
    return Objective(spec.graph.density, "anchored", spec.data | {ANCHOR: origin})


def with_origin(spec: Specification, origin: np.ndarray) -> Specification:
    return spec.changed({"origin": spec.angles.units.direction(origin).tolist()})


def _doubt(spec: Specification, origin: np.ndarray, column: tuple) -> float:
    """How far the mean of one variable may be from its estimate."""
    angles, period = spec.angles.radians, spec.angles.periods[column]
    own = np.zeros(angles.shape, bool)
    own[:, *column] = True
    phases = np.where(own, np.exp(1j * (angles - origin[column]) * TURN / period), np.nan)
    across = np.nan_to_num(phases.imag - np.nanmean(phases.imag))
    variance, freedom = from_data(spec, across[..., None], in_order=True)
    error = np.sqrt(max(variance.item(), (across**2).sum())) / max(abs(np.nansum(phases)), 1e-9)
    reach = stdtrit(max(freedom, 3), (1 + LEVEL) / 2) * error
    return (np.arcsin(reach) if reach < 1 else np.pi) * period / TURN


def room(spec: Specification, x: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The ends of the arc in which each angle's seam may lie, unless no angles lie in any."""
    origin, circular = implied_origin(spec, x), ~np.isnan(spec.angles.periods)
    columns = [tuple(column) for column in np.argwhere(circular)]
    if not any(_gaps(spec, origin, column).size for column in columns):
        return None
    reach = np.array([_doubt(spec, origin, column) for column in columns])
    shape = (-1,) if circular.ndim else ()
    return (origin[circular] - reach).reshape(shape), (origin[circular] + reach).reshape(shape)


def _gaps(spec: Specification, origin: np.ndarray, column: tuple) -> np.ndarray:
    """The middle of each gap between the angles that lie where the seam may."""
    angles, reach = spec.angles.radians[:, *column], _doubt(spec, origin, column)
    walls = np.concatenate(spec.graph.joint.wall_angles(angles), axis=None)
    offsets = np.unique(wrap(walls - origin[column], spec.angles.periods[column]).round(9))
    if not (inside := offsets[abs(offsets) < reach]).size:
        return np.empty(0)
    ends = np.concatenate([[-reach], inside, [reach]])
    return origin[column] + (ends[:-1] + ends[1:]) / 2


def crossings_at(places: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """For each place on the full circle, how many short steps from `first` to `second` cross it."""
    steps = wrap(second - first)
    close = (abs(steps) < CLOSE) & (abs(steps) > 1e-6)
    starts = np.where(steps > 0, first, second)[close] % TURN
    starts, ends = np.sort(starts + 1e-7), np.sort(starts + abs(steps[close]) - 1e-7)
    turns = places % TURN + np.array([[0], [TURN]])
    return (starts.searchsorted(turns) - ends.searchsorted(turns)).sum(axis=0)


def _least_crossed(spec: Specification, places: np.ndarray) -> np.ndarray:
    """The places that fewest neighbours straddle. The true seam is often one narrow gap."""
    angles = spec.angles
    nearest = [pairs for name, pairs in angles.neighbour_pairs().items() if name.endswith(" 1")]
    if not nearest or angles.periods.ndim:
        return places[:0]
    turns = TURN / angles.periods
    first, second = (turns * angles.radians[:, k].ravel() for k in np.concatenate(nearest, axis=1))
    return places[np.argsort(crossings_at(turns * places, first, second), kind="stable")[:LOOKS]]


def _best_of(places: np.ndarray, height: Callable[[float], float]) -> float:
    """A coarse look along the places, then closer ones around the best."""
    while True:
        chosen = np.unique(np.linspace(0, places.size - 1, LOOKS).round().astype(int))
        best = int(np.argmax([height(places[i]) for i in chosen]))
        if chosen.size == places.size:
            return places[best]
        places = places[chosen[max(best - 1, 0)] : chosen[min(best + 1, chosen.size - 1)] + 1]


def _height(
    spec: Specification, x: np.ndarray, origin: np.ndarray, column: tuple, place: float
) -> float:
    """The log-likelihood with one variable's origin moved to this place."""
    density, trial = spec.graph.density, np.array(origin)
    trial[column] = place
    logp = density.cached(
        "anchored value", lambda: Function(density.values, [density.logp("anchored")])
    )
    (value,) = logp.load(spec.data | {ANCHOR: trial}).bind()(*density.split(x))
    return float(np.nan_to_num(value, nan=-np.inf))


def moved_origin(spec: Specification, x: np.ndarray) -> tuple[np.ndarray, int]:
    """The origin of each variable, and how many were worth moving, at BIC's price for each."""
    origin, moved = np.array(implied_origin(spec, x)), 0
    for column in map(tuple, np.argwhere(~np.isnan(spec.angles.periods))):
        if not (places := _gaps(spec, origin, column)).size:
            continue
        height = partial(_height, spec, x, origin, column)
        best = max([_best_of(places, height), *_least_crossed(spec, places)], key=height)
        if height(best) - height(origin[column]) > np.log(spec.angles.n_used) / 2:
            origin[column], moved = best, moved + 1
    return origin, moved
