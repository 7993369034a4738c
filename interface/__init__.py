"""Copula models for correlated angles, in PyMC.

Names load on first use, so that importing the package, and `circopula --help`, are immediate.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "distributions.distribution": "CircularCopula conditional",
    "distributions.observed": "Data",
    "distributions.wall_warning": "WallWarning",
    "distributions.copulas": "Wrapped",
    "distributions.parameters": "Angle Interval Positive Real",
    "distributions.marginals": (
        "Axial Cardioid Gamma JonesPewsey Linear LogNormal Marginal ProjectedNormal SineSkewed "
        "VonMises VonMisesMixture Weibull WrappedCauchy WrappedNormal"
    ),
    "distributions.kernels": (
        "AR AR1 ContinuousAR1 Exchangeable Exponential FromGP Kernel Matern32 Matern52 Separable "
        "Spherical SquaredExponential Stationary Unstructured"
    ),
    "models.series": "TimeSeriesModel",
    "models.spatial": "SpatialModel",
    "models.multivariate": "MultivariateModel",
    "models.spacetime": "SpaceTimeModel",
    "models.inference.sampler": "sample",
    "models.prediction.hand_written": "predict",
    "models.validation": "fit_each",
    "models.storage": "load",
    "models.findings": "FitWarning",
    "fitting": "fit",
    "reading": "read",
    "exporting": "export",
    "reporting": "report",
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names.split()}
__all__ = sorted(_HOME_OF)


def __getattr__(name: str) -> Any:
    if name == "plots":
        return import_module("circopula.plots")
    if name not in _HOME_OF:
        raise AttributeError(f"circopula has no attribute {name!r}")
    return getattr(import_module(f"circopula.{_HOME_OF[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "plots"]
