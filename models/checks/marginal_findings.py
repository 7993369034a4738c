"""Whether a joint fit has distorted the marginal, beyond what the angles' dependence explains.

The loss of a fit is the log-likelihood of independent angles at their own maximum, less that at the
fit. See docs/two-stages.md, "When a joint fit distorts the marginal".
"""

import numpy as np
from scipy.special import fdtri

from circopula.distributions.backend.evaluate import Function
from circopula.distributions.numerics.angles import TURN, wrap
from circopula.models.checks.crossings import unavoidable_crossings
from circopula.models.estimation.identification import needs_sampling
from circopula.models.estimation.point import Point
from circopula.models.estimation.result import Result
from circopula.models.estimation.sandwich import Sandwich, information, sandwich, sandwich_from_data
from circopula.models.estimation.two_stages import draft, first_stage
from circopula.models.findings import Finding
from circopula.models.inference.optimise import Ascent
from circopula.models.runtime.parallel import blas_threads
from circopula.models.runtime.progress import quietly
from circopula.models.specification.margins import parameters_of
from circopula.models.specification.specification import Specification

# All are chosen, not measured. Three sizes of the loss for each angle, and what they are at κ = 2:
NEGLIGIBLE_LOSS = 0.005  # 5° in the mean
NOTICEABLE_LOSS = 0.02  # 10° in the mean
GROSS_LOSS = 0.5  # all that the von Mises gains over the uniform law
LEAST_TOTAL_LOSS = 10  # to be noticeable or gross, as a few angles may lose much by chance

TEST_LEVEL = 0.995  # every joint fit is tested, so false alarms must be rare
TEST_LEVEL_IF_SUSPECT = 0.9  # a false seam or a gross loss is evidence already
LEAST_FREEDOM = 4  # with fewer, an F test would excuse anything
MOST_FREEDOM = 1e6  # stands for infinity, where the F test is that of χ²
LONGEST_STEP = 2  # in a coordinate that is no angle, lest one that ran off decide the direction
DRAWS_COMPARED = 10  # of a posterior, of which the one with the least loss is judged
MOST_PARAMETERS_NAMED = 3

# A posterior's mean direction is reported if it is this far from a clear mean of the angles. That
# has a resultant length R above the least, and nR² above 5: Rayleigh's p is then below 0.007.
FAR_FROM_MEAN = np.radians(60)
LEAST_CLEAR_LENGTH = 0.1
LEAST_RAYLEIGH_STATISTIC = 5
DRAWS_FOR_MEAN = 100

ADVICE = (
    "A joint fit can give up the marginal to suit the steps between neighbours, or to move the "
    "seam. Do not report it as the prevailing direction or spread: {}."
)


def _remedy(result: Result) -> str:
    if isinstance(result, Point):
        return 'fit in two stages, by method="ifm"'
    if result.spec.graph.density.hyperparameters().any():
        return "compare other copulas and marginals"
    exact = " and without exact=True" if result.spec.parts.copula.latent else ""
    return f'sample in two stages, by method="bayes" or two_stage=True{exact}'


def _distant_mean_findings(result: Result) -> list[Finding]:
    """Warns if the posterior's mean direction is far from a clear mean of the angles."""
    spec, graph = result.spec, result.spec.graph
    centre = graph.density.cached(
        "centre", lambda: Function(graph.model.free_RVs, [graph.joint.marginal.centre()]).bind()
    )
    axis = 0 if spec.angles.periods.ndim else None  # to sum over the angles of each variable
    to_full_circle = TURN / spec.angles.periods
    count = np.maximum(np.isfinite(spec.angles.radians).sum(axis), 1)

    def mean_residual(values: list[np.ndarray]) -> np.ndarray:
        phases = np.exp(1j * (spec.angles.radians - centre(*values)[0]) * to_full_circle)
        return np.nansum(phases, axis) / count

    means = np.array([mean_residual(values) for values in result.draws(DRAWS_FOR_MEAN)])
    least_length = np.maximum(LEAST_CLEAR_LENGTH, np.sqrt(LEAST_RAYLEIGH_STATISTIC / count))
    is_clear = abs(means).mean(axis=0) > least_length
    has_mean = np.array(["mu" in parameters_of(family) for family in spec.parts.families])
    distances = np.where(is_clear & has_mean, abs(np.angle(means.mean(axis=0))), 0.0)
    if distances.max() < FAR_FROM_MEAN:
        return []
    distance = spec.angles.units.show(np.nanmax(distances / to_full_circle))
    text = f"The fitted mean direction is {distance} from the mean of the angles themselves. "
    return [Finding("marginal", text + ADVICE.format(_remedy(result)), serious=True)]


def _coordinates_of(result: Result, count: int) -> list[np.ndarray]:
    """The coordinates of the estimate, or of up to `count` draws."""
    density = result.spec.graph.density
    names = [rv.name for rv in result.spec.graph.model.free_RVs]
    return [
        density.unconstrain(dict(zip(names, values, strict=True)), density.start)
        for values in result.draws(count)
    ]


def _is_loss_above(spec: Specification, loss: float, per_angle: float) -> bool:
    return loss > max(per_angle * spec.angles.n_used, LEAST_TOTAL_LOSS)


def _is_beyond_chance(
    spec: Specification, x: np.ndarray, alone: np.ndarray, marginal: Ascent, loss: float
) -> bool:
    """A likelihood-ratio test for independent angles, scaled down by what the dependence costs.

    `marginal` is the fit of the marginal alone, and `alone` is x with that put in. There are three
    tests: without dependence, with what the data show, and with the fitted copula's too. Each
    allows more variance than the last and takes longer, so most fits leave early.
    """
    density = spec.graph.density
    df = int(density.of_marginal.sum())
    is_negligible = loss < NEGLIGIBLE_LOSS * spec.angles.n_used
    if is_negligible or 2 * loss / df < fdtri(df, MOST_FREEDOM, TEST_LEVEL):
        return False
    is_suspect = _is_loss_above(spec, loss, GROSS_LOSS) or unavoidable_crossings(spec)
    level = TEST_LEVEL_IF_SUSPECT if is_suspect else TEST_LEVEL
    step = np.where(
        density.mask(density.is_angle),
        wrap(x - alone),
        (x - alone).clip(-LONGEST_STEP, LONGEST_STEP),
    )
    independent_information = information(spec, alone)

    def is_rejected(errors: Sandwich, freedom: float) -> bool:
        has_error = np.diag(errors.covariance) > 0
        if not has_error.any():
            return True
        block = np.ix_(has_error, has_error)
        direction = step[has_error]
        # The share of the information that dependence leaves, in the direction of the fit.
        share = direction @ np.linalg.pinv(errors.covariance[block]) @ direction
        share /= max(direction @ independent_information[block] @ direction, 1e-300)
        return bool(2 * loss * min(share, 1) / df > fdtri(df, freedom, level))

    if not is_rejected(sandwich_from_data(spec, alone), MOST_FREEDOM):
        return False
    with quietly():  # a joint fit that distorts the marginal distorts the dependence too
        errors = sandwich(spec, draft(spec, marginal).x)
    return is_rejected(errors, np.clip(errors.freedom.min(), LEAST_FREEDOM, MOST_FREEDOM))


def _costliest_coordinates(spec: Specification, x: np.ndarray, alone: np.ndarray) -> np.ndarray:
    """The few coordinates of the marginal that lose most, when each in turn is set as in x."""
    margins = spec.objective("margins")
    coordinates = np.flatnonzero(spec.graph.density.of_marginal)
    one_moved = np.where(np.eye(x.size, dtype=bool)[coordinates], x, alone)
    losses = margins(alone)[0] - np.array([margins(point)[0] for point in one_moved])
    n_comparable = (losses >= losses.max() / 10).sum()
    return coordinates[np.argsort(-losses)[: min(MOST_PARAMETERS_NAMED, n_comparable)]]


def _comparison_text(result: Result, x: np.ndarray, alone: np.ndarray) -> str:
    """The fitted values that cost the marginal most, beside the data's own, in words."""
    spec = result.spec
    costliest = _costliest_coordinates(spec, x, alone)
    moved = alone.copy()
    moved[costliest] = x[costliest]
    values = spec.graph.density.expand(np.array([moved, alone]), spec.data)
    clauses = []
    for row in result.rows():
        pair = values[row.name][:, *row.element]
        if pair[0] != pair[1] and not row.name.startswith("log_"):
            fitted, observed = result.in_units(row.role, pair)
            clauses.append(f"{row.label} is {fitted:.4g}, against {observed:.4g}")
    return "; ".join(clauses[:MOST_PARAMETERS_NAMED]) + " for the angles themselves"


def _loss_findings(result: Result) -> list[Finding]:
    """Compares the estimate, or the best of a few draws, with the marginal fitted alone."""
    spec = result.spec
    with blas_threads(1):
        margins = spec.objective("margins")
        x = max(_coordinates_of(result, DRAWS_COMPARED), key=lambda point: margins(point)[0])
        marginal = first_stage(spec)
        alone = x.copy()
        alone[spec.graph.density.of_marginal] = marginal.u
        loss = marginal.value - margins(x)[0]
        if not (marginal.converged and np.isfinite(loss)):
            return []
        if _is_beyond_chance(spec, x, alone, marginal, loss):
            text = (
                "The fitted marginal is further from the angles' own than their dependence "
                f"explains: {_comparison_text(result, x, alone)}. {ADVICE.format(_remedy(result))}"
            )
            return [Finding("marginal", text, serious=True)]
        # A posterior's intervals are read as the marginal's, so a smaller loss earns it a note.
        if _is_loss_above(spec, loss, GROSS_LOSS if isinstance(result, Point) else NOTICEABLE_LOSS):
            text = (
                "The fitted marginal does not describe this sample: "
                f"{_comparison_text(result, x, alone)}. So strong a dependence may explain that; "
                f"for the sample's own, {_remedy(result)}."
            )
            return [Finding("marginal", text)]
    return []


def distortion_findings(result: Result) -> list[Finding]:
    """At most one finding, if a joint fit has left the angles' own marginal."""
    if result.in_stages or not result.spec.graph.density.of_marginal.any():
        return []
    findings = [] if needs_sampling(result.spec) else _loss_findings(result)
    if isinstance(result, Point) or any(finding.serious for finding in findings):
        return findings
    return _distant_mean_findings(result) or findings
