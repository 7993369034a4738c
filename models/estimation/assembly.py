"""What the point estimators share: errors from a curvature, convergence, and the result's tree."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import replace

import numpy as np
import xarray as xr
from pytensor.graph import ancestors

from circopula.distributions.backend.ops import Tensor
from circopula.distributions.numerics.angles import shortest_turns, wrap, wrap_positive
from circopula.distributions.parameters import Domain, Interval, Weights
from circopula.models.data.values import Arrays
from circopula.models.estimation.coordinates import names_of
from circopula.models.findings import Finding
from circopula.models.inference.effort import effort_for
from circopula.models.inference.optimise import hessian, restricted
from circopula.models.inference.posterior import as_idata
from circopula.models.inference.search import Mode
from circopula.models.inference.walls import Chart, Smooth
from circopula.models.runtime.parallel import blas_threads
from circopula.models.specification.priors import Role
from circopula.models.specification.specification import Specification

# All are chosen, not measured.
MOST_MODES = 25  # that a result keeps, for its table of modes and for profiles
# A standard error beyond this, on a logarithmic or logit scale, says that the data are silent.
LARGEST_STD_ERROR = 30.0
# A nugget or a weight below this is at zero, if the likelihood is also flat in it.
VANISHED_SHARE = 5e-3
# An evaluation foreseen to take fewer seconds has matrices too small to gain from BLAS threads.
CHEAP_EVALUATION = 0.05
DELTA_METHOD_STEP = 1e-6  # of the central differences of parameters in the coordinates


def blas_threads_for(spec: Specification) -> AbstractContextManager[None]:
    """Limits BLAS to one thread, unless the model is large enough to gain from more."""
    is_cheap = effort_for(spec.graph.density).seconds < CHEAP_EVALUATION
    return blas_threads(1 if is_cheap else None)


def information_over(
    function: Smooth,
    x: np.ndarray,
    which: np.ndarray,
    step: float = 1e-4,
    central: bool = True,
) -> np.ndarray:
    """The negative Hessian at x in the coordinates that `which` marks, and zero in the others."""
    information = np.zeros((x.size, x.size))
    of_marked = restricted(function, x, which)
    information[np.ix_(which, which)] = -hessian(of_marked, x[which], step, central)
    return information


def inverse_information(
    information: np.ndarray, wanted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The inverse over the `wanted` coordinates, and the mask of those that have no curvature.

    While some direction is flat, the coordinate that leads it is left out.
    """
    curved = wanted.copy()
    while curved.any():
        values, vectors = np.linalg.eigh(information[np.ix_(curved, curved)])
        if values[0] > LARGEST_STD_ERROR**-2:
            break
        flattest = np.flatnonzero(curved)[abs(vectors[:, 0]).argmax()]
        curved[flattest] = False
    block = np.ix_(curved, curved)
    covariance = np.zeros(information.shape)
    covariance[block] = np.linalg.inv(information[block])
    return covariance, wanted & ~curved


def _standard_errors(
    spec: Specification, chart: Chart, u: np.ndarray, covariance: np.ndarray, unknown: np.ndarray
) -> Arrays:
    """Each variable's standard error by the delta method, as one draw of one chain.

    It is NaN for what depends on a coordinate that `unknown` marks.
    """
    density, declared = spec.graph.density, spec.graph.declared
    steps = DELTA_METHOD_STEP * np.eye(u.size)
    ahead = density.expand(chart.to_x(u + steps), spec.data)
    behind = density.expand(chart.to_x(u - steps), spec.data)
    errors = {}
    for name in ahead:
        change = ahead[name] - behind[name]
        if period := declared.roles.get(name, Role()).period:
            change = wrap(change, period)
        jacobian = change / (2 * DELTA_METHOD_STEP)
        variance = np.einsum("i...,ij,j...->...", jacobian, covariance, jacobian)
        undefined = (jacobian[unknown] != 0).any(axis=0)
        is_scalar = jacobian.ndim == 1
        if is_scalar and unknown.any():  # at the end of its range it does not move at all
            undefined |= variance == 0
        error = np.sqrt(variance)
        if name not in declared.constants:
            error = np.where(undefined, np.nan, error)
        errors[name] = np.asarray(error)[None, None]
    return errors


def estimate_at(spec: Specification, x: np.ndarray) -> Arrays:
    """Every variable as one draw of one chain, with directions from zero up."""
    one_draw = spec.graph.density.expand(x[None], spec.data)
    estimate = {name: value[None] for name, value in one_draw.items()}
    for name, role in spec.graph.declared.roles.items():
        if role.period:
            estimate[name] = wrap_positive(estimate[name], role.period)
    return estimate


def _is_at_allowed_low(value: np.ndarray, domain: Domain) -> bool:
    """Whether a parameter has reached a lower bound that its domain includes, as a nugget's 0."""
    if not (isinstance(domain, Interval) and domain.allow_low):
        return False
    return bool(value.max() < domain.low + VANISHED_SHARE)


def _vanished(spec: Specification, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Marks the coordinates of nuggets and weights at zero, and those that this may leave idle."""
    density, joint = spec.graph.density, spec.graph.joint
    at_zero = np.zeros(x.size, bool)
    idle = np.zeros(x.size, bool)

    def coordinates_behind(tensors: list[Tensor]) -> np.ndarray:
        inputs = set(ancestors(tensors, blockers=density.variables))
        return density.mask(lambda rv: rv in inputs)

    for key, component in enumerate((joint.marginal, joint.kernel)):
        tensors = [tensor for tensor, _ in component.declared()]
        if not tensors:
            continue
        values = density.function(("declared", key), tensors.copy, spec.data)(x)
        for (tensor, domain), value in zip(component.declared(), values, strict=True):
            if isinstance(domain, Weights) and value.min() < VANISHED_SHARE:
                at_zero |= coordinates_behind([tensor])
                idle |= coordinates_behind(tensors)
            elif _is_at_allowed_low(value, domain):
                at_zero |= coordinates_behind([tensor])
    return at_zero, at_zero | idle


def _flat_findings(spec: Specification, x: np.ndarray, flat: np.ndarray) -> list[Finding]:
    """A note for the flat coordinates that a vanished part explains, and a warning for others."""
    if not flat.any():
        return []
    at_zero, idle = _vanished(spec, x)
    findings = []
    if (flat & idle).any():
        text = (
            f"The estimate of {names_of(spec, at_zero)} is at the end of its range, so the model "
            f"fits as well without that part. There is no standard error for "
            f"{names_of(spec, flat & idle)}."
        )
        findings.append(Finding("method", text))
    if (flat & ~idle).any():
        text = (
            f"The likelihood is flat in {names_of(spec, flat & ~idle)}: the estimate is at the "
            "edge of its range or undetermined, and has no standard error. A simpler model may do."
        )
        findings.append(Finding("convergence", text, serious=True))
    return findings


def convergence_findings(spec: Specification, best: Mode, flat: np.ndarray) -> list[Finding]:
    """What is wrong with a maximum. `flat` marks coordinates without curvature, off the walls."""
    if best.spike:
        text = (
            "The fit did not converge: the likelihood climbs into a wall and has no summit, so "
            "these values are no estimate. Give resolution=, fix the origin, or use sample()."
        )
        return [Finding("convergence", text, serious=True)]
    findings = []
    if not best.converged:
        text = "The fit did not converge. Try other start= values, a simpler model, or sample()."
        findings.append(Finding("convergence", text, serious=True))
    edge = spec.parts.copula.edge(estimate_at(spec, best.x))
    if edge and (not edge.at_limit or flat.any() or not best.converged):
        findings.append(Finding("method", edge.text))
        flat = flat & ~spec.graph.density.mask(lambda rv: rv.name.startswith(edge.parameter))
    return findings + _flat_findings(spec, best.x, flat)


def coordinate_errors(best: Mode, covariance: np.ndarray, unknown: np.ndarray) -> np.ndarray:
    """The standard error of each coordinate of x, from the covariance in the mode's chart.

    Between two walls the chart is a logit, whose slope is width · share · (1 − share).
    """
    low, width = best.chart.low, best.chart.width
    share = (best.x - low) / np.where(width > 0, width, np.inf)
    slope = np.where(width > 0, width * share * (1 - share), 1)
    return np.where(unknown, np.inf, np.sqrt(np.diag(covariance)) * slope)


def _with_shortest_effects(spec: Specification, mode: Mode) -> Mode:
    """The same mode, with each effect that repeats after a turn as its shortest equivalent."""
    density, roles = spec.graph.density, spec.graph.declared.roles
    if all(role.repeats is None for role in roles.values()):
        return mode
    values = density.expand(mode.x[None], spec.data)
    shortest = {}
    for rv in density.variables:
        repeats = roles.get(rv.name, Role()).repeats
        if repeats is not None:
            shortest[rv.name] = shortest_turns(values[rv.name], repeats)[0]
    # An effect that has walls of its own stays in its cell.
    u = np.where(mode.chart.width > 0, mode.u, density.unconstrain(shortest, mode.x))
    return replace(mode, u=u)


def _findings_group(findings: Sequence[Finding]) -> xr.Dataset:
    return xr.Dataset(
        {
            "topic": ("finding", np.array([finding.topic for finding in findings], str)),
            "text": ("finding", np.array([finding.text for finding in findings], str)),
            "serious": ("finding", np.array([finding.serious for finding in findings], bool)),
        }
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
    """The tree of a `Point`: the estimate as one draw, its errors, the modes and the findings.

    `covariance` is in the chart of the first and best mode, and `unknown` marks the coordinates
    that have no error. A `local` search began at the caller's start and tried no other cell.
    """
    modes = [_with_shortest_effects(spec, mode) for mode in modes]
    best = modes[0]
    tree = as_idata(spec.graph.density, spec.data, {"posterior": estimate_at(spec, best.x)})
    errors = _standard_errors(spec, best.chart, best.u, covariance, unknown)
    tree["std_errors"] = tree["posterior"].to_dataset().copy(data=errors)
    dims = ("mode", "coordinate")
    tree["modes"] = xr.Dataset(
        {
            "x": (dims, [mode.x for mode in modes]),
            "low": (dims, [mode.chart.low for mode in modes]),
            "width": (dims, [mode.chart.width for mode in modes]),
            "height": ("mode", [mode.value for mode in modes]),
            "loglik": ("mode", list(logliks)),
            "scale": ("coordinate", coordinate_errors(best, covariance, unknown)),
            "covariance": (("coordinate", "other_coordinate"), covariance),
        },
        attrs={"converged": int(best.converged and not best.spike), "local": int(local)},
    )
    tree["findings"] = _findings_group(findings)
    tree.attrs["method"] = method
    return tree
