"""A ready model's maximum, its standard errors, and what is wrong with it."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from circopula.distributions.angles import wrap, wrap_positive
from circopula.models.estimation import edges, starts
from circopula.models.estimation.identification import require_estimable
from circopula.models.estimation.point import Point
from circopula.models.findings import Finding
from circopula.models.inference.density import Kind
from circopula.models.inference.effort import effort_for
from circopula.models.inference.optimise import hessian, restricted
from circopula.models.inference.posterior import as_idata
from circopula.models.inference.search import Mode, Search
from circopula.models.inference.walls import Terrain
from circopula.models.runtime.parallel import blas_threads
from circopula.models.runtime.progress import track
from circopula.models.specification.specification import Specification

MOST_MODES = 25
SHARPER = 5
FLAT = 30.0  # a standard error, on an unconstrained scale, that says the data are silent


def search_modes(
    spec: Specification, kind: Kind, start: starts.Parameters | None = None
) -> tuple[Search, list[Mode]]:
    density = spec.graph.density
    objective = spec.objective(kind)
    with track("Searching", None) as progress:
        search = Search(objective, Terrain(density, spec.data), progress=progress)
        if start is None:
            modes = search.run(starts.from_margins(spec, objective), starts.turning(spec))
            further = edges.starts_beside_limit(spec, modes[0].x)
        else:
            modes, further = [], [starts.from_caller(spec, objective, start)]
        for x in further:
            search.climb(x)
        return search, search.modes() if further else modes


def loglik_at(spec: Specification, values: starts.Parameters) -> float:
    x = starts.named_by_caller(spec, values)
    if np.isnan(x).any():
        raise ValueError(f"The log-likelihood needs {_names(spec, np.isnan(x))} too.")
    return spec.objective("likelihood")(x)[0]


def _covariance(search: Search, mode: Mode) -> tuple[np.ndarray, np.ndarray]:
    """The inverse negative Hessian in the mode's chart, and the coordinates that have none."""
    step = 1e-4
    if search.terrain.tangled.any():  # the differences must not straddle an oblique wall
        step = min(step, search.terrain.clearance(mode.x) / 100 + 1e-9)
    sound, curvature = ~mode.pinned, np.zeros((mode.u.size, mode.u.size))
    function = restricted(search.in_chart(mode.chart), mode.u, sound)
    curvature[np.ix_(sound, sound)] = -hessian(function, mode.u[sound], step)
    while sound.any():
        values, vectors = np.linalg.eigh(curvature[np.ix_(sound, sound)])
        if values[0] > FLAT**-2:
            break
        sound[np.flatnonzero(sound)[abs(vectors[:, 0]).argmax()]] = False
    covariance = np.zeros(curvature.shape)
    covariance[np.ix_(sound, sound)] = np.linalg.inv(curvature[np.ix_(sound, sound)])
    return covariance, ~sound


def _standard_errors(
    spec: Specification, mode: Mode, covariance: np.ndarray, unknown: np.ndarray
) -> dict:
    """By the delta method; NaN for what depends on a coordinate without curvature."""
    density, steps = spec.graph.density, 1e-6 * np.eye(mode.u.size)
    ahead, behind = (
        density.expand(mode.chart.to_x(mode.u + s), spec.data) for s in (steps, -steps)
    )
    errors = {}
    for name in ahead:
        change, role = ahead[name] - behind[name], spec.graph.declared.roles.get(name)
        slopes = (wrap(change, role.period) if role and role.period else change) / 2e-6
        variance = np.einsum("i...,ij,j...->...", slopes, covariance, slopes)
        undefined = (slopes[unknown] != 0).any(axis=0) | (
            unknown.any() & (variance == 0) & (slopes.ndim == 1)
        )
        errors[name] = np.where(undefined, np.nan, np.sqrt(variance))[None, None]
    return errors


def _names(spec: Specification, coordinates: np.ndarray) -> str:
    density = spec.graph.density
    names = (density.variables[density.locate(int(j))[0]].name for j in np.flatnonzero(coordinates))
    return ", ".join(dict.fromkeys(names))


def _convergence(
    spec: Specification, best: Mode, unknown: np.ndarray, estimate: Mapping[str, np.ndarray]
) -> list[Finding]:
    if best.spike:
        text = (
            "The fit did not converge: the likelihood climbs into a wall and has no summit, so "
            "these values are no estimate. Give resolution=, fix the origin, or use sample()."
        )
        return [Finding("convergence", text, serious=True)]
    found = []
    if not best.converged:
        text = "The fit did not converge. Try other start= values, a simpler spec, or sample()."
        found.append(Finding("convergence", text, serious=True))
    flat = unknown & ~best.pinned
    edge = spec.parts.copula.edge(estimate)
    if edge and (not edge.at_limit or flat.any() or not best.converged):
        found.append(Finding("method", edge.text))
        flat &= ~spec.graph.density.mask(lambda rv: rv.name.startswith(edge.parameter))
    if flat.any():
        text = (
            f"The likelihood is flat in {_names(spec, flat)}: the estimate is at the edge of its "
            "range or undetermined, and has no standard error. A simpler model may do."
        )
        found.append(Finding("convergence", text, serious=True))
    return found


def _sharpened(
    spec: Specification, terrain: Terrain, x: np.ndarray, scales: np.ndarray
) -> np.ndarray:
    """The walled coordinates with far smaller errors than the marginal alone would give."""
    walled = np.isin(np.arange(x.size), [walls.coordinate for walls in terrain.walls])
    margins = restricted(spec.objective("margins"), x, walled)
    information = np.zeros(x.size)
    information[walled] = abs(np.diag(hessian(margins, x[walled])))
    return (information > 1e-3) & (np.sqrt(information + 1e-9) * scales < 1 / SHARPER)


def _walls(
    spec: Specification, search: Search, modes: list[Mode], scales: np.ndarray, local: bool
) -> list[Finding]:
    best, found, terrain = modes[0], [], search.terrain
    clearance = best.chart.clearance(best.u)
    if (near := (clearance < 2 * scales) | best.pinned).any():
        gap = (
            "against"
            if best.pinned.any()
            else f"{spec.angles.units.show(clearance[near].min())} from"
        )
        text = (
            f"The estimate of {_names(spec, near)} lies {gap} a wall of the likelihood, so its "
            "standard error and Wald interval mislead. Use the profile interval."
        )
        found.append(Finding("wall", text))
    elif (sharp := _sharpened(spec, terrain, best.x, scales)).any():
        text = (
            f"The walls fix {_names(spec, sharp)} over {SHARPER} times as precisely as "
            "independent angles would. That rests on the few angles beside the origin, and holds "
            "only if the seam is real. Compare a copula without one."
        )
        found.append(Finding("wall", text))
    if rivals := sum(mode.value > best.value - 1.92 for mode in modes[1:]):
        text = (
            f"Other maxima ({rivals} or more) are within 1.92 log units of the best, so standard "
            "errors understate the uncertainty. Use the profile intervals or sample()."
        )
        found.append(Finding("wall", text))
    if local and (terrain.walls or terrain.tangled.any()):
        text = "This is the local maximum above start=. Without start= every cell is searched."
        found.append(Finding("wall", text))
    elif terrain.tangled.any():
        text = (
            "Covariates on the mean make the walls oblique, so they were searched by restarts, not "
            'cell by cell. A fixed origin= or copula="wrapped" has no walls.'
        )
        found.append(Finding("wall", text))
    return found


def find_maximum(spec: Specification, kind: Kind, start: starts.Parameters | None) -> Point:
    """The estimate as one draw, and what the search learned."""
    require_estimable(spec)
    density = spec.graph.density
    with blas_threads(1 if effort_for(density).seconds < 0.05 else None):
        search, modes = search_modes(spec, kind, start)
        best, modes = modes[0], modes[:MOST_MODES]
        covariance, unknown = _covariance(search, best)
        likelihood = spec.objective("likelihood")
        logliks = [m.value if kind == "likelihood" else likelihood(m.x)[0] for m in modes]
    share = (best.x - best.chart.low) / np.where(best.chart.width > 0, best.chart.width, np.inf)
    stretch = np.where(best.chart.width > 0, best.chart.width * share * (1 - share), 1)
    scales = np.where(unknown, np.inf, np.sqrt(np.diag(covariance)) * stretch)

    estimate = {
        name: value[None] for name, value in density.expand(best.x[None], spec.data).items()
    }
    for name, role in spec.graph.declared.roles.items():
        estimate[name] = (
            wrap_positive(estimate[name], role.period) if role.period else estimate[name]
        )
    tree = as_idata(density, spec.data, {"posterior": estimate})
    errors = _standard_errors(spec, best, covariance, unknown)
    tree["std_errors"] = tree["posterior"].to_dataset().copy(data=errors)
    table = ("mode", "coordinate")
    tree["modes"] = xr.Dataset(
        {
            "x": (table, [mode.x for mode in modes]),
            "low": (table, [mode.chart.low for mode in modes]),
            "width": (table, [mode.chart.width for mode in modes]),
            "height": ("mode", [mode.value for mode in modes]),
            "loglik": ("mode", logliks),
            "scale": ("coordinate", scales),
        },
        attrs={
            "converged": int(best.converged and not best.spike),
            "local": int(start is not None),
        },
    )
    found = _convergence(spec, best, unknown, estimate)
    found += _walls(spec, search, modes, scales, start is not None)
    columns = zip(Finding._fields, (str, str, bool), strict=True)
    tree["findings"] = xr.Dataset(
        {
            name: ("finding", np.array([f[k] for f in found], kind_))
            for k, (name, kind_) in enumerate(columns)
        }
    )
    tree.attrs["method"] = "mle" if kind == "likelihood" else "map"
    return Point(spec, tree)
