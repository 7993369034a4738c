"""The log-density for the sampler: compiled if that works, and otherwise interpreted."""

import textwrap
import warnings

import numpy as np

from circopula.distributions.backend.pointers import Pointer, agrees, interpreted
from circopula.models.inference.density import Objective
from circopula.models.inference.metric import Metric
from circopula.models.inference.search import Mode


def _checked_machine_code(objective: Objective, mode: Mode, metric: Metric) -> Pointer:
    pointer = objective.compiled()
    # Check it where a chain might start: at the mode itself a gradient of zeros would pass.
    noise = metric.noise(np.random.default_rng(0))
    for scale in (1.0, 0.1, 0.0):
        x = mode.chart.to_x(mode.u + scale * noise)
        value, gradient = objective(x)
        if np.isfinite(value):
            break
    if not agrees(pointer, x, value, gradient):
        raise ArithmeticError("It differs from the interpreted one at the starting point.")
    return pointer


def density_pointer(objective: Objective, mode: Mode, metric: Metric, compile: bool) -> Pointer:
    """The compiled density, if it is wanted, compiles, and gives what the interpreted one does."""
    if compile:
        try:
            return _checked_machine_code(objective, mode, metric)
        except Exception as error:
            warnings.warn(
                "The log-density and its gradient could not be compiled, so sampling goes on more "
                f"slowly, as with compile=False. {textwrap.shorten(repr(error), 200)}",
                RuntimeWarning,
                stacklevel=5,
            )
    return interpreted(objective, mode.u.size)
