"""Fits of many models at once."""

from collections.abc import Hashable, Mapping
from concurrent.futures import Executor
from contextlib import suppress
from typing import Unpack

from circopula.models.base import CopulaModel
from circopula.models.data.values import Arguments, given
from circopula.models.fit import Fit
from circopula.models.runtime.parallel import run_tasks, seeds
from circopula.models.sampler_options import SamplerOptions, with_sampler_options


def fit_by[M: CopulaModel](
    model: M, method: str | None, seed: int | None, options: Arguments
) -> Fit[M]:
    """Fit a model and work out its findings, but leave it to the caller to raise them.

    A warning that is raised in a worker process would be lost; the findings travel with the fit.
    """
    fit = model._fit_by(method, seed, options)
    with suppress(Exception):  # `warned` meets the same error, and reports it
        _ = fit.findings
    return fit


@with_sampler_options
def fit_each[Key: Hashable, M: CopulaModel](
    models: Mapping[Key, M],
    method: str | None = None,
    *,
    random_seed: int | None = None,
    executor: Executor | None = None,
    **sampler: Unpack[SamplerOptions],
) -> dict[Key, Fit[M]]:
    """Fit several models by the same method, such as one model for each station.

    Args:
        models: Ready models, under keys of your choice.
        method: "ifm", "mle", "map", "bayes" or "nuts". By default "mle"; "nuts" for random effects
            and for the projected copula; and for a `VectorModel`, "ifm", or "bayes" if any of the
            sampler's options is given.
        random_seed: An integer, from which each model gets a seed of its own.
        executor: A `concurrent.futures` executor or a Dask client, to fit the models in parallel.
        **sampler: Options of `CopulaModel.sample`, such as `draws`; only for "bayes" and "nuts".

    Returns:
        The fits, under the same keys. A warning about a fit's findings begins with its key.

    Examples:
        >>> angles = np.array([40, 48, 61, 57, 70, 66, 52, 45, 31, 36, 28, 41, 55, 63, 74, 68])
        >>> coast = cc.TimeSeriesModel(angles, units="degrees")
        >>> fits = cc.fit_each({"coast": coast, "hill": coast.with_angles(angles + 90)}, "ifm")
        >>> {station: round(fit.estimates["mu"]) for station, fit in fits.items()}
        {'coast': 52, 'hill': 142}
    """
    options = given(dict(sampler))
    own_seeds = seeds(random_seed, len(models))
    tasks = [
        (model, method, seed, options)
        for model, seed in zip(models.values(), own_seeds, strict=True)
    ]
    fits = run_tasks(fit_by, tasks, executor, "Fitting")
    return {key: fit.warned(f"{key}: ") for key, fit in zip(models, fits, strict=True)}
