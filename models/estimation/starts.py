"""Starting values: the caller's own, or inference from margins (IFM)."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from circopula.distributions.numerics.angles import TURN, circular_mean
from circopula.distributions.numerics.ranks import ranks
from circopula.models.data.design import GROUP
from circopula.models.data.values import Arrays
from circopula.models.estimation.mean_start import mean_start
from circopula.models.inference.density import Objective
from circopula.models.inference.optimise import maximise
from circopula.models.inference.transforms import Pooled
from circopula.models.specification.priors import partial_correlations
from circopula.models.specification.specification import Specification

WINDING_SIGMA = 2.0  # of a wrapped normal that is nearly uniform

type Parameters = Mapping[str, ArrayLike]


def _gap(name: str, faster: str, limit: float, values: Parameters) -> np.ndarray:
    """The coordinate in which `Declarer.slower` holds a parameter."""
    if faster not in values:
        raise ValueError(f"{name} is measured from {faster}: give a value for both.")
    return np.log(np.subtract(values[faster], limit) / np.subtract(values[name], limit) - 1)


def with_values(spec: Specification, values: Parameters, base: np.ndarray) -> np.ndarray:
    """`base` with named values in radians; a positive parameter goes by its name or its log's."""
    density, given = spec.graph.density, {}
    free = {rv.name for rv in density.variables}
    with np.errstate(all="ignore"):
        for name, value in values.items():
            if name in free:
                given[name] = value
            elif name in spec.graph.declared.constants:
                if not np.allclose(value, spec.graph.declared.constants[name]):
                    raise ValueError(
                        f"This model has no dependence, so {name} is fixed. Give a kernel."
                    )
            elif f"log_{name}" in free:
                given[f"log_{name}"] = np.log(value)
            elif name.removeprefix("log_") in free:
                given[name.removeprefix("log_")] = np.exp(value)
            elif name in spec.graph.declared.slower_than:
                given[f"{name}_gap"] = _gap(name, *spec.graph.declared.slower_than[name], values)
            elif name == "corr":
                given["corr_partial"] = (1 + partial_correlations(np.asarray(value))) / 2
            elif name == "ratio" and "angle" in values:
                doubled = np.multiply(2, values["angle"])
                given["anisotropy"] = np.log(value) * np.array([np.cos(doubled), np.sin(doubled)])
            elif name not in spec.graph.declared.roles:
                raise ValueError(f"There is no parameter {name!r}; the model has {sorted(free)}.")
        pooled = {
            rv.name: part
            for rv, how, part in zip(
                density.variables, density.transforms, density.slices, strict=True
            )
            if isinstance(how, Pooled) and rv.name in given
        }
        x = density.unconstrain({k: v for k, v in given.items() if k not in pooled}, base)
        for name, part in pooled.items():  # their unit follows their sd, which is now set
            x[part] = 1
            unit = density.expand(np.nan_to_num(x)[None], spec.data)[name][0]
            x[part] = np.ravel(np.divide(given[name], unit))
        return x


def _spreads(spec: Specification) -> np.ndarray:
    return spec.graph.density.mask(lambda rv: "_by_" in rv.name and rv.name.endswith("_sd"))


def held(spec: Specification) -> np.ndarray:
    """What the search for the sampler's start must not move, since the joint mode would collapse.

    Random effects would shrink to nothing, and a marginal would squeeze a latent
    copula's directions into one.
    """
    return _spreads(spec) | (spec.graph.density.of_marginal & bool(spec.parts.copula.latent))


def turning(spec: Specification) -> np.ndarray:
    """The angles that restarts turn round the circle. Random effects would only turn back."""
    if any(p.random for p in spec.covariates.design.predictors if p.name == "mean"):
        return spec.graph.density.mask(lambda rv: rv.name == "origin")
    return spec.graph.density.mask(lambda rv: rv.name == "origin" or rv.name.split("_")[-1] == "mu")


def _emptiest_direction(angles: np.ndarray, period: float) -> float:
    """The middle of the widest gap between the angles."""
    ordered = np.sort(angles[~np.isnan(angles)] % period)
    gaps = np.diff(ordered, append=ordered[0] + period)
    if gaps.max() < 1.001 * np.median(gaps[gaps > 1e-9]):  # rounded, and every step is taken
        opposite = circular_mean(ordered, period) + period / 2
        gaps = gaps * (2 + np.cos((ordered - opposite) * TURN / period)) / 3
    return float(ordered[gaps.argmax()] + gaps.max() / 2)


def _in_step(spec: Specification, origins: np.ndarray) -> Arrays:
    """For angles that go round together: origins and correlations that line each up with the first.

    On the scale of ranks a variable turns with the first or against it, at some phase.
    """
    circular = np.flatnonzero(~np.isnan(spec.angles.periods))
    periods = spec.angles.periods[circular]
    columns = (spec.angles.radians[:, circular] - origins) % periods
    shares = ranks(columns) / np.isfinite(columns).sum(axis=0)
    phases, origins = np.exp(1j * TURN * shares), origins.copy()
    loadings = np.eye(spec.angles.periods.size)[circular[0]]
    for k in range(1, circular.size):
        moments = {s: np.nan_to_num(phases[:, k] / phases[:, 0] ** s).mean() for s in (1, -1)}
        sense = max(moments, key=lambda s: abs(moments[s]))
        origins[k] += np.nanquantile(columns[:, k], np.angle(moments[sense]) / TURN % 1)
        # Its length is exp(−σ²(1 − |ρ|)) under the wrapped copula.
        strength = 1 + np.log(abs(moments[sense]) + 1e-9) / WINDING_SIGMA**2
        loadings[circular[k]] = sense * np.clip(strength, 0.1, 0.999)
    corr = np.outer(loadings, loadings)
    np.fill_diagonal(corr, 1.0)
    names = {"corr", "sigma"} & spec.graph.declared.roles.keys()
    guesses = {"corr": corr, "sigma": np.array(WINDING_SIGMA)}
    return {"origin": origins} | {name: guesses[name] for name in names}


def by_moments(spec: Specification) -> np.ndarray:
    graph, angles = spec.graph, spec.angles.radians
    values = graph.margins.guess(
        angles[:, spec.angles.layout.places], spec.covariates.arrays()[0].get(GROUP)
    )
    if isinstance(spec.parts.origin, str):
        columns = (
            zip(angles.T, spec.angles.periods, strict=True)
            if spec.angles.periods.ndim
            else [(angles, spec.angles.periods)]
        )
        values["origin"] = np.squeeze(
            [_emptiest_direction(*c) for c in columns if not np.isnan(c[1])]
        )
        if spec.angles.periods.ndim and not graph.joint.copula.has_seam:
            values |= _in_step(spec, np.atleast_1d(values["origin"]))
    x = graph.density.start
    for chosen in (graph.declared.starts, values):
        moved = with_values(spec, chosen, x)
        x = np.where(np.isfinite(moved), moved, x)  # a prior may exclude the guess
    return x


def of_marginal(spec: Specification) -> np.ndarray:
    """A rough fit of the marginal, as if the angles were independent."""
    x = by_moments(spec)
    if values := mean_start(spec):
        moved = with_values(spec, values, x)
        x = np.where(np.isfinite(moved), moved, x)
    # The effects of levels stay, or they would take all that the fixed ones have.
    free = spec.graph.density.of_marginal & ~spec.graph.density.mask(lambda rv: "_by_" in rv.name)
    margins = spec.objective("margins")
    if values:  # the concentration first, since a guess without the covariates may be near zero
        x = np.where(spec.graph.of_concentration, np.maximum(x, 0), x)
        scanned = spec.graph.density.mask(lambda rv: rv.name in values)
        x = maximise(margins, x, free & ~scanned, tolerance=1e-2).u
    best = maximise(margins, x, free, tolerance=1e-4)
    # With few angles the margins alone may run off, where the prior or the kernel would not.
    return best.u if best.converged and abs(best.u - x).max() < 6 else x


def of_dependence(spec: Specification, objective: Objective, x: np.ndarray) -> np.ndarray:
    """A rough climb in the kernel and the copula, with the marginal and the origin as in x."""
    density, x = spec.graph.density, x.copy()
    for decay in np.flatnonzero(density.mask(lambda rv: rv.name.endswith("decay"))):
        along = objective.along(int(decay), x)
        x[decay] = max(x[decay] + np.array([-1.0, 0, 1, 2, 3.5, 5]), key=along)
    rest = ~spec.graph.density.of_marginal & ~density.mask(lambda rv: rv.name == "origin")
    return maximise(objective, x, rest, tolerance=1e-3).u


def from_margins(spec: Specification, objective: Objective) -> np.ndarray:
    """The marginal alone, then the rest with the marginal held."""
    return of_dependence(spec, objective, of_marginal(spec))


def named_by_caller(spec: Specification, given: Parameters) -> np.ndarray:
    """Values in the caller's units as coordinates, with NaN for those not named."""
    roles, size = spec.graph.declared.roles, spec.graph.density.start.size
    values = {
        name: spec.angles.units.to_radians(value)
        if name in roles and roles[name].angular
        else value
        for name, value in given.items()
    }
    if not np.isfinite(with_values(spec, values, np.zeros(size))).all():
        raise ValueError(f"A value in {dict(given)} is outside its parameter's range.")
    return with_values(spec, values, np.full(size, np.nan))


def from_caller(spec: Specification, objective: Objective, start: Parameters) -> np.ndarray:
    """The caller's values; IFM gives the rest."""
    x = named_by_caller(spec, start)
    return np.where(np.isnan(x), from_margins(spec, objective), x) if np.isnan(x).any() else x
