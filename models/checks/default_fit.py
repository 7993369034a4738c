"""The default fit: the marginal first, then the dependence of least BIC from a short list.

docs/own-data.md, "The default fit", has the rules as the user sees them. Throughout, `fixed` holds
the arguments that the caller gave, which every model keeps. A draft is a rough fit, good enough to
compare BICs. `choose` drafts the models, and `default_fit` or `default_posterior` finishes one.
"""

from collections.abc import Callable, Iterator, Mapping
from itertools import product
from typing import NamedTuple

import numpy as np

from circopula.distributions.copulas import Gaussian, Projected, Wrapped
from circopula.distributions.numerics.angles import wrap
from circopula.models.checks.cycles import missed_cycle
from circopula.models.checks.rounding_findings import takes_steps_for_rounding
from circopula.models.data.angles import Angles
from circopula.models.data.values import Arguments
from circopula.models.estimation.coordinates import free_values_at
from circopula.models.estimation.two_stage_point import TwoStagePoint
from circopula.models.estimation.two_stage_posterior import TwoStagePosterior, draw_in_stages
from circopula.models.estimation.two_stages import Draft, draft, finish, first_stage, two_stage_work
from circopula.models.inference.posterior import Settings
from circopula.models.runtime.limits import TooLargeError
from circopula.models.specification.dependence import Dependence
from circopula.models.specification.specification import Specification

IMPLYING_COPULA = ("copula", "origin", "offset", "exact")  # arguments that imply a copula
IMPLYING_DEPENDENCE = ("kernel", "time_kernel", "nugget", "anisotropic")  # and dependence
NO_DEPENDENCE = "no dependence"

# Rows without a time are a series only if that wins by this much in BIC, which is "very strong"
# evidence (Kass and Raftery 1995).
UNTIMED_BIC_MARGIN = 10

# The rest are chosen, not measured.
# The projected copula gets a nugget and an offset from so many angles: some ten for each parameter.
FEWEST_FOR_NUGGET = 20
FEWEST_FOR_OFFSET = 50
# The most times, sites or scattered gaps for the Gaussian copula, whose cost is cubic in each.
LARGEST_FACTOR = 1500
# Rows are sorted if this share of their steps go one way. In a stationary series it is about half.
SORTED_SHARE = 0.75

type Candidates = Callable[[Specification, Arguments], Iterator[tuple[str, Specification]]]


class Option(NamedTuple):
    """A copula or a kernel: its part of the model's description, and the arguments that give it."""

    words: str
    changes: Arguments


class Chosen(NamedTuple):
    draft: Draft
    in_order: bool
    """Whether the order of the rows may tell of dependence."""
    sentence: str
    """What was chosen and why."""


def too_large_for_gaussian(table: np.ndarray) -> bool:
    """Whether angles (..., time, site) are too many for the Gaussian copula's solver."""
    missing = np.isnan(table)
    empty_times = missing.all(axis=-1, keepdims=True)
    empty_sites = missing.all(axis=-2, keepdims=True)
    n_scattered_gaps = (missing & ~empty_times & ~empty_sites).sum(axis=(-2, -1)).max()
    n_times, n_sites = table.shape[-2:]
    return bool(max(n_times, n_sites, n_scattered_gaps) > LARGEST_FACTOR)


def _is_sorted(angles: Angles) -> bool:
    """Whether the rows step one way, as they do when sorted as a whole or within groups."""
    steps = np.concatenate([np.diff(row[~np.isnan(row)]) for row in angles.radians])
    if not np.isnan(angles.periods):
        steps = wrap(steps, angles.periods)
    rising = steps[abs(steps) > 1e-9] > 0
    return bool(rising.size and max(rising.mean(), 1 - rising.mean()) >= SORTED_SHARE)


def _dependences(spec: Specification) -> list[Dependence]:
    """The dependence that `kernel` names, and that of `time_kernel` if the model has one."""
    both = (spec.structure.across, spec.structure.in_time)
    return [dependence for dependence in both if dependence]


def _without_dependence(spec: Specification) -> Specification:
    """The same model without a nugget, and with kernels such as "no ar1", fixed at independence."""
    changes: Arguments = {}
    for name, dependence in zip(("kernel", "time_kernel"), _dependences(spec), strict=False):
        changes[name] = f"no {dependence.choice}"
    if spec.arguments.get("nugget"):
        changes["nugget"] = False
    return spec.changed(changes)


def _caller_implies_dependence(spec: Specification, fixed: Arguments) -> bool:
    """Whether the caller gave an argument or a prior that makes sense only with dependence."""
    if spec.structure.independent:
        return False
    if any(fixed.get(name) for name in IMPLYING_DEPENDENCE):
        return True
    if not isinstance(spec.parts.priors, Mapping):
        return False
    try:
        _without_dependence(spec)
    except ValueError:  # a prior names a parameter that this model lacks
        return True
    return False


def _kernel_options(spec: Specification, fixed: Arguments) -> Iterator[Option]:
    """Yields the usual kernel, and a smooth one for a field or a cycle that a series shows."""
    yield Option("", {})
    if "kernel" in fixed:
        return
    if spec.angles.layout.sites:
        nugget = fixed.get("nugget", True)
        yield Option(" and a smooth kernel", {"kernel": "matern32", "nugget": nugget})
    elif missed := missed_cycle(spec):
        yield Option(f" and a cycle, as {missed}", {"kernel": missed.kernel})


def _copula_options(spec: Specification, fixed: Arguments) -> Iterator[Option]:
    """Yields the Gaussian copula, and one without a seam unless some variable is linear."""
    angles = spec.angles
    if spec.parts.copula is Gaussian:
        yield Option("the paper's Gaussian copula", {})
    if np.isnan(angles.periods).any():
        return
    has_several_variables = angles.periods.ndim > 0
    if has_several_variables:  # only the wrapped copula lets one variable turn against another
        yield Option("the wrapped copula", {"copula": Wrapped.name, "origin": "auto"})
        return
    changes: Arguments = {"copula": Projected.name}
    takes_nugget = _dependences(spec)[0].takes_nugget
    if takes_nugget and "nugget" not in fixed and angles.n_used >= FEWEST_FOR_NUGGET:
        changes["nugget"] = True
    if "offset" not in fixed and angles.n_used >= FEWEST_FOR_OFFSET:
        changes["offset"] = True
    yield Option("the projected copula", changes)


def with_dependence(spec: Specification, fixed: Arguments) -> Iterator[tuple[str, Specification]]:
    """Yields the description and the specification of each dependent model that is compared."""
    for kernel, copula in product(_kernel_options(spec, fixed), _copula_options(spec, fixed)):
        changes = copula.changes | kernel.changes
        try:
            model = spec.changed(changes) if changes else spec
        except (ValueError, TooLargeError):  # as the wrapped copula is for many angles
            continue
        yield copula.words + kernel.words, model


def _sentence(bics: Mapping[str, float]) -> str:
    best, *others = sorted(bics, key=lambda words: bics[words])
    if not others:
        return f"Chose {best}."
    lead = bics[others[0]] - bics[best]
    return f"Chose {best}: of {len(bics)} models it has the least BIC, by {lead:,.0f}."


def choose(
    spec: Specification, fixed: Arguments, in_order: bool, candidates: Candidates = with_dependence
) -> Chosen:
    """Drafts each candidate, and the model without dependence, and takes the one of least BIC.

    `spec` has the Gaussian copula, unless it is too large for it. Rows that are not `in_order`
    came without a time. They count as dependent only if that wins by `UNTIMED_BIC_MARGIN`, and not
    if they look sorted, since sorting alone makes neighbours alike.
    """
    independent = spec.structure.independent
    must_be_dependent = _caller_implies_dependence(spec, fixed)
    order_may_be_arbitrary = not (must_be_dependent or in_order)
    skips_dependence = independent or (order_may_be_arbitrary and _is_sorted(spec.angles))
    models = {} if skips_dependence else dict(candidates(spec, fixed))
    with two_stage_work(spec, len(models)) as bar:
        marginal = first_stage(spec)
        drafts = {words: draft(model, marginal, bar) for words, model in models.items()}
        # With rounded angles the projected copula has a false maximum at a correlation of 1.
        genuine = {
            words: rough
            for words, rough in drafts.items()
            if not takes_steps_for_rounding(rough.spec, free_values_at(rough.spec, rough.x))
        }
        if genuine or not must_be_dependent:  # or else nothing would be left to choose
            drafts = genuine
        bics = {words: rough.bic for words, rough in drafts.items()}
        if not must_be_dependent:
            bics[NO_DEPENDENCE] = np.log(spec.angles.n_used) * marginal.u.size - 2 * marginal.value
            if not in_order:
                bics[NO_DEPENDENCE] -= UNTIMED_BIC_MARGIN
        best = min(bics, key=lambda words: bics[words])
        if best == NO_DEPENDENCE:
            drafts[best] = draft(spec if independent else _without_dependence(spec), marginal)
    return Chosen(drafts[best], in_order or best != NO_DEPENDENCE, _sentence(bics))


def default_fit(chosen: Chosen) -> TwoStagePoint:
    """The chosen model's estimate in two stages."""
    with two_stage_work(chosen.draft.spec) as bar:
        return finish(chosen.draft, bar, chosen.in_order)


def default_posterior(chosen: Chosen, fixed: Arguments, settings: Settings) -> TwoStagePosterior:
    """The chosen model's posterior in two stages.

    The first stage's likelihood is `adjusted`, that is flattened to match the sandwich covariance,
    unless the caller calls the angles independent or the rows have no order.
    """
    called_independent = chosen.draft.spec.structure.independent and "kernel" in fixed
    adjusted = chosen.in_order and not called_independent
    return draw_in_stages(chosen.draft, settings, adjusted)
