"""A ready model's maximum, its standard errors, and what is wrong with it."""

import numpy as np

from circopula.models.estimation import assembly, edges, starts
from circopula.models.estimation.coordinates import Parameters, names_of
from circopula.models.estimation.identification import require_estimable
from circopula.models.estimation.point import Point
from circopula.models.findings import Finding
from circopula.models.inference.density import Kind
from circopula.models.inference.search import Mode, Search
from circopula.models.inference.walls import Terrain
from circopula.models.runtime.progress import track
from circopula.models.specification.specification import Specification

# A maximum this close in log-likelihood lies in the 95% profile interval: half of χ²'s 3.84.
RIVAL_MARGIN = 1.92
# A wall within so many standard errors cuts Wald's 95% interval.
NEAR_WALL_ERRORS = 2
# Chosen, not measured: dependence may sharpen an estimate somewhat, but only walls do it so much.
SUSPECT_PRECISION_RATIO = 5
# The marginal alone says nothing of a coordinate with less information: a standard error over 30.
LEAST_INFORMATION = 1e-3


def search_modes(
    spec: Specification, kind: Kind, start: Parameters | None = None
) -> tuple[Search, list[Mode]]:
    """The search and its maxima, best first. With a `start`, only the one above it is sought."""
    objective = spec.objective(kind)
    with track("Searching", None) as progress:
        search = Search(objective, Terrain(spec.graph.density, spec.data), progress=progress)
        if start is not None:
            search.maximise_from(starts.from_caller(spec, objective, start))
            return search, search.modes()
        modes = search.run(starts.from_margins(spec, objective), starts.turning_mask(spec))
        further_starts = edges.starts_beside_limit(spec, modes[0].x)
        if not further_starts:
            return search, modes
        for x in further_starts:
            search.maximise_from(x)
        return search, search.modes()


def loglik_at(spec: Specification, values: Parameters) -> float:
    """The log-likelihood at values of all the parameters, in the caller's units."""
    x = starts.named_by_caller(spec, values)
    if np.isnan(x).any():
        raise ValueError(f"The log-likelihood needs {names_of(spec, np.isnan(x))} too.")
    return spec.objective("likelihood")(x)[0]


def _covariance(search: Search, mode: Mode) -> tuple[np.ndarray, np.ndarray]:
    """The inverse negative Hessian in the mode's chart, and the coordinates that have none."""
    step = 1e-4
    if search.terrain.oblique.any():  # the differences must not straddle an oblique wall
        step = min(step, search.terrain.clearance(mode.x) / 100 + 1e-9)
    off_walls = ~mode.pinned
    information = assembly.information_over(search.in_chart(mode.chart), mode.u, off_walls, step)
    covariance, flat = assembly.inverse_information(information, off_walls)
    return covariance, flat | mode.pinned


def _sharpened_by_walls(
    spec: Specification, terrain: Terrain, x: np.ndarray, errors: np.ndarray
) -> np.ndarray:
    """Marks the walled coordinates with far smaller errors than the marginal alone would give."""
    walled = np.isin(np.arange(x.size), [walls.coordinate for walls in terrain.walls])
    information = abs(np.diag(assembly.information_over(spec.objective("margins"), x, walled)))
    error_ratios = np.sqrt(information + 1e-9) * errors
    return (information > LEAST_INFORMATION) & (error_ratios < 1 / SUSPECT_PRECISION_RATIO)


def _misleading_error_findings(
    spec: Specification, terrain: Terrain, best: Mode, errors: np.ndarray
) -> list[Finding]:
    """Says if the estimate lies beside a wall, or else if it owes its precision to the walls."""
    clearance = best.chart.clearance(best.u)
    near = (clearance < NEAR_WALL_ERRORS * errors) | best.pinned
    if near.any():
        if best.pinned.any():
            distance = "against"
        else:
            distance = f"{spec.angles.units.show(clearance[near].min())} from"
        text = (
            f"The estimate of {names_of(spec, near)} lies {distance} a wall of the likelihood, "
            "so its standard error misleads, and even its profile interval can be far too short. "
            'For an interval that covers, fit in two stages, by method="ifm".'
        )
        return [Finding("wall", text)]
    sharpened = _sharpened_by_walls(spec, terrain, best.x, errors)
    if sharpened.any():
        text = (
            f"The walls fix {names_of(spec, sharpened)} over {SUSPECT_PRECISION_RATIO} times as "
            "precisely as independent angles would. That rests on the few angles beside the "
            "origin, and holds only if the seam is real. Compare a copula without one."
        )
        return [Finding("wall", text)]
    return []


def _other_maxima_findings(terrain: Terrain, modes: list[Mode], local: bool) -> list[Finding]:
    """Says if other maxima are nearly as high, and if the search may have missed some."""
    findings = []
    n_rivals = sum(mode.value > modes[0].value - RIVAL_MARGIN for mode in modes[1:])
    if n_rivals:
        text = (
            f"Other maxima ({n_rivals} or more) are within {RIVAL_MARGIN} log units of the best, "
            'so standard errors understate the uncertainty. Fit in two stages, by method="ifm".'
        )
        findings.append(Finding("wall", text))
    if local and (terrain.walls or terrain.oblique.any()):
        text = "This is the local maximum above start=. Without start= every cell is searched."
        findings.append(Finding("wall", text))
    elif terrain.oblique.any():
        text = (
            "Covariates on the mean make the walls oblique, so they were searched by restarts, not "
            'cell by cell. A fixed origin= or copula="projected" has no walls.'
        )
        findings.append(Finding("wall", text))
    return findings


def find_maximum(spec: Specification, kind: Kind, start: Parameters | None) -> Point:
    """The maximum of the likelihood or of the posterior, with its errors and its findings."""
    require_estimable(spec)
    method = "mle" if kind == "likelihood" else "map"
    local = start is not None
    with assembly.blas_threads_for(spec):
        search, modes = search_modes(spec, kind, start)
        modes = modes[: assembly.MOST_MODES]
        best = modes[0]
        covariance, unknown = _covariance(search, best)
        if method == "mle":
            logliks = [mode.value for mode in modes]
        else:
            likelihood = spec.objective("likelihood")
            logliks = [likelihood(mode.x)[0] for mode in modes]
    errors = assembly.coordinate_errors(best, covariance, unknown)
    findings = assembly.convergence_findings(spec, best, unknown & ~best.pinned)
    findings += _misleading_error_findings(spec, search.terrain, best, errors)
    findings += _other_maxima_findings(search.terrain, modes, local)
    tree = assembly.point_tree(spec, method, modes, logliks, covariance, unknown, findings, local)
    return Point(spec, tree)
