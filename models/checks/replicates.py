"""Residuals, simulated data sets and pointwise likelihoods."""

from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr
from scipy.special import ndtri

from circopula.distributions.backend.evaluate import Function
from circopula.distributions.copulas.base import SEQUENTIAL
from circopula.distributions.numerics.angles import TURN, resultant
from circopula.distributions.predictive import Conditional, Predictor, share_out
from circopula.models.checks.pointwise import Observed, pointwise
from circopula.models.data.angles import Angles
from circopula.models.estimation.result import Draws, Result
from circopula.models.runtime.limits import require_memory
from circopula.models.specification.specification import Specification

# Chosen, not measured: room for eight numbers, such as the noise, the score and working copies.
BYTES_PER_SIMULATED_ANGLE = 64.0

_RESIDUALS = WeakKeyDictionary[Result, np.ndarray]()


def rosenblatt(spec: Specification, values: list[np.ndarray]) -> np.ndarray:
    """Rosenblatt's residuals (replicate, point) at these values of the parameters."""
    graph = spec.graph
    joint, parameters = graph.joint, graph.model.free_RVs
    predictor = graph.density.cached(
        "sequential", lambda: Predictor(joint, graph.observed, SEQUENTIAL, parameters=parameters)
    )
    angles, periods = spec.angles.radians, joint.marginal.periods()
    if np.ndim(periods) or spec.covariates.design.columns:
        uniform = Conditional(predictor.parts([values], spec.data), periods).cdf(angles)
    else:  # a network's table is mostly empty, and one marginal serves whichever cells are left
        present = ~np.isnan(angles)
        law = Conditional(predictor.parts([values], spec.data, present), periods)
        uniform = np.full(angles.shape, np.nan)
        uniform[present] = law.cdf(angles[present])[0]
    return ndtri(np.clip(uniform, 1e-15, 1 - 1e-15))


def typical_residuals(result: Result) -> np.ndarray:
    """The residuals at the typical draw. They are cached, as a report plots them three times."""
    if result not in _RESIDUALS:
        _RESIDUALS[result] = rosenblatt(result.spec, result.typical_draw())
    return _RESIDUALS[result].copy()


def residuals(result: Result) -> xr.DataArray:
    """The residuals at the typical draw, labelled as the angles are."""
    angles = result.spec.angles
    return angles.labelled(typical_residuals(result)[:, angles.layout.places]).rename("residual")


def simulator(spec: Specification) -> Function:
    """A function from noise (2, draw, replicate, point) to whole data sets. Bind the parameters."""
    graph = spec.graph
    noise = pt.tensor(shape=(2, None, None, None))
    return graph.density.cached(
        "simulate",
        lambda: Function([noise], [graph.joint.from_noise(noise)], graph.model.free_RVs).load(),
    )


def simulate_angles(
    spec: Specification, values: Draws, draws: int, rng: np.random.Generator
) -> np.ndarray:
    """Data sets (draw, replicate, point) in radians, spread evenly over the parameter `values`."""
    radians = spec.angles.radians
    size = BYTES_PER_SIMULATED_ANGLE * draws * radians.size
    require_memory(size, f"{draws:,} simulated data sets", "Take fewer.")
    function = simulator(spec)
    batches = []
    for parameters, count in zip(values, share_out(draws, [1] * len(values)), strict=True):
        if count:
            noise = rng.normal(size=(2, count, *radians.shape))
            batches.append(function.bind(*parameters)(noise)[0])
    return np.where(np.isnan(radians), np.nan, np.concatenate(batches))


def _simulated_radians(result: Result, draws: int, random_seed: int | None) -> np.ndarray:
    rng = np.random.default_rng(random_seed)
    return simulate_angles(result.spec, result.draws(draws), draws, rng)


def simulate(result: Result, draws: int, random_seed: int | None) -> xr.DataArray:
    """New data sets along `draw`, with the units, the labels and the gaps of the angles."""
    angles = result.spec.angles
    radians = _simulated_radians(result, draws, random_seed)
    like = angles.labelled()
    values = angles.from_radians(radians[..., angles.layout.places]).reshape(draws, *like.shape)
    return xr.DataArray(values, like.coords, ("draw", *like.dims))


def statistics(data: Angles, angles: np.ndarray, pairs: dict) -> dict[str, float]:
    """The shape of each marginal and the agreement of neighbours, in angles laid out as `data`."""
    phases = angles * TURN / data.periods
    by_suffix = {"": phases}
    if data.periods.ndim:
        names = data.layout.axes["variable"]
        by_suffix = {f" of {names[k]}": phases[:, k] for k in np.flatnonzero(data.periods > 0)}
    by_name = {}
    for suffix, values in by_suffix.items():
        first_moment = resultant(values)
        second_moment = resultant(2 * (values - np.angle(first_moment)))
        by_name[f"resultant length{suffix}"] = float(abs(first_moment))
        by_name[f"skewness{suffix}"] = float(second_moment.imag)
        by_name[f"kurtosis{suffix}"] = float(second_moment.real)
    for name, (first, second) in pairs.items():
        steps = phases[:, first] - phases[:, second]
        if np.isfinite(steps).any():
            by_name[f"mean cosine, {name}"] = float(np.nanmean(np.cos(steps)))
    return by_name


def predictive_check(result: Result, draws: int, random_seed: int | None) -> pd.DataFrame:
    """The `statistics` of the data, beside those of data sets simulated from the fit."""
    angles = result.spec.angles
    pairs = angles.neighbour_pairs()
    data_sets = _simulated_radians(result, draws, random_seed)
    observed = pd.Series(statistics(angles, angles.radians, pairs))
    simulated = pd.DataFrame([statistics(angles, radians, pairs) for radians in data_sets])
    return compared(observed, simulated)


def compared(observed: pd.Series, simulated: pd.DataFrame) -> pd.DataFrame:
    """The data's statistics beside their range in simulated sets, which are the rows given."""
    above = ((simulated >= observed).sum() + 0.5) / (len(simulated) + 1)
    return pd.DataFrame(
        {
            "observed": observed,
            "lower": simulated.quantile(0.025),
            "upper": simulated.quantile(0.975),
            "p_value": 2 * np.minimum(above, 1 - above),
        }
    )


def log_likelihood(result: Result, by: str | None) -> xr.DataArray:
    """The pointwise log-likelihood at each draw, by angle or by replicate."""
    if result.is_cut:
        raise ValueError(
            "Importance-sampled LOO, and power-scaling, need draws from prior × likelihood, which "
            "those of two stages are not. Score held-out angles by fit.backtest(), or by "
            'model.cross_validate(method="bayes").'
        )
    spec, graph = result.spec, result.spec.graph
    observed = Observed(graph.joint, graph.observed, graph.model.free_RVs, spec.data)
    return pointwise(observed, result.draws(), result.tree["posterior"], by, "y")
