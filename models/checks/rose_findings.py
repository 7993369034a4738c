"""Whether the family of the marginal suits the shape of the angles' rose."""

from collections.abc import Iterator

import numpy as np
import pytensor.tensor as pt
from scipy.special import ndtr

from circopula.distributions.backend.evaluate import Function
from circopula.distributions.numerics.angles import TURN
from circopula.models.data.angles import Angles
from circopula.models.estimation.columns import values_and_periods
from circopula.models.estimation.sandwich import covariance_from_data
from circopula.models.findings import Finding
from circopula.models.specification.margins import parameters_of
from circopula.models.specification.specification import Specification

SECTORS = 12  # of 30°, as in the usual wind rose

# The rest are chosen, not measured. A sector's share is missed if it is off by both of these:
LEAST_MISS = 0.08  # as much as a whole sector of a flat rose
LEAST_MISS_IN_ERRORS = 4.0  # which allows for a look at twelve sectors

# Two opposite modes show in R₂, the resultant length of the doubled angles, beside the usual R₁.
FEWEST_FOR_MODES = 20  # angles
LEAST_DOUBLED_LENGTH = 0.4
LEAST_DOUBLED_RAYLEIGH = 8  # nR₂², which uniform angles exceed with a chance of exp(−8)
TWO_MODES_RATIO = 1.25  # of R₂ to R₁; under one mode it is below 1
EQUAL_MODES_RATIO = 4  # beyond it one mean says next to nothing, and the note becomes a warning

# Axes are suspected if so many angles lie in half of the circle, and span most of it.
FEWEST_FOR_HALF_CIRCLE = 10
NEARLY_HALF_CIRCLE = np.radians(150)


def _angles_under_one_mode(spec: Specification) -> Iterator[np.ndarray]:
    """Yields the known angles of each variable whose marginal has one mode on the full circle."""
    variables = values_and_periods(spec.angles)
    for (values, period), family in zip(variables, spec.parts.families, strict=True):
        domains = parameters_of(family)
        has_one_mean = "mu" in domains and not domains["mu"].core_ndim
        if has_one_mean and np.isclose(period, TURN):
            yield values[~np.isnan(values)]


def _opposite_mode_findings(angles: Angles, known: np.ndarray) -> list[Finding]:
    if known.size < FEWEST_FOR_MODES:
        return []
    length = abs(np.exp(1j * known).mean())
    doubled = np.exp(2j * known).mean()
    by_chance = np.sqrt(LEAST_DOUBLED_RAYLEIGH / known.size)
    if abs(doubled) <= max(LEAST_DOUBLED_LENGTH, by_chance, TWO_MODES_RATIO * length):
        return []
    axis = np.angle(doubled) / 2 % np.pi
    ends = " and ".join(angles.units.show(end) for end in (axis, axis + np.pi))
    text = (
        f"The angles gather at two opposite directions, {ends}, which one mean cannot "
        'describe. If the two ends mean the same, use marginal="axial"; if not, '
        'marginal="mixture".'
    )
    return [Finding("marginal", text, serious=bool(abs(doubled) > EQUAL_MODES_RATIO * length))]


def _half_circle_findings(angles: Angles, known: np.ndarray) -> list[Finding]:
    """A note if the angles run from 0° to 180°, or from −90° to 90°, as recorded axes do."""
    if known.size < FEWEST_FOR_HALF_CIRCLE or np.ptp(known) <= NEARLY_HALF_CIRCLE:
        return []
    for low in (0.0, -np.pi / 2):
        if known.min() >= low - 1e-9 and known.max() <= low + np.pi + 1e-9:
            ends = " to ".join(map(angles.units.show, (low, low + np.pi)))
            text = (
                f"The angles fill {ends} and no more. If they are axes, whose two ends mean the "
                'same, this mean is wrong: use marginal="axial".'
            )
            return [Finding("marginal", text)]
    return []


def shape_findings(spec: Specification) -> list[Finding]:
    """Signs that the angles are axes, or have two modes."""
    findings = []
    for known in _angles_under_one_mode(spec):
        two_modes = []
        if not spec.covariates.design.columns:  # which may explain two modes
            two_modes = _opposite_mode_findings(spec.angles, known)
        findings += two_modes or _half_circle_findings(spec.angles, known)
    return findings


def _sector_edges(one_angle: float, step: float | None) -> np.ndarray:
    """The lower edge of each sector. For rounded angles it lies midway between two values."""
    edges = (np.arange(SECTORS) - 0.5) * TURN / SECTORS
    if not step:
        return edges
    return np.unique(one_angle + step * (np.floor((edges - one_angle) / step + 1e-6) + 0.5))


def _fitted_shares(spec: Specification, values: list[np.ndarray], edges: np.ndarray) -> np.ndarray:
    """The marginal's probability of each sector, at these values of the parameters."""
    graph = spec.graph
    scores = graph.joint.marginal.transform(pt.constant(edges))[0]
    cdf = ndtr(Function(graph.model.free_RVs, [scores]).bind()(*values)[0])
    shares = np.diff(cdf, append=cdf[0])
    shares[shares.argmin()] += 1  # the sector in which the cdf starts again
    return shares


def sector_findings(
    spec: Specification, values: list[np.ndarray], step: float | None
) -> list[Finding]:
    """A note if the fitted marginal misses a sector's share. `step` is that of any rounding."""
    angles = spec.angles
    if spec.covariates.design.columns or angles.periods.ndim or angles.periods != TURN:
        return []  # there is no one rose
    present = ~np.isnan(angles.radians)
    count = present.sum()
    edges = _sector_edges(angles.radians[present][0], step)
    fitted = _fitted_shares(spec, values, edges)
    sector = np.searchsorted(edges - edges[0], (angles.radians - edges[0]) % TURN) - 1
    in_sector = (sector[..., None] == np.arange(edges.size)) & present[..., None]
    observed = in_sector.sum(axis=(0, 1)) / count
    misses = abs(observed - fitted)
    worst = misses.argmax()

    centred = in_sector[..., [worst]] - observed[worst]
    variance, _ = covariance_from_data(spec, centred, in_order=not spec.structure.independent)
    share = max(observed[worst], fitted[worst])
    binomial_variance = count * share * (1 - share)
    error = np.sqrt(max(variance.item(), binomial_variance)) / count
    if misses[worst] < max(LEAST_MISS, LEAST_MISS_IN_ERRORS * error):
        return []

    ends = " to ".join(angles.units.show(edges[k % edges.size] % TURN) for k in (worst, worst + 1))
    has_harmonics = "cosines" in parameters_of(spec.parts.families[0])
    remedy = "more components" if has_harmonics else 'marginal="fourier"'
    text = (
        f"The fitted marginal misses the angles' own rose: it puts {fitted[worst]:.0%} in the "
        f"sector from {ends}, which holds {observed[worst]:.0%}. For a rose use {remedy}."
    )
    return [Finding("marginal", text)]
