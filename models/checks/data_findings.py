"""All the findings of a fit, and those about its gaps, its seam and its numerical limits."""

import numpy as np
import pytensor.tensor as pt

from circopula.distributions.backend.evaluate import Function
from circopula.distributions.copulas import Gaussian
from circopula.distributions.copulas.base import LEAVE_ONE_OUT
from circopula.distributions.numerics.angles import wrap
from circopula.models.checks.cycles import cycle_findings
from circopula.models.checks.design_findings import design_findings
from circopula.models.checks.marginal_findings import distortion_findings
from circopula.models.checks.neighbours import fitted_neighbours
from circopula.models.checks.rose_findings import sector_findings, shape_findings
from circopula.models.checks.rounding_findings import (
    rounding_findings,
    rounding_step,
)
from circopula.models.estimation.result import Result
from circopula.models.estimation.seams import can_anchor
from circopula.models.findings import Finding
from circopula.models.specification.specification import Specification

# All are chosen, not measured.
# Neighbours at least this correlated, and closer than this share of a turn, belong on one side of
# the seam. Weaker or further ones may straddle it by chance.
STRONG_CORRELATION = 0.5
CLOSE_SHARE_OF_TURN = 0.25
# The sd of a score given all the others. Its square, 1e-11, leaves five of the sixteen digits.
LEAST_CONDITIONAL_SD = 3e-6
# An approximate log-likelihood may be off by 1, and by this much more for each angle.
LOGLIK_ERROR_PER_ANGLE = 0.01
# The error that is borne in a marginal's numerical integral.
MOST_QUADRATURE_ERROR = 1e-5


def _aliasing_findings(spec: Specification) -> list[Finding]:
    """Says what cannot be told if the readings lie only on every second step, or every third."""
    in_time = spec.structure.in_time
    if in_time is None or in_time.stride == 1:
        return []
    cause = f"The observed angles are all multiples of {in_time.stride} steps apart"
    if in_time.order:
        text = f'{cause}, so several autoregressions fit alike. Drop the empty times, or use "ar1".'
        return [Finding("method", text, serious=True)]
    if in_time.hides_sign:
        text = f"{cause}, so the sign of rho is unknown. Its default range is therefore 0 to 1."
        return [Finding("method", text)]
    return []


def _seam_findings(result: Result, values: list[np.ndarray]) -> list[Finding]:
    """Says if close and strongly correlated neighbours lie either side of the seam."""
    spec, graph = result.spec, result.spec.graph
    if not graph.joint.has_seam:
        return []
    neighbours = fitted_neighbours(spec, values)
    seam_function = graph.density.cached(
        "seam", lambda: Function([], [graph.joint.seam()], graph.model.free_RVs)
    )
    (seam,) = seam_function.bind(*values)()
    turns_from_seam = wrap(spec.angles.radians - seam, spec.angles.periods) / spec.angles.periods
    first = turns_from_seam[:, neighbours.first]
    second = turns_from_seam[:, neighbours.second]
    # Under a negative correlation it is the same side that the copula sees as far apart.
    are_opposite = first * second * np.sign(neighbours.correlations) < 0
    are_close = abs(first) + abs(second) < CLOSE_SHARE_OF_TURN
    straddle = are_opposite & are_close & (abs(neighbours.correlations) >= STRONG_CORRELATION)
    if not straddle.any():
        return []
    n_pairs = np.isfinite(first * second).sum()
    text = (
        f"{straddle.sum()} of {n_pairs} pairs of strongly correlated neighbours "
        "straddle the origin. The Gaussian copula treats them as far apart (its seam), which "
        'weakens the fit and misleads predictions there. Use copula="projected" or, for a series, '
        'copula="wrapped".'
    )
    # Two stages cannot move a seam that follows covariates, and its error biases the correlation.
    is_stuck = result.in_stages and spec.parts.origin is None and not can_anchor(spec)
    return [Finding("seam", text, serious=is_stuck)]


def _numerical_findings(spec: Specification, values: list[np.ndarray]) -> list[Finding]:
    """Warns where arithmetic or an approximation cannot be trusted. NaN fails each test."""
    graph = spec.graph

    def build() -> Function:
        joint, y = graph.joint, graph.observed
        # A copula with a solver of its own answers for it, where the Gaussian one may not scale.
        has_own_solver = joint.copula.work(joint.kernel, 1) is not None
        if has_own_solver:
            sds = pt.ones(1)
        else:
            sds = joint.replace(copula=Gaussian()).law(y, LEAVE_ONE_OUT)[1]
        outputs = [sds.min(), joint.marginal.quadrature_error(), joint.error(y)]
        return Function([], outputs, graph.model.free_RVs)

    function = graph.density.cached("numerics", build).load(spec.data).bind(*values)
    least_sd, quadrature_error, loglik_error = function()
    texts = []
    if not least_sd > LEAST_CONDITIONAL_SD:
        texts.append(
            "The correlation matrix is nearly singular, so rounding errors may decide the fit. "
            "Add a nugget, choose a rougher kernel, or give a resolution."
        )
    if not loglik_error < 1 + LOGLIK_ERROR_PER_ANGLE * spec.angles.n_used:
        if np.isfinite(loglik_error):
            trouble = f"may be off by {loglik_error:.2g}"
        else:
            trouble = "did not converge"
        texts.append(
            f"The approximation to the log-likelihood {trouble}. Add a nugget or a resolution, "
            "or check the fit against exact=True."
        )
    if not quadrature_error < MOST_QUADRATURE_ERROR:
        texts.append(
            "The marginal is too sharply peaked to integrate accurately "
            f"(error {quadrature_error:.1g}). "
            'Use one in closed form: "vonmises", "wrappedcauchy" or "mixture".'
        )
    return [Finding("numerics", text, serious=True) for text in texts]


def _vecchia_findings(spec: Specification) -> list[Finding]:
    """Says if the likelihood is the Vecchia approximation."""
    count = spec.graph.joint.kernel.neighbours
    if not count:
        return []
    text = f"The likelihood is the Vecchia approximation with {count} neighbours"
    if "neighbours" in spec.arguments:
        return [Finding("method", f'{text}; neighbours="exact" gives the exact one.')]
    if count < spec.angles.n_used:  # or else a sparse grid is one exact block
        return [Finding("method", f"{text}.")]
    return []


def findings_of(result: Result) -> list[Finding]:
    """All that a fit's reader should be told, with a distorted marginal first.

    Those that need values of the parameters take the result's typical draw.
    """
    spec = result.spec
    values = result.typical_draw()
    distortions = distortion_findings(result)
    findings = [
        *distortions,
        *result.findings(),
        *rounding_findings(spec, values),
        *_aliasing_findings(spec),
        *design_findings(result),
        *_seam_findings(result, values),
        *shape_findings(spec),
    ]
    # If the copula or the priors moved the marginal, a missed sector is not its family's fault.
    if not distortions and all(finding.topic != "prior" for finding in findings):
        findings += sector_findings(spec, values, rounding_step(spec.angles.radians))
    findings += cycle_findings(spec)
    findings += _numerical_findings(spec, values)
    findings += _vecchia_findings(spec)
    return findings
