"""The warning for a likelihood with walls that is handed to a method which ignores them."""

import inspect
import warnings
from types import FrameType

from pytensor.compile import SharedVariable
from pytensor.graph import Constant
from pytensor.graph.traversal import graph_inputs

from circopula.distributions.joint import Joint

# A model's density is also built to be evaluated or for `circopula.sample`, and then all is well.
UNAWARE = {
    ("pymc", "sample"): "Plain NUTS",
    ("pymc", "init_nuts"): "Plain NUTS",
    ("nutpie", "compile_pymc_model"): "Plain NUTS",
    ("pymc", "find_MAP"): "A local optimiser",
}


class WallWarning(UserWarning):
    """A plain sampler or optimiser was given a likelihood with walls."""


def _unaware_caller() -> tuple[str, int] | None:
    """The outermost such method on the call stack, and its depth."""
    frame: FrameType | None = inspect.currentframe()
    found, depth = None, 0
    while frame is not None:
        package = frame.f_globals.get("__name__", "").partition(".")[0]
        if (package, frame.f_code.co_name) in UNAWARE:
            found = UNAWARE[package, frame.f_code.co_name], depth
        frame, depth = frame.f_back, depth + 1
    return found


def warn_of_walls(joint: Joint, warned: set[str]) -> None:
    """Warn once for each kind of method, if the origin moves with a free parameter."""
    caller = _unaware_caller() if joint.copula.has_seam else None
    if caller is None or caller[0] in warned:
        return
    roots = graph_inputs([joint.seam()])
    if any(not isinstance(root, Constant | SharedVariable) or _is_rng(root) for root in roots):
        warned.add(caller[0])
        warnings.warn(
            "CircularCopula has a free mean (or origin), so its likelihood has a wall opposite "
            f"each observed angle. {caller[0]} stays between two walls, and can be confidently "
            "wrong. Use `idata = circopula.sample(model)`, which crosses them; or remove them "
            'with a fixed origin=, copula="wrapped" or copula="projected".',
            WallWarning,
            stacklevel=caller[1] + 1,
        )


def _is_rng(root: object) -> bool:
    return not hasattr(getattr(root, "type", None), "dtype") and isinstance(root, SharedVariable)
