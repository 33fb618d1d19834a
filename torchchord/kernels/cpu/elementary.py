"""``exp`` and ``log`` in float64 as plain arithmetic, so that a loop that calls them vectorises."""

from __future__ import annotations

import math

import numpy as np

from torchchord.kernels.cpu.jit import inline

_LN2 = math.log(2)
_FRACTION_BITS, _BIAS = np.uint64(52), 1023
_FRACTION = np.uint64(2**52 - 1)
_ONE, _ROOT_HALF = np.array([1, math.sqrt(0.5)]).view(np.uint64)
#: Taylor's coefficients of exp(r), and of log((1 + s) / (1 - s)) / s in s², highest first.
_EXP = tuple(1 / math.factorial(n) for n in range(13, -1, -1))
_LOG = tuple(2 / n for n in range(19, 0, -2))


@inline
def _polynomial(coefficients: tuple[float, ...], x: float) -> float:
    """Horner's rule on the odd and the even powers apart, which halves the chain of waits."""
    odd = even = 0.0
    for index in range(0, len(coefficients), 2):
        odd = odd * (x * x) + coefficients[index]
        even = even * (x * x) + coefficients[index + 1]
    return odd * x + even


@inline
def exp(x: float) -> float:
    """Of a number up to 700. It is 0 under -700."""
    bounded = -700.0 if x < -700 else x
    octaves = np.floor(bounded * (1 / _LN2) + 0.5)
    # Adding 2**52 leaves a whole number in the lowest bits, from where it becomes an exponent.
    bits = np.float64(octaves + (2.0**52 + _BIAS)).view(np.uint64) << _FRACTION_BITS
    value = np.uint64(bits).view(np.float64) * _polynomial(_EXP, bounded - octaves * _LN2)
    return 0.0 if x < -700 else value


@inline
def log(x: float) -> float:
    """Of a finite number over 1e-307. Others give a meaningless result."""
    bits = np.float64(x).view(np.uint64) + (_ONE - _ROOT_HALF)
    octaves = np.float64(np.int32(bits >> _FRACTION_BITS)) - _BIAS
    rest = np.uint64((bits & _FRACTION) + _ROOT_HALF).view(np.float64)
    s = (rest - 1) / (rest + 1)
    return octaves * _LN2 + s * _polynomial(_LOG, s * s)
