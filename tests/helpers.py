import json
from pathlib import Path

import numpy as np
import pytensor.tensor as pt

from circopula.distributions.evaluate import Function

REFERENCE = Path(__file__).parent / "reference"
PAPER = json.loads((REFERENCE / "paper.json").read_text())


def gap(a, b, period=2 * np.pi):
    """The distance between angles, the short way round."""
    return np.abs((np.asarray(a) - np.asarray(b) + period / 2) % period - period / 2)


def assert_gradient(build, *values, rtol=2e-6):
    """The gradient of a random sum of `build(*tensors)` equals central differences."""
    values = [np.array(value, dtype=float) for value in values]
    inputs = [pt.tensor(shape=value.shape) for value in values]
    output = build(*inputs)
    function = Function(inputs, [output]).bind()
    weights = np.random.default_rng(0).normal(size=np.shape(function(*values)[0]))
    gradient = pt.grad((output * weights).sum(), inputs)
    for value, found in zip(values, Function(inputs, gradient).bind()(*values), strict=True):
        expected = np.empty(value.shape)
        for index in np.ndindex(value.shape):
            middle, sides = value[index], []
            for step in (1e-6, -1e-6):
                value[index] = middle + step
                sides.append((function(*values)[0] * weights).sum())
            value[index] = middle
            expected[index] = (sides[0] - sides[1]) / 2e-6
        np.testing.assert_allclose(
            found, expected, rtol=rtol, atol=rtol * (1 + abs(expected).max())
        )
