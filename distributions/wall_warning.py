"""The warning for a likelihood with walls that is handed to a method which ignores them."""

import inspect
import warnings
from types import FrameType
from typing import NamedTuple

from circopula.distributions.backend.evaluate import is_data
from circopula.distributions.backend.handover import roots_of
from circopula.distributions.backend.ops import Tensor
from circopula.distributions.joint import Joint
from circopula.distributions.kernels.base import known_value

# The methods that need a smooth likelihood.
# A model's density is also built to be evaluated or for `circopula.sample`, and then all is well.
# Each key is the start of a function's dotted path; the first that fits names the method.
SMOOTH_METHODS = {
    "pymc.sampling.mcmc.": "Plain NUTS",
    "pymc.step_methods.hmc.": "Plain NUTS",
    "nutpie.": "Plain NUTS",
    "pymc.tuning.starting.": "A local optimiser",
    "pymc.variational.": "Variational inference",
    "pymc_extras.inference.laplace_approx.find_map.": "A local optimiser",
    "pymc_extras.inference.laplace_approx.": "The Laplace approximation",
    "pymc_extras.inference.pathfinder.": "Pathfinder",
    "pymc_extras.inference.": "An approximation around one mode",
}


class WallWarning(UserWarning):
    """A method that needs a smooth likelihood was given one with walls.

    If the origin of the cdf moves with a free parameter, such as the mean, the Gaussian copula's
    likelihood jumps wherever the origin passes an observed angle. These jumps are the walls.
    `pm.sample`, `pm.find_MAP` and variational methods stay between two of them, and can be
    confidently wrong. Use `circopula.sample`, a fixed `origin` or the projected copula.

    Examples:
        >>> import warnings
        >>> with pm.Model(), warnings.catch_warnings(action="error", category=cc.WallWarning):
        ...     marginal = cc.VonMises(pm.VonMises("mu", 0.0, 1.0), 2.0)
        ...     y = cc.CircularCopula("y", marginal, cc.AR1(0.5), observed=[0.1, 0.4, 0.2])
        ...     try:
        ...         pm.sample(nuts_sampler="pymc")
        ...     except cc.WallWarning as warning:
        ...         print(warning)
        CircularCopula has a free mean (or origin), so its likelihood has a wall ...
    """


class _Caller(NamedTuple):
    method: str
    depth: int
    """How many frames the method lies above `_smooth_caller`'s own."""


def _unaware_method(frame: FrameType) -> str | None:
    """Return the method of `SMOOTH_METHODS` that the frame's function belongs to, if any."""
    path = f"{frame.f_globals.get('__name__', '')}.{frame.f_code.co_name}"
    for start, method in SMOOTH_METHODS.items():
        if path.startswith(start):
            return method
    return None


def _smooth_caller() -> _Caller | None:
    """Return the outermost of the `SMOOTH_METHODS` on the stack: the one that the user called."""
    outermost = None
    frame = inspect.currentframe()
    depth = 0
    while frame is not None:
        if method := _unaware_method(frame):
            outermost = _Caller(method, depth)
        frame = frame.f_back
        depth += 1
    return outermost


def warn_of_walls(joint: Joint, value: Tensor, warned: set[str]) -> None:
    """Warn if the origin moves with a free parameter, once for each method not yet in `warned`."""
    caller = _smooth_caller()
    if caller is None or caller.method in warned or joint.kernel.independent:
        return
    origin_is_fixed = all(is_data(root) for root in roots_of([joint.seam()], []))
    if origin_is_fixed:
        return
    warned.add(caller.method)
    if advice := joint.copula.advice_on_walls(known_value(value)):
        warnings.warn(
            "CircularCopula has a free mean (or origin), so its likelihood has a wall opposite "
            f"each observed angle. {caller.method} stays between two walls, and can be confidently "
            f"wrong. {advice}",
            WallWarning,
            stacklevel=caller.depth + 1,
        )
