"""One variable's prediction as arrays, and how it follows from its leader's."""

import numpy as np
import xarray as xr

from circopula.distributions.numerics.angles import circular_mean, wrap, wrap_positive
from circopula.models.data.angles import Angles
from circopula.models.linked.links import Link

ENDS = ("lower", "median", "upper")
# An angle's own prediction replaces its link's where its arc is less than this share of the
# link's. Chosen, not measured: only a clear gain is worth draws that are not joint.
CLEARLY_SHORTER = 0.8

type Belief = dict[str, np.ndarray]
"""`median`, `lower`, `upper`, `arc_length` and `draws` (..., draw), in the caller's units."""


def from_dataset(prediction: xr.Dataset) -> Belief:
    return {str(name): values.to_numpy() for name, values in prediction.data_vars.items()}


def _is_speed(variable: Angles) -> bool:
    return bool(np.isnan(variable.periods))


def _in_range(values: np.ndarray, variable: Angles) -> np.ndarray:
    """Speeds raised to zero at least, or angles wrapped into the caller's range."""
    if _is_speed(variable):
        return values.clip(0)
    return variable.units.direction(variable.units.to_radians(values), variable.periods)


def _offsets_of_ends(
    draws: np.ndarray, centre: np.ndarray, variable: Angles, prob: float
) -> np.ndarray:
    """The draws' quantiles (3, ...) for the `ENDS`, as offsets from the centre."""
    offsets = draws - centre[..., None]
    if not _is_speed(variable):
        offsets = wrap(offsets, variable.period_in_units)
    return np.quantile(offsets, np.array([1 - prob, 1, 1 + prob]) / 2, axis=-1)


def _around(centre: np.ndarray, offsets: np.ndarray, draws: np.ndarray, variable: Angles) -> Belief:
    """The belief whose `ENDS` lie at these offsets (3, ...) from the centre."""
    offsets = np.sort(offsets, axis=0)
    belief = dict(zip(ENDS, _in_range(centre + offsets, variable), strict=True))
    if _is_speed(variable):
        length = belief["upper"] - belief["lower"]
    else:
        length = np.minimum(offsets[-1] - offsets[0], variable.period_in_units)
    return belief | {"arc_length": length, "draws": _in_range(draws, variable)}


def followed(
    response: Belief,
    link: Link,
    stated: xr.DataArray,
    drawn: np.ndarray,
    variable: Angles,
    prob: float,
) -> Belief:
    """Turn a link's response with the leader as `stated` into the variable with it as `drawn`.

    The ends are the exact ones at the stated leader, moved by as much as the draws' own move.
    So they are exact where the leader is known, and have little Monte Carlo error elsewhere.
    """
    as_stated = stated.to_numpy()[..., None]
    ends = link.values(np.stack([response[end] for end in ENDS], axis=-1), stated, as_stated)
    lower, median, upper = np.moveaxis(ends, -1, 0)
    below, above = median - lower, upper - median
    if not _is_speed(variable):
        # The small addition keeps a rounding error below zero from wrapping to a whole turn.
        below, above = wrap_positive([below + 1e-9, above + 1e-9], variable.period_in_units)
    exact_offsets = np.array([-below, 0 * median, above])

    draws_at_stated = link.values(response["draws"], stated, as_stated)
    draws = link.values(response["draws"], stated, drawn)
    before = _offsets_of_ends(draws_at_stated, median, variable, prob)
    after = _offsets_of_ends(draws, median, variable, prob)
    return _around(median, exact_offsets + (after - before), draws, variable)


def resampled(
    belief: Belief, log_weights: np.ndarray, angle: Angles, prob: float, rng: np.random.Generator
) -> Belief:
    """An angle's belief times a likelihood, by systematic resampling of its draws."""
    weights = np.exp(log_weights - log_weights.max(axis=-1, keepdims=True))
    sums = weights.cumsum(axis=-1)
    copies_so_far = np.floor(sums / sums[..., -1:] * weights.shape[-1] + 0.5).astype(int)
    copies = np.diff(copies_so_far, axis=-1, prepend=0)
    draws = np.repeat(belief["draws"].ravel(), copies.ravel()).reshape(weights.shape)
    centre = circular_mean(draws, angle.period_in_units, axis=-1)
    offsets = _offsets_of_ends(draws, centre, angle, prob)
    return _around(centre, offsets, rng.permuted(draws, axis=-1), angle)


def either(condition: np.ndarray, first: Belief, second: Belief) -> Belief:
    """The first belief where the condition holds, and the second elsewhere."""
    return {
        name: np.where(condition[..., None] if name == "draws" else condition, first[name], values)
        for name, values in second.items()
    }


def certain(readings: np.ndarray) -> Belief:
    """Readings as a belief, with one draw and no density. It is NaN where they are."""
    belief = dict.fromkeys(ENDS, readings) | {"draws": readings[..., None]}
    return belief | {"arc_length": 0 * readings, "log_density": np.nan * readings}


def sharper(by_link: Belief, alone: Belief) -> Belief:
    """An angle's belief by its link, whose draws are joint, unless its own is much sharper."""
    return either(CLEARLY_SHORTER * by_link["arc_length"] < alone["arc_length"], by_link, alone)
