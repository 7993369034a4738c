"""The estimators, by name."""

from collections.abc import Callable

import xarray as xr

from circopula.models.data.values import Arguments
from circopula.models.estimation.identification import needs_sampling
from circopula.models.estimation.maximum import find_maximum
from circopula.models.estimation.point import Point
from circopula.models.estimation.posterior import Posterior, sample_posterior
from circopula.models.estimation.result import Result
from circopula.models.inference.posterior import Settings
from circopula.models.specification.specification import Specification

POINT_ESTIMATORS: dict[str, Callable[[Specification], Point]] = {
    "mle": lambda spec: find_maximum(spec, "likelihood", None),
    "map": lambda spec: find_maximum(spec, "map", None),
}
SAMPLER_OPTIONS = tuple(name for name in Settings._fields if name != "random_seed")


def estimate(
    spec: Specification, method: str | None, seed: int | None, options: Arguments
) -> Result:
    """None means maximum likelihood where the model has one, and else NUTS, with `options`."""
    method = method or ("nuts" if needs_sampling(spec) else "mle")
    if method == "nuts":
        return sample_posterior(spec, Settings(random_seed=seed, **options))
    if method not in POINT_ESTIMATORS:
        raise ValueError(
            f"method must be one of {', '.join(POINT_ESTIMATORS)}, nuts, not {method!r}."
        )
    if options:
        raise TypeError(f'{", ".join(options)} applies to method="nuts" alone.')
    return POINT_ESTIMATORS[method](spec)


def result_of(spec: Specification, tree: xr.DataTree) -> Result:
    return (Point if tree.attrs["method"] in POINT_ESTIMATORS else Posterior)(spec, tree)
