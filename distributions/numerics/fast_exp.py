"""exp(−x) for many x at once. The C library's takes a third of a dense likelihood's time."""

import math
from collections.abc import Sequence

import numpy as np

from circopula.distributions.backend.native import jit, prefer_huge_pages
from circopula.distributions.backend.ops import CompiledOp, Tensor, shaped_like

# For |r| ≤ ½ log 2 the first term left out of exp(r), r¹⁴/14!, is below 5e-18.
DEGREE = 13
TAYLOR = np.array([1 / math.factorial(k) for k in range(DEGREE + 1)])
# log 2 in two parts; the first has few enough digits that its multiples are exact.
LOG_2_HIGH = 0.693145751953125
LOG_2_LOW = 1.4286068203094173e-06
LARGEST_POWER = 708.0  # just within log 2¹⁰²², so that 2ᵏ is a normal double
EXPONENT_BIAS = 1023  # of a double
MANTISSA_BITS = 52
BLOCK = 1024  # Chosen, not measured: few enough that the second loop finds them in the cache.


@jit
def _fill_block(x: np.ndarray, values: np.ndarray, bits: np.ndarray) -> None:
    """Fill `values` with exp(−x) = 2ᵏ exp(r), where |r| ≤ ½ log 2, in loops that vectorise.

    `bits` is room to write each 2ᵏ as the bits of a double.
    """
    for i in range(x.size):
        if x[i] > LARGEST_POWER:
            power = -LARGEST_POWER
        elif x[i] < -LARGEST_POWER:
            power = LARGEST_POWER
        else:
            power = -x[i]  # NaN comes here
        k = np.rint(power * (1 / math.log(2)))
        r = power - k * LOG_2_HIGH - k * LOG_2_LOW
        exp_r = 0.0
        for degree in range(DEGREE, -1, -1):
            exp_r = exp_r * r + TAYLOR[degree]
        values[i] = exp_r
        bits[i] = (np.int64(np.int32(k)) + EXPONENT_BIAS) << MANTISSA_BITS
    powers_of_two = bits.view(np.float64)
    for i in range(x.size):
        values[i] *= powers_of_two[i]


@jit
def _exp_minus(x: np.ndarray) -> np.ndarray:
    values = np.empty(x.size)
    prefer_huge_pages(values)
    bits = np.empty(BLOCK, np.int64)
    for start in range(0, x.size, BLOCK):
        _fill_block(x[start : start + BLOCK], values[start : start + BLOCK], bits)
    return values


def _gradient(inputs: Sequence, outputs: Sequence, cotangents: Sequence) -> dict[int, Tensor]:
    return {0: -cotangents[0] * outputs[0]}


_op = CompiledOp(_exp_minus, "f1 -> f1", _gradient)


def exp_minus(x: Tensor) -> Tensor:
    return _op(x) if x.ndim == 1 else shaped_like(_op(x.ravel()), x)
