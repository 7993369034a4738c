"""Starting values: the caller's own, or a rough fit by inference from margins (IFM)."""

import numpy as np

from circopula.distributions.numerics.angles import TURN, circular_mean
from circopula.distributions.numerics.ranks import ranks
from circopula.models.data.design import GROUP
from circopula.models.data.values import Arrays
from circopula.models.estimation.columns import values_and_periods
from circopula.models.estimation.coordinates import (
    Parameters,
    mean_mask,
    origin_mask,
    with_allowed_values,
    with_values,
)
from circopula.models.estimation.mean_start import mean_start
from circopula.models.inference.density import Objective
from circopula.models.inference.optimise import maximise
from circopula.models.specification.specification import Specification

# The wrapped copula's σ at the start. The wrapped normal's resultant length is then exp(−2) = 0.14,
# so it is nearly uniform.
WINDING_SIGMA = 2.0

# The rest are chosen, not measured.
# Gaps between angles are taken as equal up to this ratio, which allows for arithmetic error.
EQUAL_GAPS_RATIO = 1.001
# A fit of the marginal alone has run off if a coordinate moves this far: a factor of 400 in κ.
RUNAWAY_DISTANCE = 6
# Shifts of a log decay that are tried before the search: from a third of the default to 150 times.
LOG_DECAY_SHIFTS = np.array([-1.0, 0, 1, 2, 3.5, 5])


def collapsing_mask(spec: Specification) -> np.ndarray:
    """Marks what the search for a sampler's start must hold, since the joint mode would collapse.

    Random effects would shrink to nothing, and a marginal would squeeze a latent
    copula's directions into one.
    """
    density = spec.graph.density
    effect_sds = density.mask(lambda rv: "_by_" in rv.name and rv.name.endswith("_sd"))
    if spec.parts.copula.latent:
        return effect_sds | density.of_marginal
    return effect_sds


def turning_mask(spec: Specification) -> np.ndarray:
    """Marks the angles that the restarts of a search turn round the circle."""
    predictors = spec.covariates.design.predictors
    if any(predictor.random for predictor in predictors if predictor.name == "mean"):
        return origin_mask(spec)  # if the mean were turned, the random effects would turn it back
    return origin_mask(spec) | mean_mask(spec)


def _emptiest_direction(angles: np.ndarray, period: float) -> float:
    """The middle of the widest gap between the angles."""
    ordered = np.sort(angles[~np.isnan(angles)] % period)
    gaps = np.diff(ordered, append=ordered[0] + period)
    if gaps.max() < EQUAL_GAPS_RATIO * np.median(gaps[gaps > 1e-9]):
        # The angles are rounded and take every value. Prefer the gap opposite their mean.
        opposite = circular_mean(ordered, period) + period / 2
        gaps = gaps * (2 + np.cos((ordered - opposite) * TURN / period)) / 3
    return float(ordered[gaps.argmax()] + gaps.max() / 2)


def _aligned_with_first_variable(spec: Specification, origins: np.ndarray) -> Arrays:
    """Origins and correlations for several angles that go round the circle together.

    On the scale of ranks a variable turns with the first or against it, at some phase. Its origin
    is moved by that phase.
    """
    circular = np.flatnonzero(~np.isnan(spec.angles.periods))
    from_origin = (spec.angles.radians[:, circular] - origins) % spec.angles.periods[circular]
    rank_shares = ranks(from_origin) / np.isfinite(from_origin).sum(axis=0)
    phases = np.exp(1j * TURN * rank_shares)
    origins = origins.copy()
    loadings = np.eye(spec.angles.periods.size)[circular[0]]
    for k in range(1, circular.size):
        moments = {
            sense: np.nan_to_num(phases[:, k] / phases[:, 0] ** sense).mean() for sense in (1, -1)
        }
        sense = -1 if abs(moments[-1]) > abs(moments[1]) else 1
        origins[k] += np.nanquantile(from_origin[:, k], np.angle(moments[sense]) / TURN % 1)
        # Under the wrapped copula the moment's length is exp(−σ²(1 − |ρ|)).
        strength = 1 + np.log(abs(moments[sense]) + 1e-9) / WINDING_SIGMA**2
        loadings[circular[k]] = sense * np.clip(strength, 0.1, 0.999)
    corr = np.outer(loadings, loadings)
    np.fill_diagonal(corr, 1.0)

    guesses = {"origin": origins}
    if "corr" in spec.graph.declared.roles:
        guesses["corr"] = corr
    if "sigma" in spec.graph.declared.roles:
        guesses["sigma"] = np.array(WINDING_SIGMA)
    return guesses


def by_moments(spec: Specification) -> np.ndarray:
    """A point that needs no search: the marginal from moments, and a free origin in a wide gap."""
    graph, angles = spec.graph, spec.angles
    groups = spec.covariates.arrays()[0].get(GROUP)
    guesses = graph.margins.guess(angles.radians[:, angles.layout.places], groups)
    origin_is_free = isinstance(spec.parts.origin, str)
    if origin_is_free:
        origins = [
            _emptiest_direction(values, period)
            for values, period in values_and_periods(angles)
            if not np.isnan(period)
        ]
        guesses["origin"] = np.squeeze(origins)
        if angles.periods.ndim and not graph.joint.copula.has_seam:
            guesses |= _aligned_with_first_variable(spec, np.array(origins))
    x = with_allowed_values(spec, graph.declared.starts, graph.density.start)
    return with_allowed_values(spec, guesses, x)


def of_marginal(spec: Specification) -> np.ndarray:
    """A rough fit of the marginal, as if the angles were independent."""
    density = spec.graph.density
    margins = spec.objective("margins")
    # Random effects are held, or they would take all that the fixed ones have.
    free = density.of_marginal & ~density.mask(lambda rv: "_by_" in rv.name)
    x = by_moments(spec)
    if regression := mean_start(spec):
        x = with_allowed_values(spec, regression, x)
        # Fit the concentration first: its guess was made without the covariates, and may be near 0.
        x = np.where(spec.graph.of_concentration, np.maximum(x, 0), x)
        of_regression = density.mask(lambda rv: rv.name in regression)
        x = maximise(margins, x, free & ~of_regression, tolerance=1e-2).u
    best = maximise(margins, x, free, tolerance=1e-4)
    # With few angles the margins alone may run off, where the prior or the kernel would not.
    if best.converged and abs(best.u - x).max() < RUNAWAY_DISTANCE:
        return best.u
    return x


def of_dependence(spec: Specification, objective: Objective, x: np.ndarray) -> np.ndarray:
    """A rough fit of the kernel and the copula, with the marginal and the origin held as in x."""
    density = spec.graph.density
    x = x.copy()
    for decay in np.flatnonzero(density.mask(lambda rv: rv.name.endswith("decay"))):
        x[decay] = max(x[decay] + LOG_DECAY_SHIFTS, key=objective.along(int(decay), x))
    free = ~density.of_marginal & ~origin_mask(spec)
    return maximise(objective, x, free, tolerance=1e-3).u


def from_margins(spec: Specification, objective: Objective) -> np.ndarray:
    """A rough fit of the marginal alone, and then of the rest with the marginal held."""
    return of_dependence(spec, objective, of_marginal(spec))


def named_by_caller(spec: Specification, values: Parameters) -> np.ndarray:
    """The coordinates of values in the caller's units, with NaN for the parameters not named."""
    roles = spec.graph.declared.roles
    size = spec.graph.density.start.size
    in_radians = dict(values)
    for name, value in values.items():
        if name in roles and roles[name].angular:
            in_radians[name] = spec.angles.units.to_radians(value)
    if not np.isfinite(with_values(spec, in_radians, np.zeros(size))).all():
        raise ValueError(f"A value in {dict(values)} is outside its parameter's range.")
    return with_values(spec, in_radians, np.full(size, np.nan))


def from_caller(spec: Specification, objective: Objective, start: Parameters) -> np.ndarray:
    """The caller's values, and those of `from_margins` for the parameters not named."""
    x = named_by_caller(spec, start)
    if not np.isnan(x).any():
        return x
    return np.where(np.isnan(x), from_margins(spec, objective), x)
