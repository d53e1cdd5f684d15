"""Sine, cosine, exponential and logarithm of lanes, without branches or library calls.

Angles are counted in turns or half turns, which makes their reduction exact at any size.
"""

import math

from mlcc_ray._support.jit import kernel
from mlcc_ray.problems.lanes import Lanes, exponent_field, fabs, fma, polynomial, power_of_two, rint, where

inlined = kernel(forceinline=True, no_cpython_wrapper=True)

# sin(pi r) / r as a polynomial in r^2, interpolated at the Chebyshev nodes of [0, 1/4].
_SINE = (
    3.1415926535897927,
    -5.1677127800497855,
    2.5501640398618677,
    -0.599264528825224,
    0.08214587881631043,
    -0.0073703643265304155,
    0.0004659870158043378,
    -2.113362735205297e-05,
)
_EXP = tuple(1 / math.factorial(k) for k in range(14))
_ATANH = tuple(1 / (2 * k + 1) for k in range(10))
_LN2 = math.log(2)
_SQRT2 = math.sqrt(2)


@inlined
def sin_squared(half_turns: Lanes) -> Lanes:
    """``sin(pi t)^2``, which is also ``(1 - cos(2 pi t)) / 2`` and keeps its precision near 0."""
    r = half_turns - rint(half_turns)
    sine = r * polynomial(r * r, _SINE)
    return sine * sine


@inlined
def cos(turns: Lanes) -> Lanes:
    """``cos(2 pi t)``."""
    r = fma(fabs(turns - rint(turns)), -2.0, 0.5)
    return r * polynomial(r * r, _SINE)


@inlined
def exp(x: Lanes) -> Lanes:
    """``e^x`` for x up to 709. It fades to 0 through the subnormal numbers, as C's does."""
    x = where(x < -750.0, -750.0, x)
    k = rint(x * (1 / _LN2))
    half = rint(0.5 * k)
    return polynomial(fma(k, -_LN2, x), _EXP) * power_of_two(half) * power_of_two(k - half)


@inlined
def log(x: Lanes) -> Lanes:
    """The natural logarithm of x up to 1e307. Zero gives about -709."""
    k = exponent_field(x * _SQRT2) - 1023.0
    mantissa = x * power_of_two(0.0 - k)
    s = (mantissa - 1.0) / (mantissa + 1.0)
    return fma(k, _LN2, 2.0 * s * polynomial(s * s, _ATANH))
