"""Findings about rounded angles and ties. See docs/mathematics.md, "Rounding"."""

from typing import NamedTuple

import numpy as np

from circopula.distributions.numerics.angles import TURN, wrap
from circopula.models.checks.neighbours import fitted_neighbours
from circopula.models.data.angles import Angles
from circopula.models.findings import Finding
from circopula.models.specification.specification import Specification

# All are chosen, not measured.
# Angles are on a lattice if at most this share of them are distinct, and none is further from it
# than this share of its step. The slack allows for a conversion of units that was rounded again.
MOST_DISTINCT_SHARE = 0.9
LATTICE_SLACK = 0.02
# Rounding matters if this share of neighbours tie, or if any do and the step is 5° or more.
HARMFUL_TIE_SHARE = 0.1
COARSE_STEP = np.radians(4.9)
# Where rounding is allowed for approximately, a greater share of ties can bias the correlation.
MOST_TIES = 0.35
# The projected copula bears more, as long as its fitted steps are well above the rounding's.
MOST_TIES_IF_PROJECTED = 0.6
# A fitted step is measured as 1 − correlation, over the squared resolution. Ties alone give about
# 0.25. The first limit is twice that; at the second, nearly all neighbours would tie.
SMALLEST_SAFE_STEP = 0.5
VANISHING_STEP = 0.05


class Ties(NamedTuple):
    """How often nearest neighbours have the very same angle."""

    n_pairs: int
    share: float
    step: float | None
    """That of the rounding in radians, if the angles lie on a lattice."""

    @property
    def can_mislead(self) -> bool:
        are_many = self.share > HARMFUL_TIE_SHARE and self.n_pairs > 1
        is_coarse = self.step is not None and self.step > COARSE_STEP
        return bool(are_many or (self.n_pairs and is_coarse))


def rounding_step(angles: np.ndarray) -> float | None:
    """The step of the lattice that the angles lie on, in radians, if they tie and lie on one."""
    known = np.sort(angles[~np.isnan(angles)] % TURN)
    gaps = np.diff(known, append=known[:1] + TURN)
    gaps = gaps[gaps > 1e-6]  # one for each distinct angle
    if gaps.size < 3 or gaps.size > MOST_DISTINCT_SHARE * known.size:
        return None
    for steps_in_least_gap in (1, 2, 3):
        step = TURN / np.rint(TURN / gaps.min() * steps_in_least_gap)
        if step <= np.pi / 2 and abs(wrap(known - known[0], step)).max() < LATTICE_SLACK * step:
            return float(step)
    return None


def _ties(data: Angles) -> Ties:
    angles = np.where(np.isnan(data.periods), np.nan, data.radians)  # without linear variables
    differences = np.empty(0)
    if neighbour_classes := list(data.neighbour_pairs().values()):
        first, second = neighbour_classes[0]
        differences = wrap(angles[:, first] - angles[:, second]).ravel()
    n_pairs = int((abs(differences) < 1e-9).sum())
    share = n_pairs / max(np.isfinite(differences).sum(), 1)
    return Ties(n_pairs, share, rounding_step(angles))


def rounding_that_matters(data: Angles) -> float | None:
    """The step in radians, if the angles are rounded coarsely enough to mislead a fit."""
    ties = _ties(data)
    return ties.step if ties.can_mislead else None


def takes_steps_for_rounding(spec: Specification, values: list[np.ndarray]) -> bool:
    """Whether the fit explains as rounding error neighbours that plainly differ.

    The projected copula's noise for rounding depends on the reading. Where it is all the variation
    there is, the likelihood no longer sums to 1, and has a false maximum at a correlation of 1.
    """
    step = spec.parts.resolution
    if step is None or spec.structure.independent or spec.graph.joint.copula.needs_origin:
        return False
    correlations = fitted_neighbours(spec, values).correlations
    if not correlations.size or _ties(spec.angles).share > MOST_TIES:
        return False
    return bool(1 - np.median(abs(correlations)) < VANISHING_STEP * step**2)


def _ties_bias_approximation(spec: Specification, values: list[np.ndarray], step: float) -> bool:
    """Whether more neighbours tie than an approximate allowance for rounding to `step` can bear."""
    joint = spec.graph.joint
    share = _ties(spec.angles).share
    if share <= MOST_TIES or joint.rounds_exactly:
        return False
    if joint.copula.needs_origin or share > MOST_TIES_IF_PROJECTED:
        return True
    fitted_step = 1 - np.median(fitted_neighbours(spec, values).correlations)
    return not fitted_step > SMALLEST_SAFE_STEP * step**2


def _findings_with_resolution(
    spec: Specification, values: list[np.ndarray], step: float
) -> list[Finding]:
    """A warning if the model's allowance for rounding has failed."""
    if takes_steps_for_rounding(spec, values):
        text = (
            "The fitted correlation is 1, although few neighbours tie. That is an artefact of how "
            'rounding is allowed for, and no estimate. Use copula="gaussian", or resolution=0.'
        )
        return [Finding("rounding", text, serious=True)]
    if _ties_bias_approximation(spec, values, step):
        text = (
            f"{_ties(spec.angles).share:.0%} of neighbours tie. With this kernel and copula "
            "rounding is allowed for approximately, and so many ties can bias the correlation. "
            'Compare with thinned data, or with kernel="ar1" and the Gaussian copula, where it is '
            "allowed for fully."
        )
        return [Finding("rounding", text, serious=True)]
    return []


def _findings_without_resolution(angles: Angles) -> list[Finding]:
    """A note or a warning if the angles tie or look rounded, which the model does not allow for."""
    ties = _ties(angles)
    if ties.step is None and not ties.n_pairs:
        return []
    if ties.n_pairs == 1:
        evidence = "1 pair of neighbours ties"
    else:
        evidence = f"{ties.n_pairs} pairs of neighbours tie"
    remedy = "the step to which they were rounded as resolution="
    if ties.step:
        evidence = f"The angles look rounded to {angles.units.show(ties.step)}, and {evidence}"
        remedy = f"resolution={angles.units.length(ties.step):.6g}"
    if not ties.can_mislead:
        return [Finding("rounding", f"{evidence}; to allow for it give {remedy}.")]
    harm = "Ties bias the correlation, and at a wall make the likelihood unbounded"
    return [Finding("rounding", f"{evidence}. {harm}: give {remedy}.", serious=True)]


def rounding_findings(spec: Specification, values: list[np.ndarray]) -> list[Finding]:
    """What ties do to a fit with these values of the parameters."""
    if spec.structure.independent:  # ties harm only the correlation
        return []
    if spec.parts.resolution is None:
        return _findings_without_resolution(spec.angles)
    return _findings_with_resolution(spec, values, spec.parts.resolution)
