"""Residuals, simulated data sets and pointwise likelihoods."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr
from scipy.special import ndtri

from circopula.distributions.angles import TURN, resultant
from circopula.distributions.copulas.base import LEAVE_ONE_OUT, SEQUENTIAL
from circopula.distributions.evaluate import Function
from circopula.distributions.predictive import Conditional, share_out
from circopula.models.base import CopulaModel
from circopula.models.limits import require_memory
from circopula.models.progress import track

if TYPE_CHECKING:
    from circopula.models.fit import Fit


def rosenblatt(model: CopulaModel, values: list[np.ndarray]) -> np.ndarray:
    """Residuals (replicate, point) on the kernel's points, at these values of the parameters."""
    graph = model.graph
    options = {"parameters": graph.model.free_RVs, "values": [values], "data": model.data}
    uniform = Conditional.of(graph.joint, graph.observed, SEQUENTIAL, **options).cdf(model.angles)
    return ndtri(np.clip(uniform, 1e-15, 1 - 1e-15))


def residuals(fit: "Fit") -> xr.DataArray:
    found = rosenblatt(fit.model, fit.typical_draw())
    return fit.model.labelled(found[:, fit.model.places]).rename("residual")


def simulate_angles(
    model: CopulaModel, values: list, draws: int, rng: np.random.Generator
) -> np.ndarray:
    """Data sets (draw, replicate, point) in radians, spread evenly over the parameter `values`."""
    graph, noise = model.graph, pt.tensor(shape=(2, None, None, None))
    require_memory(
        64.0 * draws * model.angles.size, f"{draws:,} simulated data sets", "Take fewer."
    )
    function = graph.density.cached(
        "simulate",
        lambda: Function([noise], [graph.joint.from_noise(noise)], graph.model.free_RVs).load(),
    )
    sets = [
        function.bind(*each)(rng.normal(size=(2, count, *model.angles.shape)))[0]
        for each, count in zip(values, share_out(draws, [1] * len(values)), strict=True)
        if count
    ]
    return np.where(np.isnan(model.angles), np.nan, np.concatenate(sets))


def simulate(fit: "Fit", draws: int, random_seed: int | None) -> xr.DataArray:
    model = fit.model
    angles = simulate_angles(model, fit.draws(draws), draws, np.random.default_rng(random_seed))
    values, one = model.from_radians(angles[..., model.places]), model.labelled(model.table)
    return xr.DataArray(values.reshape(draws, *one.shape), one.coords, ("draw", *one.dims))


def _statistics(model: CopulaModel, angles: np.ndarray, pairs: dict) -> dict[str, float]:
    """The shape of the marginal, and the agreement of neighbours."""
    phases = angles * TURN / model.periods
    columns = {"": phases}
    if model.periods.ndim:
        names = model.axes["variable"]
        columns = {f" of {names[k]}": phases[:, k] for k in np.flatnonzero(model.periods > 0)}
    found: dict[str, float] = {}
    for suffix, values in columns.items():
        first = resultant(values)
        second = resultant(2 * (values - np.angle(first)))
        shape = {"resultant length": abs(first), "skewness": second.imag, "kurtosis": second.real}
        found |= {name + suffix: float(value) for name, value in shape.items()}
    for name, (i, j) in pairs.items():
        if np.isfinite(steps := phases[:, i] - phases[:, j]).any():
            found[f"mean cosine, {name}"] = float(np.nanmean(np.cos(steps)))
    return found


def predictive_check(fit: "Fit", draws: int, random_seed: int | None) -> pd.DataFrame:
    model, pairs = fit.model, fit.model.neighbour_pairs()
    sets = simulate_angles(model, fit.draws(draws), draws, np.random.default_rng(random_seed))
    observed = pd.Series(_statistics(model, model.angles, pairs))
    simulated = pd.DataFrame([_statistics(model, angles, pairs) for angles in sets])
    above = ((simulated >= observed).sum() + 0.5) / (draws + 1)
    return pd.DataFrame(
        {
            "observed": observed,
            "lower": simulated.quantile(0.025),
            "upper": simulated.quantile(0.975),
            "p_value": 2 * np.minimum(above, 1 - above),
        }
    )


def default_unit(model: CopulaModel) -> str:
    """Whole replicates where there are several, unless latent radii tie each to the fit."""
    return "replicate" if len(model.angles) > 1 and model.copula != "projected" else "angle"


def log_likelihood(fit: "Fit", by: str | None) -> xr.DataArray:
    """(chain, draw, observation), for the observations that are not missing."""
    model, graph, by = fit.model, fit.model.graph, by or default_unit(fit.model)
    joint, y, present = graph.joint, graph.observed, ~np.isnan(model.angles)
    if by not in ("angle", "replicate"):
        raise ValueError(f'by must be "angle" or "replicate", not {by!r}.')
    if by == "replicate" and model.copula == "projected":
        raise ValueError(
            'The projected copula\'s likelihood of a replicate is latent: use by="angle".'
        )
    values, used = fit.draws(), present.any(axis=1) if by == "replicate" else present
    require_memory(8.0 * len(values) * used.sum(), "The pointwise likelihood", "Take fewer draws.")
    outputs = (
        [joint.logp(y)]
        if by == "replicate"
        else [*joint.transform(y)[:2], *joint.law(y, LEAVE_ONE_OUT)]
    )
    function = Function(graph.model.free_RVs, outputs).load(model.data).bind()
    table = np.empty((len(values), used.sum()))
    with track("Pointwise likelihood", len(values)) as progress:
        for row, each in zip(table, values, strict=True):
            found = function(*each)
            if by == "angle":
                z, log_density, *law = found
                found = [log_density + joint.copula.law_type(*law).log_ratio(z)]
            row[:] = found[0][used]
            progress.advance()
    chains = {dim: fit.tree["posterior"][dim].to_numpy() for dim in ("chain", "draw")}
    coords = chains | {"observation": np.flatnonzero(used)}
    shape = [len(labels) for labels in coords.values()]
    return xr.DataArray(table.reshape(shape), coords, list(coords), name="y", attrs={"by": by})
