"""Inference from margins (IFM): the marginal alone, then the dependence with the marginal held."""

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from circopula.models.estimation import assembly, starts
from circopula.models.estimation.identification import (
    needs_sampling,
    require_estimable,
    require_fixed_effects,
)
from circopula.models.estimation.point import TwoStagePoint
from circopula.models.estimation.result import Result
from circopula.models.estimation.sandwich import Sandwich, sandwich
from circopula.models.findings import Finding
from circopula.models.inference.density import HeldObjective
from circopula.models.inference.effort import effort_for
from circopula.models.inference.optimise import Ascent, hessian, maximise, restricted
from circopula.models.inference.search import Mode, Search
from circopula.models.inference.walls import Chart, Terrain
from circopula.models.runtime.parallel import blas_threads
from circopula.models.runtime.progress import Progress, Silent, track
from circopula.models.specification.specification import Specification

CHEAP = 0.05  # seconds for an evaluation, below which differences are taken on both sides
SMALL = 400  # angles, below which the dependence may well have several maxima
TOLERANCE = 1e-6
COLLAPSED = 7.0  # a coordinate of a component that has shrunk onto a few angles
FEW = 10  # independent angles


class _Counted(HeldObjective):
    """Each new evaluation is a step of the bar."""

    progress: Progress = Silent()

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        if self._last is None or self._last[0] != x.tobytes():
            self.progress.advance()
        return super().__call__(x)


def _evaluations(spec: Specification) -> int:
    """About how many a fit takes, for the time left."""
    return 10 + 8 * int((~spec.graph.density.of_marginal).sum())


def fit_marginal(spec: Specification) -> Ascent:
    """The highest maximum for independent angles, apart from spikes."""
    density, margins = spec.graph.density, spec.objective("margins")
    own = density.of_marginal
    best = maximise(margins, starts.from_margins(spec, margins), own, tolerance=TOLERANCE)
    angles, rng = own & density.mask(density.is_angle), np.random.default_rng(0)
    # A mean and a concentration have one maximum. Mixtures, skews and slopes may have more.
    several = angles.any() and own.sum() > 2 * spec.angles.periods.size
    first = best.u
    for attempt in range(several * int(np.clip(100_000 // spec.angles.n_used, 2, 8))):
        turns = rng.uniform(-np.pi, np.pi, own.size) * (1, 0.3)[attempt % 2]
        start = np.where(own & ~angles, first.clip(-3, 3), first + angles * turns)
        other = maximise(margins, start, own, tolerance=1e-4)
        bounded = (abs(other.u) < np.maximum(abs(first) + 1, COLLAPSED))[own & ~angles].all()
        if other.converged and bounded and (other.value > best.value + 0.01 or not best.converged):
            best = other
    return maximise(margins, best.u, own, best.covariance, tolerance=1e-10)


def _curvature(search: Search, x: np.ndarray, which: np.ndarray) -> np.ndarray:
    function, curvature = restricted(search.objective, x, which), np.zeros((x.size, x.size))
    central = search.effort.seconds < CHEAP
    curvature[np.ix_(which, which)] = -hessian(function, x[which], 1e-3, central)
    return curvature


def search_stages(spec: Specification, bar: Progress | None = None) -> tuple[Search, list[Mode]]:
    """The second stage's maxima, best first."""
    density, marginal = spec.graph.density, fit_marginal(spec)
    free = ~density.of_marginal
    objective = _Counted(spec.objective("likelihood"), ~free, marginal.u)
    objective.progress = bar or Silent()
    terrain = Terrain(density, spec.data)
    terrain.walls = [walls for walls in terrain.walls if free[walls.coordinate]]
    terrain.tangled &= free
    with track("Searching", None) as progress:
        search = Search(objective, terrain, free, progress)
        start = np.where(free, starts.from_margins(spec, objective), marginal.u)
        if (turning := starts.turning(spec) & free).any() or spec.angles.n_used < SMALL:
            search.run(start, turning)
        else:
            # The start is all but the summit, so Newton's step ends the climb.
            inverse, flat = assembly.inverse_information(_curvature(search, start, free), free)
            search.climb(start, TOLERANCE, (inverse + np.diag(flat))[np.ix_(free, free)])
        best = search.best.x
        for values in spec.parts.copula.beside_limit(density.expand(best[None], spec.data)):
            moved = starts.with_values(spec, values, best)
            search.climb(np.where(np.isfinite(moved), moved, best))
        modes = search.modes(polish=search.effort.seconds < CHEAP / 25)
        ended = free & (abs(modes[0].x) > COLLAPSED) & ~density.mask(density.is_angle)
        if not modes[0].converged and ended.any() and (free & ~ended).any():
            # At the end of a range there is no summit, but the other parameters may have one.
            rest = Search(objective, terrain, free & ~ended).climb(modes[0].x, TOLERANCE)
            edge = spec.parts.copula.edge(assembly.estimate_at(spec, rest.x))
            modes = [rest, *modes[1:]] if rest.converged and edge and not edge.at_limit else modes
    return search, [replace(m, converged=m.converged and marginal.converged) for m in modes]


def _inherited(search: Search, x: np.ndarray, inverse: np.ndarray, first: Sandwich) -> np.ndarray:
    """The covariance that the marginal's error adds to the second stage.

    The marginal moves by whole standard errors: beside a seam a derivative would mislead.
    """
    values, vectors = np.linalg.eigh(first.covariance)
    steps = (vectors * np.sqrt(values.clip(0))).T[values > 1e-12 * values.max()]
    sides, slope = (1, -1) if search.effort.seconds < CHEAP else (1,), search.objective(x)[1]
    added = np.zeros(inverse.shape)
    for moved in (x + side * step for side in sides for step in steps if inverse.any()):
        objective = HeldObjective(search.objective, ~search.free, moved)
        shift = inverse @ (objective(moved)[1] - slope)
        added += np.outer(shift, shift) / len(sides)
    return added


def _notes(spec: Specification, first: Sandwich, walled: np.ndarray) -> list[Finding]:
    found = []
    if first.effective_size < min(FEW, spec.angles.n_used / 2):
        text = (
            "The angles are so strongly correlated that they tell as much about the marginal as "
            f"{max(first.effective_size, 1):.0f} independent ones would. Its estimates describe "
            "this sample, and with so few the intervals tend to be too short."
        )
        found.append(Finding("marginal", text))
    if walled.any():
        text = (
            f"The estimate of {assembly.names_of(spec, walled)} lies between walls of the "
            "likelihood, so it has no standard error. The other errors are for this value."
        )
        found.append(Finding("wall", text))
    return found


def fit_in_stages(spec: Specification) -> TwoStagePoint:
    require_estimable(spec)
    threads = 1 if effort_for(spec.graph.density).seconds < CHEAP else None
    with blas_threads(threads), track("Fitting in two stages", _evaluations(spec)) as bar:
        search, modes = search_stages(spec, bar)
        best, modes = modes[0], modes[: assembly.MOST_MODES]
        first, walled = sandwich(spec, best.x), best.chart.width > 0
        smooth = search.free & ~walled
        inverse, flat = assembly.inverse_information(_curvature(search, best.x, smooth), smooth)
        added = _inherited(search, best.x, inverse, first)
    # Under the model the two stages' estimating equations are uncorrelated (Joe, 2005).
    covariance, flat = first.covariance + inverse + added, flat | first.flat
    share = np.diag(added) / np.maximum(np.diag(covariance), 1e-300)
    freedom = np.where(search.free, first.freedom.min() / (share**2 + 1e-9), first.freedom)
    found = assembly.convergence(spec, best, flat) + _notes(spec, first, walled)
    logliks = [mode.value for mode in modes]
    tree = assembly.point_tree(spec, "ifm", modes, logliks, covariance, flat | walled, found)
    tree["modes"]["freedom"] = xr.DataArray(freedom, dims="coordinate")
    tree["modes"].attrs["effective_size"] = first.effective_size
    return TwoStagePoint(spec, tree)


def marginal_alone(result: Result) -> pd.DataFrame:
    """The first stage's `estimate`, `std_error` and `freedom` (for Student's t), for any fit.

    It has the rows of the fit's summary that belong to the marginal, in the caller's units.
    """
    spec, density = result.spec, result.spec.graph.density
    require_fixed_effects(spec)
    with blas_threads(1):
        if isinstance(result, TwoStagePoint):
            x = result.tree["modes"]["x"].to_numpy()[0]
        elif needs_sampling(spec):
            draw = zip((rv.name for rv in density.variables), result.typical_draw(), strict=True)
            drawn = density.unconstrain(dict(draw), density.start)
            x = np.where(density.of_marginal, fit_marginal(spec).u, drawn)
        else:  # a joint fit that bends the marginal bends the dependence too
            x = search_stages(spec)[1][0].x
        first = sandwich(spec, x)
    plain, estimate = Chart(*np.zeros((2, x.size))), assembly.estimate_at(spec, x)
    errors = assembly.standard_errors(spec, plain, x, first.covariance, first.flat)
    nudged = assembly.estimate_at(spec, x + density.of_marginal * np.linspace(0.1, 0.2, x.size))
    rows = {
        label: (
            float(result.in_units(role, estimate[name][0, 0, *index])),
            float(result.in_units(role, errors[name][0, 0, *index], length=True)),
            first.freedom.min(),
        )
        for label, name, role, index in result.rows()
        if name in estimate and (nudged[name] != estimate[name]).any()
    }
    return pd.DataFrame.from_dict(
        rows, orient="index", columns=["estimate", "std_error", "freedom"]
    )
