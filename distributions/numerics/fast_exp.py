"""exp(−x) for many x at once. The C library's takes a third of a dense likelihood's time."""

import math
from collections.abc import Sequence

import numpy as np

from circopula.distributions.backend.native import jit, prefer_huge_pages
from circopula.distributions.backend.ops import CompiledOp, Tensor, shaped_like

TAYLOR = np.array([1 / math.factorial(k) for k in range(14)])
# log 2 in two parts; the first has few enough digits that its multiples are exact.
LOG_2_HIGH = 0.693145751953125
LOG_2_LOW = 1.4286068203094173e-06
BLOCK = 1024


@jit
def _fill(x: np.ndarray, out: np.ndarray, bits: np.ndarray) -> None:
    """exp(−x) = 2ᵏ exp(r) with |r| ≤ ½ log 2, in loops that vectorise."""
    for i in range(x.size):
        power = -708.0 if x[i] > 708 else 708.0 if x[i] < -708 else -x[i]
        k = np.rint(power * (1 / math.log(2)))
        rest, total = power - k * LOG_2_HIGH - k * LOG_2_LOW, 0.0
        for degree in range(13, -1, -1):
            total = total * rest + TAYLOR[degree]
        out[i], bits[i] = total, (np.int64(np.int32(k)) + 1023) << 52
    scale = bits.view(np.float64)
    for i in range(x.size):
        out[i] *= scale[i]


@jit
def _decay(x: np.ndarray) -> np.ndarray:
    out, bits = np.empty(x.size), np.empty(BLOCK, np.int64)
    prefer_huge_pages(out)
    for start in range(0, x.size, BLOCK):
        _fill(x[start : start + BLOCK], out[start : start + BLOCK], bits)
    return out


def _gradient(inputs: Sequence, outputs: Sequence, cotangents: Sequence) -> dict[int, Tensor]:
    return {0: -cotangents[0] * outputs[0]}


_op = CompiledOp(_decay, "f1 -> f1", _gradient)


def exp_minus(x: Tensor) -> Tensor:
    return _op(x) if x.ndim == 1 else shaped_like(_op(x.ravel()), x)
