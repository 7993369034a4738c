"""What the point estimators share: errors from a curvature, convergence, and the result's tree."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr
from pytensor.graph import ancestors

from circopula.distributions.backend.ops import Tensor
from circopula.distributions.numerics.angles import shortest_turns, wrap, wrap_positive
from circopula.distributions.parameters import Interval, Weights
from circopula.models.data.values import Arrays
from circopula.models.findings import Finding
from circopula.models.inference.posterior import as_idata
from circopula.models.inference.search import Mode
from circopula.models.inference.walls import Chart
from circopula.models.specification.priors import Role
from circopula.models.specification.specification import Specification

MOST_MODES = 25
FLAT = 30.0  # a standard error, on an unconstrained scale, that says the data are silent
VANISHED = 5e-3  # of a nugget or a weight in which the likelihood is flat


def inverse_information(curvature: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The inverse over the `wanted` coordinates, and those of them that have no curvature."""
    sound = wanted.copy()
    while sound.any():
        values, vectors = np.linalg.eigh(curvature[np.ix_(sound, sound)])
        if values[0] > FLAT**-2:
            break
        sound[np.flatnonzero(sound)[abs(vectors[:, 0]).argmax()]] = False
    covariance = np.zeros(curvature.shape)
    covariance[np.ix_(sound, sound)] = np.linalg.inv(curvature[np.ix_(sound, sound)])
    return covariance, wanted & ~sound


def standard_errors(
    spec: Specification, chart: Chart, u: np.ndarray, covariance: np.ndarray, unknown: np.ndarray
) -> Arrays:
    """By the delta method; NaN for what depends on a coordinate without curvature."""
    density, steps = spec.graph.density, 1e-6 * np.eye(u.size)
    ahead, behind = (density.expand(chart.to_x(u + s), spec.data) for s in (steps, -steps))
    errors = {}
    for name in ahead:
        change, role = ahead[name] - behind[name], spec.graph.declared.roles.get(name)
        slopes = (wrap(change, role.period) if role and role.period else change) / 2e-6
        variance = np.einsum("i...,ij,j...->...", slopes, covariance, slopes)
        undefined = (slopes[unknown] != 0).any(axis=0) | (
            unknown.any() & (variance == 0) & (slopes.ndim == 1)
        )
        undefined &= name not in spec.graph.declared.constants
        errors[name] = np.where(undefined, np.nan, np.sqrt(variance))[None, None]
    return errors


def names_of(spec: Specification, coordinates: np.ndarray) -> str:
    density = spec.graph.density
    names = (density.variables[density.locate(int(j))[0]].name for j in np.flatnonzero(coordinates))
    return ", ".join(dict.fromkeys(names))


def estimate_at(spec: Specification, x: np.ndarray) -> Arrays:
    """Every variable as one draw of one chain, with directions from zero up."""
    found = {name: v[None] for name, v in spec.graph.density.expand(x[None], spec.data).items()}
    for name, role in spec.graph.declared.roles.items():
        found[name] = wrap_positive(found[name], role.period) if role.period else found[name]
    return found


def _vanished(spec: Specification, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The coordinates of nuggets and weights at zero, and those that may be idle as a result."""
    density, joint = spec.graph.density, spec.graph.joint
    at_zero, idle = np.zeros((2, x.size), bool)

    def behind(tensors: list[Tensor]) -> np.ndarray:
        return density.mask(set(ancestors(tensors, blockers=density.variables)).__contains__)

    for key, part in enumerate((joint.marginal, joint.kernel)):
        tensors = [tensor for tensor, _ in part.declared()]
        values = density.function(("declared", key), tensors.copy, spec.data)(x) if tensors else []
        for (tensor, domain), value in zip(part.declared(), values, strict=True):
            if isinstance(domain, Weights) and value.min() < VANISHED:
                at_zero |= behind([tensor])
                idle |= behind(tensors)
            elif isinstance(domain, Interval) and domain.allow_low:
                at_zero |= behind([tensor]) & (value.max() < domain.low + VANISHED)
    return at_zero, at_zero | idle


def convergence(spec: Specification, best: Mode, flat: np.ndarray) -> list[Finding]:
    """`flat` marks the coordinates without curvature, other than those on a wall."""
    if best.spike:
        text = (
            "The fit did not converge: the likelihood climbs into a wall and has no summit, so "
            "these values are no estimate. Give resolution=, fix the origin, or use sample()."
        )
        return [Finding("convergence", text, serious=True)]
    found = []
    if not best.converged:
        text = "The fit did not converge. Try other start= values, a simpler model, or sample()."
        found.append(Finding("convergence", text, serious=True))
    edge = spec.parts.copula.edge(estimate_at(spec, best.x))
    if edge and (not edge.at_limit or flat.any() or not best.converged):
        found.append(Finding("method", edge.text))
        flat = flat & ~spec.graph.density.mask(lambda rv: rv.name.startswith(edge.parameter))
    at_zero, idle = _vanished(spec, best.x) if flat.any() else (flat, flat)
    if (flat & idle).any():
        text = (
            f"The estimate of {names_of(spec, at_zero)} is at the end of its range, so the model "
            f"fits as well without that part. There is no standard error for "
            f"{names_of(spec, flat & idle)}."
        )
        found.append(Finding("method", text))
    if (flat & ~idle).any():
        text = (
            f"The likelihood is flat in {names_of(spec, flat & ~idle)}: the estimate is at the "
            "edge of its range or undetermined, and has no standard error. A simpler model may do."
        )
        found.append(Finding("convergence", text, serious=True))
    return found


def scales_of(best: Mode, covariance: np.ndarray, unknown: np.ndarray) -> np.ndarray:
    """Each coordinate's standard error, out of the chart."""
    share = (best.x - best.chart.low) / np.where(best.chart.width > 0, best.chart.width, np.inf)
    stretch = np.where(best.chart.width > 0, best.chart.width * share * (1 - share), 1)
    return np.where(unknown, np.inf, np.sqrt(np.diag(covariance)) * stretch)


def _with_shortest_effects(spec: Specification, mode: Mode) -> Mode:
    density, roles = spec.graph.density, spec.graph.declared.roles
    if all(role.repeats is None for role in roles.values()):
        return mode
    values = density.expand(mode.x[None], spec.data)
    shortest = {
        rv.name: shortest_turns(values[rv.name], repeats)[0]
        for rv in density.variables
        if (repeats := roles.get(rv.name, Role()).repeats) is not None
    }
    # An effect that has walls of its own stays in its cell.
    return replace(
        mode, u=np.where(mode.chart.width > 0, mode.u, density.unconstrain(shortest, mode.x))
    )


def point_tree(
    spec: Specification,
    method: str,
    modes: Sequence[Mode],
    logliks: Sequence[float],
    covariance: np.ndarray,
    unknown: np.ndarray,
    findings: Sequence[Finding],
    local: bool = False,
) -> xr.DataTree:
    """The estimate as one draw, and what the search learned."""
    modes = [_with_shortest_effects(spec, mode) for mode in modes]
    best, table = modes[0], ("mode", "coordinate")
    tree = as_idata(spec.graph.density, spec.data, {"posterior": estimate_at(spec, best.x)})
    errors = standard_errors(spec, best.chart, best.u, covariance, unknown)
    tree["std_errors"] = tree["posterior"].to_dataset().copy(data=errors)
    tree["modes"] = xr.Dataset(
        {
            "x": (table, [mode.x for mode in modes]),
            "low": (table, [mode.chart.low for mode in modes]),
            "width": (table, [mode.chart.width for mode in modes]),
            "height": ("mode", [mode.value for mode in modes]),
            "loglik": ("mode", list(logliks)),
            "scale": ("coordinate", scales_of(best, covariance, unknown)),
            "covariance": (("coordinate", "other_coordinate"), covariance),  # in the best's chart
        },
        attrs={"converged": int(best.converged and not best.spike), "local": int(local)},
    )
    columns = zip(Finding._fields, (str, str, bool), strict=True)
    tree["findings"] = xr.Dataset(
        {
            name: ("finding", np.array([f[k] for f in findings], kind))
            for k, (name, kind) in enumerate(columns)
        }
    )
    tree.attrs["method"] = method
    return tree
