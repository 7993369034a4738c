"""The estimators, by name."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import xarray as xr

from circopula.models.data.values import Arguments
from circopula.models.estimation.identification import needs_sampling
from circopula.models.estimation.maximum import find_maximum, search_modes
from circopula.models.estimation.point import Point
from circopula.models.estimation.posterior import Posterior, sample_posterior
from circopula.models.estimation.result import Result
from circopula.models.estimation.two_stage_point import TwoStagePoint
from circopula.models.estimation.two_stage_posterior import (
    TwoStagePosterior,
    sample_in_stages,
    stage_settings,
)
from circopula.models.estimation.two_stages import fit_in_stages, search_stages
from circopula.models.inference.density import Kind
from circopula.models.inference.posterior import Settings
from circopula.models.inference.search import Mode, Search
from circopula.models.specification.specification import Specification


class Estimator(NamedTuple):
    """A way to a point estimate."""

    fit: Callable[[Specification], Point]
    search: Callable[[Specification], tuple[Search, list[Mode]]]
    """The estimate without its errors, for a bootstrap."""
    result: type[Point] = Point
    """The class that reads its tree."""


def _joint_estimator(kind: Kind) -> Estimator:
    return Estimator(partial(find_maximum, kind=kind, start=None), partial(search_modes, kind=kind))


POINT_ESTIMATORS = {
    "mle": _joint_estimator("likelihood"),
    "map": _joint_estimator("map"),
    "ifm": Estimator(fit_in_stages, search_stages, TwoStagePoint),
}
SAMPLER_OPTIONS = tuple(name for name in Settings._fields if name != "random_seed")


def default_method(spec: Specification) -> str:
    """NUTS for random effects and for the projected copula, and else maximum likelihood."""
    has_latent_form = spec.parts.copula.exact().latent
    return "nuts" if needs_sampling(spec) or has_latent_form else "mle"


def estimate(
    spec: Specification, method: str | None, seed: int | None, options: Arguments
) -> Result:
    """Fits the model by the named method. `seed` and `options` are for the samplers."""
    method = method or default_method(spec)
    if method == "nuts":
        return sample_posterior(spec, Settings(random_seed=seed, **options))
    if method == "bayes":
        return sample_in_stages(spec, stage_settings(options | {"random_seed": seed}))
    if method not in POINT_ESTIMATORS:
        raise ValueError(
            f"method must be one of {', '.join(POINT_ESTIMATORS)}, bayes, nuts, not {method!r}."
        )
    if options:
        raise TypeError(f'{", ".join(options)} applies to method="bayes" and "nuts" alone.')
    return POINT_ESTIMATORS[method].fit(spec)


def result_of(spec: Specification, tree: xr.DataTree) -> Result:
    """The result that a saved tree stands for, in the class of the method that made it."""
    method = tree.attrs.get("method", "nuts")
    if method in POINT_ESTIMATORS:
        return POINT_ESTIMATORS[method].result(spec, tree)
    if method == "bayes":
        return TwoStagePosterior(spec, tree)
    return Posterior(spec, tree)
