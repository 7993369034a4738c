"""Whether the family of the marginal suits the shape of the angles' rose."""

from collections.abc import Iterator

import numpy as np
import pytensor.tensor as pt
from scipy.special import ndtr

from circopula.distributions.backend.evaluate import Function
from circopula.distributions.numerics.angles import TURN
from circopula.models.data.angles import Angles
from circopula.models.estimation.sandwich import from_data
from circopula.models.findings import Finding
from circopula.models.specification.margins import parameters_of
from circopula.models.specification.specification import Specification

SECTORS = 12
PLAIN_MISS = 0.08  # in a sector's share, which is as much as a whole sector of a flat rose
BEYOND_CHANCE = 4.0  # standard errors, allowing for a look at twelve sectors
NEARLY_HALF = np.radians(150)


def _under_one_mode(spec: Specification) -> Iterator[np.ndarray]:
    """The known angles of each variable whose marginal has one mode on the full circle."""
    angles = spec.angles
    columns = angles.radians.T if angles.periods.ndim else [angles.radians.ravel()]
    each = zip(columns, np.atleast_1d(angles.periods), spec.parts.families, strict=True)
    for column, period, family in each:
        domains = parameters_of(family)
        if "mu" in domains and not domains["mu"].core_ndim and np.isclose(period, TURN):
            yield column[~np.isnan(column)]


def _opposite_modes(angles: Angles, known: np.ndarray) -> list[Finding]:
    first, second = np.exp(1j * known).mean(), np.exp(2j * known).mean()
    if known.size < 20 or abs(second) <= max(0.4, np.sqrt(8 / known.size), 1.25 * abs(first)):
        return []
    axis = np.angle(second) / 2 % np.pi
    ends = " and ".join(angles.units.show(end) for end in (axis, axis + np.pi))
    text = (
        f"The angles gather at two opposite directions, {ends}, which one mean cannot "
        'describe. If the two ends mean the same, use marginal="axial"; if not, '
        'marginal="mixture".'
    )
    return [Finding("marginal", text, serious=bool(abs(second) > 4 * abs(first)))]


def _half_circle(angles: Angles, known: np.ndarray) -> list[Finding]:
    """Strikes and other axes are recorded from 0° to 180°, or from −90° to 90°."""
    for low in (0.0, -np.pi / 2):
        inside = (known >= low - 1e-9) & (known <= low + np.pi + 1e-9)
        if known.size >= 10 and inside.all() and np.ptp(known) > NEARLY_HALF:
            ends = " to ".join(map(angles.units.show, (low, low + np.pi)))
            text = (
                f"The angles fill {ends} and no more. If they are axes, whose two ends mean the "
                'same, this mean is wrong: use marginal="axial".'
            )
            return [Finding("marginal", text)]
    return []


def missed_sector(
    spec: Specification, values: list[np.ndarray], step: float | None
) -> list[Finding]:
    """`step` is that of any rounding, whose lattice the sectors' edges must keep clear of."""
    graph, angles = spec.graph, spec.angles
    if spec.covariates.design.columns or angles.periods.ndim or angles.periods != TURN:
        return []  # there is no one rose
    known = angles.radians[~np.isnan(angles.radians)]
    edges = (np.arange(SECTORS) - 0.5) * TURN / SECTORS
    if step:
        edges = np.unique(known[0] + step * (np.floor((edges - known[0]) / step + 1e-6) + 0.5))
    scores = graph.joint.marginal.transform(pt.constant(edges))[0]
    cdf = ndtr(Function(graph.model.free_RVs, [scores]).bind()(*values)[0])
    fitted = np.diff(cdf, append=cdf[0])
    fitted[fitted.argmin()] += 1  # the sector in which the cdf starts again
    sector = np.searchsorted(edges - edges[0], (angles.radians - edges[0]) % TURN) - 1
    inside = (sector[..., None] == np.arange(edges.size)) & ~np.isnan(angles.radians)[..., None]
    seen = inside.sum(axis=(0, 1)) / known.size
    worst = abs(seen - fitted).argmax()
    in_order = not spec.structure.independent
    variance = from_data(spec, inside[..., [worst]] - seen[worst], in_order)[0].item()
    share = max(seen[worst], fitted[worst])
    error = np.sqrt(max(variance, known.size * share * (1 - share))) / known.size
    if abs(seen - fitted)[worst] < max(PLAIN_MISS, BEYOND_CHANCE * error):
        return []
    ends = " to ".join(angles.units.show(edges[k % edges.size] % TURN) for k in (worst, worst + 1))
    has_harmonics = "cosines" in parameters_of(spec.parts.families[0])
    remedy = "more components" if has_harmonics else 'marginal="fourier"'
    text = (
        f"The fitted marginal misses the angles' own rose: it puts {fitted[worst]:.0%} in the "
        f"sector from {ends}, which holds {seen[worst]:.0%}. For a rose use {remedy}."
    )
    return [Finding("marginal", text)]


def shape_findings(spec: Specification) -> list[Finding]:
    """Signs that the angles are axes, or have two modes. Covariates may explain the latter."""
    found = []
    for known in _under_one_mode(spec):
        modes = [] if spec.covariates.design.columns else _opposite_modes(spec.angles, known)
        found += modes or _half_circle(spec.angles, known)
    return found
