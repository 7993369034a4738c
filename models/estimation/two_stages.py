"""Inference from margins (IFM): the marginal alone, then the dependence with the marginal held.

A fit takes three steps: `first_stage` fits the marginal, `draft` adds a rough fit of the
dependence, and `finish` finds its maximum and the errors of both. The default fit compares the
drafts of several models, and finishes one. See docs/two-stages.md.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
import xarray as xr

from circopula.distributions.numerics.angles import TURN
from circopula.models.data.spreads import spreads
from circopula.models.estimation import assembly, seams, starts
from circopula.models.estimation.coordinates import names_of, origin_mask, with_allowed_values
from circopula.models.estimation.identification import require_estimable
from circopula.models.estimation.sandwich import Sandwich, sandwich
from circopula.models.estimation.two_stage_point import TwoStagePoint
from circopula.models.findings import Finding
from circopula.models.inference.density import HeldObjective, Objective
from circopula.models.inference.optimise import Ascent, maximise
from circopula.models.inference.search import Mode, Search
from circopula.models.inference.walls import Terrain
from circopula.models.runtime.progress import Progress, Silent, track
from circopula.models.specification.specification import Specification

# With fewer effective angles, intervals tend to be too short: docs/two-stages.md, "The intervals".
FEWEST_EFFECTIVE_ANGLES = 10

# The rest are chosen, not measured.
TOLERANCE = 1e-6  # the gain in log-likelihood at which a search stops
# A log or logit coordinate beyond this is at the end of its range: exp(7) is about 1,100.
COORDINATE_LIMIT = 7.0
# A marginal that may have several maxima gets restarts, until they have seen so many angles in all.
RESTART_BUDGET_ANGLES = 100_000
FEWEST_RESTARTS = 2
MOST_RESTARTS = 8
RESTART_SHAPE_LIMIT = 3  # a restart takes its shapes no further out, lest it begin on a spike
LEAST_RESTART_GAIN = 0.01  # in log-likelihood; less is the same maximum again
# With fewer angles the dependence may well have several maxima, and restarts cost little.
FEWEST_ANGLES_FOR_ONE_START = 400
# Seconds for an evaluation, below which the last digits of the maximum are worth another search.
POLISHED_EVALUATION = assembly.CHEAP_EVALUATION / 25
# The step in a coordinate of the marginal over which the second stage is taken as linear.
LINEAR_STEP = 0.05
# Below this nR², which is 1 on average for uniform angles, a rose is even by design.
EVEN_ROSE_STATISTIC = 0.01


class _SecondStageLikelihood(HeldObjective):
    """The likelihood with the marginal held as in x. Each new point is a step of the bar."""

    def __init__(self, spec: Specification, x: np.ndarray, bar: Progress) -> None:
        super().__init__(spec.objective("likelihood"), spec.graph.density.of_marginal, x)
        self._bar = bar
        self._last_counted: bytes | None = None

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        if x.tobytes() != self._last_counted:
            self._last_counted = x.tobytes()
            self._bar.advance()
        return super().__call__(x)


@contextmanager
def two_stage_work(spec: Specification, fits: int = 1) -> Iterator[Progress]:
    """Refuses data that give no estimate, limits the BLAS threads, and yields a progress bar."""
    require_estimable(spec)
    n_dependence = int((~spec.graph.density.of_marginal).sum())
    evaluations = fits * (10 + 8 * n_dependence)  # a rough guess, for the time left
    with assembly.blas_threads_for(spec), track("Fitting in two stages", evaluations) as bar:
        yield bar


def _best_of_restarts(spec: Specification, margins: Objective, first: Ascent) -> Ascent:
    """The highest maximum of the marginal, from `first` and from starts with its angles turned."""
    density = spec.graph.density
    of_marginal = density.of_marginal
    is_angle = of_marginal & density.mask(density.is_angle)
    is_shape = of_marginal & ~is_angle & ~density.mask(lambda rv: rv.name.endswith("_coef"))
    # A mean and a concentration have one maximum, and slopes have been scanned for theirs.
    # Mixtures and skews may have more.
    if not is_angle.any() or is_shape.sum() <= spec.angles.periods.size:
        return first

    affordable = RESTART_BUDGET_ANGLES // spec.angles.n_used
    shapes = first.u.clip(-RESTART_SHAPE_LIMIT, RESTART_SHAPE_LIMIT)
    spike_limits = np.maximum(abs(first.u) + 1, COORDINATE_LIMIT)
    rng = np.random.default_rng(0)
    best = first
    for attempt in range(int(np.clip(affordable, FEWEST_RESTARTS, MOST_RESTARTS))):
        turns = rng.uniform(-np.pi, np.pi, of_marginal.size)
        if attempt % 2:  # every other start stays near the first maximum
            turns *= 0.3
        start = np.where(is_shape, shapes, first.u + is_angle * turns)
        other = maximise(margins, start, of_marginal, tolerance=1e-4)
        is_no_spike = (abs(other.u) < spike_limits)[of_marginal & ~is_angle].all()
        is_better = other.value > best.value + LEAST_RESTART_GAIN or not best.converged
        if other.converged and is_no_spike and is_better:
            best = other
    return best


def first_stage(spec: Specification) -> Ascent:
    """The highest maximum for independent angles, apart from spikes on a few of them.

    Its `u` has the marginal's coordinates alone, so it serves any model with the same marginal.
    """
    of_marginal = spec.graph.density.of_marginal
    margins = spec.objective("margins")
    first = maximise(margins, starts.of_marginal(spec), of_marginal, tolerance=TOLERANCE)
    best = _best_of_restarts(spec, margins, first)
    polished = maximise(margins, best.u, of_marginal, best.covariance, tolerance=1e-10)
    return polished._replace(u=polished.u[of_marginal])


class Draft(NamedTuple):
    """Both stages, roughly: enough to compare models of the dependence, and to start a search."""

    spec: Specification
    x: np.ndarray
    loglik: float
    converged: bool
    """Whether the first stage did."""
    origin: np.ndarray | None = None
    """Where the seam was moved to, if it was."""
    n_moved: int = 0
    """How many variables had their seam moved. Each counts as a parameter."""

    @property
    def bic(self) -> float:
        return np.log(self.spec.angles.n_used) * (self.x.size + self.n_moved) - 2 * self.loglik


def draft(spec: Specification, marginal: Ascent, bar: Progress | None = None) -> Draft:
    """A rough fit of the dependence and the seam, given the `first_stage`."""
    of_marginal = spec.graph.density.of_marginal
    x = starts.by_moments(spec)
    x[of_marginal] = marginal.u
    likelihood = _SecondStageLikelihood(spec, x, bar or Silent())
    x = starts.of_dependence(spec, likelihood, x)
    if spec.graph.joint.has_seam and seams.can_anchor(spec):
        origin, n_moved = seams.moved_origin(spec, x)
        if n_moved:
            anchored = HeldObjective(seams.anchored(spec, origin), of_marginal, x)
            refit = maximise(anchored, x, ~of_marginal, tolerance=1e-3)
            return Draft(spec, refit.u, refit.value, marginal.converged, origin, n_moved)
    return Draft(spec, x, likelihood(x)[0], marginal.converged)


def _with_origin_fixed(rough: Draft) -> Draft:
    """The same draft, for the model that has the moved seam as its fixed origin."""
    if rough.origin is None:
        return rough
    return rough._replace(spec=seams.with_origin(rough.spec, rough.origin))


def _second_stage_covariance(
    search: Search, x: np.ndarray, which: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The inverse information in the coordinates `which`, and the mask of the flat ones."""
    central = search.effort.seconds < assembly.CHEAP_EVALUATION  # it doubles the evaluations
    information = assembly.information_over(search.objective, x, which, 1e-3, central)
    return assembly.inverse_information(information, which)


def _maximum_at_end_of_range(spec: Specification, search: Search, best: Mode) -> Mode:
    """A converged stand-in for a `best` whose copula ran to the end of its range, or else `best`.

    There is no maximum in such a parameter, but the others may have one while it is held.
    """
    density, free = spec.graph.density, search.free
    at_end = free & (abs(best.x) > COORDINATE_LIMIT) & ~density.mask(density.is_angle)
    others = free & ~at_end
    if best.converged or not at_end.any() or not others.any():
        return best
    refit = Search(search.objective, search.terrain, others).maximise_from(best.x, TOLERANCE)
    edge = spec.parts.copula.edge(assembly.estimate_at(spec, refit.x))
    if refit.converged and edge and not edge.at_limit:
        return refit
    return best


def _second_stage(rough: Draft, bar: Progress) -> tuple[Search, list[Mode]]:
    """The search of the dependence with the marginal held, and its maxima, best first."""
    spec, start = rough.spec, rough.x
    density = spec.graph.density
    free = ~density.of_marginal
    likelihood = _SecondStageLikelihood(spec, start, bar)
    terrain = Terrain(density, spec.data, free)
    with track("Searching", None) as progress:
        search = Search(likelihood, terrain, free, progress)
        if not free.any():
            search.maximise_from(start)
        elif terrain.walls or spec.angles.n_used < FEWEST_ANGLES_FOR_ONE_START:
            search.run(start, starts.turning_mask(spec) & free)
        else:
            # The start is all but the maximum, so one Newton step ends the search.
            covariance, flat = _second_stage_covariance(search, start, free)
            search.maximise_from(start, TOLERANCE, (covariance + np.diag(flat))[np.ix_(free, free)])
        x = search.best.x
        for values in spec.parts.copula.beside_limit(density.expand(x[None], spec.data)):
            search.maximise_from(with_allowed_values(spec, values, x))
        best, *others = search.modes(polish=search.effort.seconds < POLISHED_EVALUATION)
        modes = [_maximum_at_end_of_range(spec, search, best), *others]
    return search, [replace(mode, converged=mode.converged and rough.converged) for mode in modes]


def search_stages(spec: Specification) -> tuple[Search, list[Mode]]:
    """Both stages without their errors: the second stage's search, and its maxima, best first."""
    return _second_stage(_with_origin_fixed(draft(spec, first_stage(spec))), Silent())


def _covariance_from_first_stage(
    spec: Specification, x: np.ndarray, second_covariance: np.ndarray, first: Sandwich
) -> np.ndarray:
    """The covariance that the marginal's error adds to the second stage's estimate.

    The marginal is moved by one standard error along each principal axis of its covariance, and a
    Newton step says how the dependence follows. With the origin held, a short move is scaled up:
    that is the delta method, which a mean that is hardly known does not upset. A seam that cannot
    be held would mislead a derivative, so there the marginal moves by whole errors, both ways.
    """
    if not second_covariance.any():
        return second_covariance
    values, vectors = np.linalg.eigh(first.covariance)
    steps = (vectors * np.sqrt(values.clip(0))).T[values > 1e-12 * values.max()]
    if seams.can_anchor(spec):
        likelihood = seams.anchored(spec, seams.implied_origin(spec, x))
        is_smooth = True
    else:
        likelihood = spec.objective("likelihood")
        is_smooth = not spec.graph.joint.has_seam or spec.parts.origin is not None

    def gradient(at: np.ndarray) -> np.ndarray:
        return HeldObjective(likelihood, spec.graph.density.of_marginal, at)(at)[1]

    at_estimate = gradient(x)
    sides = (1,) if is_smooth else (1, -1)
    covariance = np.zeros(second_covariance.shape)
    for step, side in product(steps, sides):
        share = min(LINEAR_STEP / abs(step).max(), 1.0) if is_smooth else 1.0
        shift = second_covariance @ (gradient(x + side * share * step) - at_estimate) / share
        covariance += np.outer(shift, shift) / len(sides)
    return covariance


def _is_even_rose(spec: Specification) -> bool:
    """Whether the angles balance, so nearly that a mean direction has no curvature."""
    lengths = [length for length, _ in spreads(spec.angles).values()]
    return len(lengths) == 1 and spec.angles.n_used * lengths[0] ** 2 < EVEN_ROSE_STATISTIC


def effective_size_findings(
    spec: Specification, effective_size: float, consequence: str
) -> list[Finding]:
    """A note, which ends in `consequence`, if dependence leaves very few effective angles."""
    if effective_size >= min(FEWEST_EFFECTIVE_ANGLES, spec.angles.n_used / 2):
        return []
    count = max(round(effective_size), 1)
    text = (
        "The angles are so strongly correlated that they tell as much about the marginal as "
        f"{count} independent {'one' if count == 1 else 'ones'} would. {consequence}"
    )
    return [Finding("marginal", text)]


def _stage_findings(rough: Draft, first: Sandwich, best: Mode) -> list[Finding]:
    """Notes on a moved seam, on few effective angles, and on an estimate between walls."""
    spec = rough.spec
    findings = []
    if rough.origin is not None:
        places = np.atleast_1d(rough.origin % TURN)[~np.isnan(np.atleast_1d(spec.angles.periods))]
        text = (
            f"The seam lies at {' and '.join(map(spec.angles.units.show, places))}, where the "
            "steps cross it least, and not quite opposite the mean. That is the model's origin."
        )
        findings.append(Finding("method", text))
    consequence = (
        "Its estimates describe this sample, and with so few the intervals tend to be too short."
    )
    findings += effective_size_findings(spec, first.effective_size, consequence)
    walled = best.chart.width > 0
    if walled.any():
        text = (
            f"The estimate of {names_of(spec, walled)} lies between walls of the "
            "likelihood, so it has no standard error. The other errors are for this value."
        )
        findings.append(Finding("wall", text))
    return findings


def finish(rough: Draft, bar: Progress, in_order: bool = True) -> TwoStagePoint:
    """The second stage's maximum, with the errors of both. `in_order` is as for `sandwich`."""
    rough = _with_origin_fixed(rough)
    spec = rough.spec
    search, modes = _second_stage(rough, bar)
    modes = modes[: assembly.MOST_MODES]
    best = modes[0]

    first = sandwich(spec, best.x, in_order)
    # An origin is a convention of the copula's, and often a flat one: the errors are for its value.
    is_origin = origin_mask(spec)
    second_covariance, second_flat = _second_stage_covariance(
        search, best.x, search.free & ~is_origin
    )
    inherited = _covariance_from_first_stage(spec, best.x, second_covariance, first)
    # Under the model the two stages' estimating equations are uncorrelated (Joe, 2005).
    covariance = first.covariance + second_covariance + inherited
    # Satterthwaite: in the second stage, only the inherited share has few degrees of freedom.
    share = np.diag(inherited) / np.maximum(np.diag(covariance), 1e-300)
    freedom = np.where(search.free, first.freedom.min() / (share**2 + 1e-9), first.freedom)

    flat = first.flat | second_flat
    # An even rose has no mean to be precise about. That is no fault, and its intervals say it.
    is_even = _is_even_rose(spec)
    findings = assembly.convergence_findings(spec, best, second_flat if is_even else flat)
    findings += _stage_findings(rough, first, best)

    logliks = [mode.value for mode in modes]
    tree = assembly.point_tree(spec, "ifm", modes, logliks, covariance, flat | is_origin, findings)
    tree["modes"]["freedom"] = xr.DataArray(freedom, dims="coordinate")
    tree["modes"].attrs.update(
        effective_size=first.effective_size,
        unexplained=float(first.unexplained.max()),
        moved_origins=rough.n_moved,
        even=int(is_even),
    )
    return TwoStagePoint(spec, tree)


def fit_in_stages(spec: Specification) -> TwoStagePoint:
    """A whole fit in two stages. If the seam was moved, the result's model has a fixed origin."""
    with two_stage_work(spec) as bar:
        return finish(draft(spec, first_stage(spec), bar), bar)
