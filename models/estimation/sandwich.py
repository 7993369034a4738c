"""The covariance of a marginal that was fitted as if the angles were independent (Godambe).

It is V = H⁻¹ J H⁻¹. H is the information of independent angles, and J the variance of the summed
gradients of their log-densities. J is estimated twice: from the data's own slow swings, and from
draws of the fitted copula. Each parameter takes the larger variance.

The derivation and the symbols are in docs/mathematics.md, "The sandwich".
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from circopula.distributions.backend.evaluate import Function
from circopula.distributions.numerics.angles import TURN, resultant
from circopula.distributions.numerics.ranks import ranks
from circopula.models.data.layouts import Layout
from circopula.models.estimation.assembly import information_over, inverse_information
from circopula.models.specification.specification import Specification

# These are chosen, not measured.
# A contrast is a sum of the gradients, weighted by a slow cosine or over one replicate. More would
# steady the estimate of J, but reach frequencies at which a slow scale has faded.
CONTRASTS = 10
FEWEST_CONTRASTS = 3  # with fewer degrees of freedom, the data's own estimate is not used
PLACES_PER_WAVE = 3  # distinct times or coordinates, so that no cosine is as fast as the readings
LEAST_FREEDOM = 2  # of any variance, so that Student's quantiles stay of use
# The draws of the copula hold about so many angles in all. N draws give a variance to √(2/N):
# 22% for the fewest, and 4% for the most.
SIMULATED_ANGLES = 1_000_000
FEWEST_DRAWS = 40
MOST_DRAWS = 1000
# The normal scores at which influences are tabulated. Only 6 in 100,000 lie beyond.
SCORE_NODES = np.linspace(-4, 4, 41)

DIFFERENCE_STEP = 1e-5  # about the cube root of the precision, as suits central differences

type Influence = Callable[[np.ndarray], np.ndarray]
"""From angles (..., replicate, point), their terms in several sums, along a new last axis."""


class Sandwich(NamedTuple):
    """The arrays run over all the coordinates, of which only the marginal's are filled in."""

    covariance: np.ndarray
    flat: np.ndarray
    """Marks the coordinates in which the likelihood has no curvature, and so gives no error."""
    freedom: np.ndarray
    """The degrees of freedom of each variance."""
    effective_size: float
    """How many independent angles would fix the worst-served parameter as well."""
    unexplained: np.ndarray
    """The share of each variance that the fitted dependence does not account for."""
    contrasts: int = CONTRASTS
    """The degrees of freedom of the data's own estimate."""


def _gradients(spec: Specification, x: np.ndarray, which: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The gradient of each angle's marginal log-density, as (..., replicate, point, coordinate).

    It is taken in the coordinates that `which` marks, and is zero for a missing angle.
    """
    density = spec.graph.density

    def build() -> Function:
        angles = pt.tensor(shape=(None,) * y.ndim)
        log_density = density.in_values([spec.graph.joint.transform(angles)[1]])
        return Function(density.values, log_density, [angles])

    log_densities = density.cached(("log-densities", y.ndim), build).bind(y)
    changes = [
        log_densities(*density.split(x + step))[0] - log_densities(*density.split(x - step))[0]
        for step in DIFFERENCE_STEP * np.eye(x.size)[which]
    ]
    return np.nan_to_num(np.stack(changes, axis=-1) / (2 * DIFFERENCE_STEP), posinf=0, neginf=0)


def _positions(layout: Layout) -> np.ndarray:
    """Where the points lie, as (point, axis): in time, or else along the sites' two main axes."""
    n_points = layout.places.size
    if layout.time:
        points_per_time = n_points // layout.sizes["time"]
        return np.arange(n_points)[:, None] // points_per_time
    if not layout.sites:
        return np.empty((n_points, 0))
    centred = layout.sites.embedded - layout.sites.embedded.mean(axis=0)
    main_axes = np.linalg.svd(centred, full_matrices=False).Vh[:2]
    return centred @ main_axes.T


def _slow_waves(positions: np.ndarray, count: int) -> np.ndarray:
    """A constant and the slowest cosines, as (point, wave): orthogonal, and of mean square one."""
    n_points, n_axes = positions.shape
    extents = np.ptp(positions, axis=0) + 1e-100
    orders = np.array(list(product(range(count), repeat=n_axes)))
    squared_frequencies = ((orders / extents) ** 2).sum(axis=1)
    orders = orders[np.argsort(squared_frequencies, kind="stable")[:count]]
    rank_shares = (ranks(positions) - 0.5) / n_points
    waves = np.cos(np.pi * rank_shares[:, None] * orders).prod(axis=-1)
    return np.linalg.qr(waves).Q * np.sqrt(n_points)


def _wave_contrasts(
    positions: np.ndarray, terms: np.ndarray, present: np.ndarray, most_waves: int
) -> tuple[np.ndarray, np.ndarray]:
    """The terms of each replicate, projected on its slow waves.

    Returns the contrasts (contrast, sum), and for each the number that its replicate has.
    """
    contrasts, counts = [], []
    for replicate, known in zip(terms, present, strict=True):
        n_distinct = max(np.unique(axis).size for axis in positions[known].T)
        n_waves = int(np.clip(n_distinct // PLACES_PER_WAVE, 1, most_waves))
        projections = _slow_waves(positions[known], n_waves).T @ replicate[known]
        contrasts.append(projections)
        counts.append(np.full(len(projections), len(projections)))
    return np.concatenate(contrasts), np.concatenate(counts)


def covariance_from_data(
    spec: Specification, terms: np.ndarray, in_order: bool
) -> tuple[np.ndarray, int]:
    """The covariance of sums of centred terms (replicate, point, sum), and its degrees of freedom.

    It is read from the replicates' own sums or, if they are few, from slow waves in each. Angles
    that are not `in_order` have no waves, and each counts as a replicate.
    """
    layout = spec.angles.layout
    present = ~np.isnan(spec.angles.radians[:, layout.places])
    terms = terms[:, layout.places] * present[..., None]
    has_angles = present.any(axis=1)
    waves_per_replicate = math.ceil((CONTRASTS + 1) / has_angles.sum())
    if waves_per_replicate == 1 or not (layout.time or layout.sites):
        contrasts = terms[has_angles].sum(axis=1)
        counts = np.ones(len(contrasts))
    elif not in_order:
        contrasts = terms[present]
        counts = np.ones(len(contrasts))
    else:
        contrasts, counts = _wave_contrasts(
            _positions(layout), terms[has_angles], present[has_angles], waves_per_replicate
        )
    freedom = len(contrasts) - 1  # the fit used one up
    if freedom < FEWEST_CONTRASTS:
        n_sums = terms.shape[-1]
        return np.zeros((n_sums, n_sums)), 1
    return (contrasts.T / counts) @ contrasts * (1 + 1 / freedom), freedom


def _drawn_nodes(spec: Specification, x: np.ndarray, present: np.ndarray) -> np.ndarray:
    """Draws scores from the copula. Returns the index (draw, angle) of the node nearest to each."""
    density, joint = spec.graph.density, spec.graph.joint

    def build() -> Function:
        noise = pt.tensor(shape=(2, None, None, None))
        kernel = joint.kernel.flattened(tuple(noise.shape)[1:3])
        first, second = (part.reshape((-1, noise.shape[3])) for part in (noise[0], noise[1]))
        scores = joint.copula.from_noise(kernel, first, second)
        return Function([noise], density.in_values([scores]), density.values)

    scores_from_noise = density.cached("copula's draws", build).bind(*density.split(x))
    n_draws = int(np.clip(SIMULATED_ANGLES // present.size, FEWEST_DRAWS, MOST_DRAWS))
    batch = int(np.clip(2 * SIMULATED_ANGLES // present.size, 1, n_draws))
    lowest, highest = SCORE_NODES[0], SCORE_NODES[-1]
    spacing = SCORE_NODES[1] - SCORE_NODES[0]
    rng = np.random.default_rng(0)
    nearest = []
    for _ in range(math.ceil(n_draws / batch)):
        (z,) = scores_from_noise(rng.standard_normal((2, batch, *present.shape)))
        z = np.nan_to_num(z.reshape(batch, -1).compress(present.ravel(), axis=1), copy=False)
        nearest.append(((z.clip(lowest, highest) - lowest) / spacing + 0.5).astype(np.uint8))
    return np.concatenate(nearest)


def _covariance_from_copula(
    spec: Specification, x: np.ndarray, influences: Sequence[Influence]
) -> np.ndarray:
    """The covariance of the influences' sums, over data sets drawn from the fitted copula.

    To invert the marginal's cdf at every drawn score would be slow, so the influences are
    tabulated at the `SCORE_NODES` and looked up. With covariates each angle has a table of its
    own, so they are taken one by one, to save memory.
    """
    density, joint = spec.graph.density, spec.graph.joint
    present = ~np.isnan(spec.angles.radians)
    nodes = SCORE_NODES[:, None, None] + np.zeros(spec.angles.periods.size)
    angles_at_nodes = density.function(
        "quantiles", lambda: [joint.marginal.from_scores(pt.constant(nodes), joint.origin)], {}
    )(x)[0]
    nearest = _drawn_nodes(spec, x, present)
    sums = []
    for influence in influences:
        for table in np.moveaxis(influence(angles_at_nodes), -1, 0):
            # The table is (node, replicate, point). Angles with one marginal share a column.
            columns = np.arange(table[0].size).reshape(table.shape[1:])
            columns = np.broadcast_to(columns, present.shape)[present]
            sums.append(table.reshape(SCORE_NODES.size, -1)[nearest, columns].sum(axis=1))
    return np.atleast_2d(np.cov(sums))


def information(spec: Specification, x: np.ndarray) -> np.ndarray:
    """H: the observed information about the marginal, if the angles were independent."""
    of_marginal = spec.graph.density.of_marginal
    return information_over(spec.objective("margins"), x, of_marginal)


def independent_covariance(spec: Specification, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """H⁻¹, and the mask of the marginal's coordinates that have no curvature."""
    return inverse_information(information(spec, x), spec.graph.density.of_marginal)


def sandwich_from_data(spec: Specification, x: np.ndarray) -> Sandwich:
    """The sandwich with the data's own J alone.

    It needs no fit of the dependence, and none of its variances exceeds that of `sandwich`.
    """
    naive, flat = independent_covariance(spec, x)
    curved = spec.graph.density.of_marginal & ~flat
    covariance = np.zeros(naive.shape)
    contrasts = 1
    if curved.any():
        gradients = _gradients(spec, x, curved, spec.angles.radians)
        meat, contrasts = covariance_from_data(spec, gradients, in_order=True)
        bread = naive[np.ix_(curved, curved)]
        covariance[np.ix_(curved, curved)] = bread @ meat @ bread
    freedom = np.full(x.size, contrasts)
    return Sandwich(covariance, flat, freedom, effective_size=np.nan, unexplained=np.ones(x.size))


def _larger_variance(
    from_data: np.ndarray, from_copula: np.ndarray, contrasts: int, unit_variances: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The larger of two estimates of some variances, and its degrees of freedom.

    `unit_variances` are those of one independent angle: over a variance, its effective size.
    """
    variance = np.maximum(from_data, from_copula)
    most_freedom = np.maximum(unit_variances / variance - 1, LEAST_FREEDOM)
    # Satterthwaite: the copula's share rests on the effective size, the excess on the contrasts.
    share = from_copula / variance
    freedom = 1 / (share**2 / most_freedom + (1 - share) ** 2 / contrasts)
    return variance, np.minimum(freedom, most_freedom)


def inflation(spec: Specification, x: np.ndarray) -> tuple[float, float]:
    """The factor by which dependence inflates the mean vector's variance, and its freedom."""
    if spec.structure.independent or spec.angles.periods.ndim:  # the rows are then independent
        return 1.0, np.inf
    to_full_circle = TURN / spec.angles.periods
    count = spec.angles.n_used
    mean = resultant(spec.angles.radians * to_full_circle)

    def influence(y: np.ndarray) -> np.ndarray:
        centred = np.nan_to_num(np.exp(1j * y * to_full_circle) - mean)
        return np.stack([centred.real, centred.imag], axis=-1)

    from_data, contrasts = covariance_from_data(spec, influence(spec.angles.radians), in_order=True)
    from_copula = _covariance_from_copula(spec, x, [influence])
    if_independent = count * (1 - abs(mean) ** 2)
    # The vector has two components, and each brings its own degrees of freedom.
    variance, freedom = _larger_variance(
        np.trace(from_data), np.trace(from_copula), 2 * contrasts, 2 * count * if_independent
    )
    return float(variance / if_independent), float(freedom)


def sandwich(spec: Specification, x: np.ndarray, in_order: bool = True) -> Sandwich:
    """The sandwich at x, which holds the marginal's own maximum and an estimate of the dependence.

    Rows that are not `in_order` came without a time, so their order is not searched for swings.
    """
    naive, flat = independent_covariance(spec, x)
    curved = spec.graph.density.of_marginal & ~flat
    covariance = np.zeros(naive.shape)
    freedom = np.full(x.size, np.inf)
    unexplained = np.zeros(x.size)
    if not curved.any():
        all_circular = np.isfinite(spec.angles.periods).all()
        effective_size = spec.angles.n_used / inflation(spec, x)[0] if all_circular else np.inf
        return Sandwich(covariance, flat, freedom, effective_size, unexplained)

    bread = naive[np.ix_(curved, curved)]
    gradients = _gradients(spec, x, curved, spec.angles.radians)
    meat, contrasts = covariance_from_data(spec, gradients, in_order)
    from_data = bread @ meat @ bread
    if spec.structure.independent:
        from_copula = bread
    else:
        single_coordinates = np.eye(x.size, dtype=bool)[curved]
        influences = [partial(_gradients, spec, x, which) for which in single_coordinates]
        from_copula = bread @ _covariance_from_copula(spec, x, influences) @ bread

    present = ~np.isnan(spec.angles.radians)
    n_angles = present.sum(axis=0).min() if spec.angles.periods.ndim else present.sum()
    unit_variances = n_angles * np.diag(bread)
    variance, freedom[curved] = _larger_variance(
        np.diag(from_data), np.diag(from_copula), contrasts, unit_variances
    )
    if spec.structure.independent and contrasts == n_angles - 1:
        # Each angle is a contrast, as in Student's own test.
        freedom[curved] = max(contrasts, LEAST_FREEDOM)
    else:
        unexplained[curved] = 1 - np.diag(from_copula) / variance

    # The correlations are those of the two estimates' sum.
    pooled = from_data + from_copula
    scale = np.sqrt(variance / np.diag(pooled))
    covariance[np.ix_(curved, curved)] = pooled * np.outer(scale, scale)
    effective_size = float((unit_variances / variance).min())
    return Sandwich(covariance, flat, freedom, effective_size, unexplained, contrasts)


def skew[T: (float, np.ndarray)](unexplained: T, freedom: T, quantile: T) -> T:
    """How much further down a concentration's interval reaches, in standard errors.

    Swings that the kernel misses add a χ² of few degrees of freedom to the angles' spread. A
    record in which they are small also shows a small error, so the studentised estimate is
    skewed. This is the Cornish–Fisher term for that (Hall 1992), for their share of the error.
    """
    return unexplained * np.sqrt(8 / freedom) * (2 * quantile**2 + 1) / 6
