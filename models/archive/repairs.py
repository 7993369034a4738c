"""What earlier versions saved differently within a format. `format1.py` has that format's own."""

import numpy as np
import xarray as xr
from scipy.special import expit

from circopula.distributions.kernels import Independent
from circopula.distributions.numerics.angles import TURN
from circopula.models.data.values import Arguments
from circopula.models.inference.transforms import Folded
from circopula.models.specification.specification import Specification
from circopula.models.specification.terms import terms_of


def with_implied_origin(arguments: Arguments, posterior: xr.DataTree) -> Arguments:
    """Ask for the origin that a mixture of independent angles once had as a parameter, unasked."""
    if "origin" not in posterior or arguments.get("origin") is not None:
        return arguments
    kernel = arguments.get("kernel")
    if isinstance(kernel, str) and terms_of(kernel)[0].is_a(Independent):
        return arguments | {"origin": "auto"}
    return arguments


def modes_as_angles(spec: Specification, modes: xr.Dataset, estimate: xr.Dataset) -> xr.Dataset:
    """Return the modes with each mean as an angle, where it was saved as a logit.

    Without a seam, a mean whose prior spans a turn was once searched for as t, with
    μ = low + 2π sigmoid(t). Scales and covariances are carried over by dμ/dt at the best mode.
    """
    density = spec.graph.density
    modes = modes.copy(deep=True)
    for rv, transform, part in zip(
        density.variables, density.transforms, density.slices, strict=True
    ):
        if not isinstance(transform, Folded):
            continue
        saved = modes["x"].to_numpy()[:, part]  # (mode, element), the best mode first
        is_angle_already = np.allclose(np.sin(saved[0] - np.ravel(estimate[rv.name])), 0)
        if is_angle_already:
            continue
        shares = expit(saved)
        slopes = np.ones(modes.sizes["coordinate"])
        slopes[part] = TURN * shares[0] * (1 - shares[0])
        modes["x"][:, part] = np.ravel(transform.low) + TURN * shares
        modes["scale"] *= slopes
        if "covariance" in modes:
            modes["covariance"] *= np.outer(slopes, slopes)
    return modes
