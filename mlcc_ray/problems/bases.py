"""The base functions of the CEC suites, as the organisers' programs compute them.

Each takes the first ``n`` entries of ``z``, already shifted, scaled and rotated, for eight points at
once. Each is compiled on its own, when a problem first needs it.
"""

import math

import numpy as np

from mlcc_ray._support.jit import kernel
from mlcc_ray.problems.elementary import cos, exp, inlined, log, sin_squared
from mlcc_ray.problems.lanes import CAPACITY, Lanes, Vector, fabs, floor, fma, full, rint, sqrt, where

base = kernel(no_cpython_wrapper=True, no_cfunc_wrapper=False)

_TURNS = 1 / (2 * math.pi)  # per radian
_HALF_TURNS = 1 / math.pi
_GRIEWANK_TURNS = _TURNS / np.sqrt(np.arange(1, CAPACITY + 1))


@inlined
def _squares(z: Vector, start: int, stop: int) -> Lanes:
    total = full(0.0)
    for i in range(start, stop):
        total = fma(z[i], z[i], total)
    return total


@inlined
def _valley(a: Lanes, b: Lanes) -> Lanes:
    """Rosenbrock's term at ``(a + 1, b + 1)``."""
    gap = fma(a, a + 2.0, 0.0 - b)
    return fma(100.0 * gap, gap, a * a)


@inlined
def _moments(z: Vector, n: int) -> tuple[Lanes, Lanes]:
    """The sum of squares and the sum of ``z - 1``."""
    squares = total = full(0.0)
    for i in range(n):
        w = z[i] - 1.0
        squares += w * w  # Not fused: the roots taken of it magnify any rounding that differs from C's.
        total += w
    return squares, total


@inlined
def _levy(z: Vector, n: int, centre: float) -> Lanes:
    total = sin_squared(0.25 * (z[0] - centre))
    for i in range(n - 1):
        u = 0.25 * (z[i] - centre)
        total = fma(u * u, fma(sin_squared(u + _HALF_TURNS), 10.0, 1.0), total)
    u = 0.25 * (z[n - 1] - centre)
    return total + u * u * (1.0 + sin_squared(2.0 * u))


@base
def elliptic(z: Vector, n: int) -> Lanes:
    ratio = 10.0 ** (6.0 / (n - 1))
    total = full(0.0)
    for i in range(n):
        total = fma(total, ratio, z[n - 1 - i] * z[n - 1 - i])
    return total


@base
def cigar(z: Vector, n: int) -> Lanes:
    return z[0] * z[0] + 1e6 * _squares(z, 1, n)


@base
def discus(z: Vector, n: int) -> Lanes:
    return 1e6 * z[0] * z[0] + _squares(z, 1, n)


@base
def powers(z: Vector, n: int) -> Lanes:
    total = full(0.0)
    for i in range(n):
        power = square = fabs(z[i])
        remaining = i
        while remaining:
            if remaining & 1:
                power *= square
            square *= square
            remaining >>= 1
        total += power
    return total


@base
def zakharov(z: Vector, n: int) -> Lanes:
    q = full(0.0)
    for i in range(n):
        q = fma(z[i], 0.5 * (i + 1), q)
    q *= q
    return _squares(z, 0, n) + q + q * q


@base
def rosenbrock(z: Vector, n: int) -> Lanes:
    total = full(0.0)
    for i in range(n - 1):
        total += _valley(z[i], z[i + 1])
    return total


@base
def ackley(z: Vector, n: int) -> Lanes:
    squares = ripple = full(0.0)
    for i in range(n):
        squares = fma(z[i], z[i], squares)
        ripple += sin_squared(z[i])
    return 20.0 * (1.0 - exp(-0.2 * sqrt(squares / n))) + math.e * (1.0 - exp(-2.0 * ripple / n))


@base
def weierstrass(z: Vector, n: int) -> Lanes:
    """Term k, less its value at 0, is ``v / 2^(k + 1)`` with ``v = 4 sin(3^k pi z)^2``.

    Tripling the angle turns v into ``v (3 - v)^2``. That can magnify rounding errors ninefold, so the
    21 terms come from three chains of seven, each started from a sine of its own.
    """
    first = second = third = full(0.0)
    for i in range(n):
        a = 4.0 * sin_squared(z[i])
        b = 4.0 * sin_squared(z[i] * 3.0**7)
        c = 4.0 * sin_squared(z[i] * 3.0**14)
        weight = 0.5
        for _ in range(7):
            first, second, third = fma(a, weight, first), fma(b, weight, second), fma(c, weight, third)
            a *= (3.0 - a) * (3.0 - a)
            b *= (3.0 - b) * (3.0 - b)
            c *= (3.0 - c) * (3.0 - c)
            weight *= 0.5
    return first + second * 0.5**7 + third * 0.5**14


@base
def griewank(z: Vector, n: int) -> Lanes:
    squares, product = full(0.0), full(1.0)
    for i in range(n):
        squares = fma(z[i], z[i], squares)
        product *= cos(z[i] * _GRIEWANK_TURNS[i])
    return 1.0 + squares / 4000.0 - product


@base
def rastrigin(z: Vector, n: int) -> Lanes:
    total = full(0.0)
    for i in range(n):
        total += fma(sin_squared(z[i]), 20.0, z[i] * z[i])
    return total


@base
def schwefel(z: Vector, n: int) -> Lanes:
    total = penalty = full(0.0)
    for i in range(n):
        t = z[i] + 420.9687462275036
        size = fabs(t)
        outside = size > 500.0
        folded = where(outside, fabs(fma(floor(size * 0.002) + 1.0, 500.0, 0.0 - size)), size)
        sine = cos(fma(sqrt(folded), _TURNS, -0.25))
        total += fma(where(t < 0.0, folded, 0.0 - folded), sine, 418.9828872724338)
        excess = where(outside, size - 500.0, 0.0)
        penalty = fma(excess, excess, penalty)
    return total + penalty / (1e4 * n)


@base
def katsuura(z: Vector, n: int) -> Lanes:
    """With d the distance of ``2^j z`` from a whole number, terms j and j + 1 sum to ``min(2d, 1/2) / 2^j``."""
    product = full(1.0)
    for i in range(n):
        t, y, weight = full(0.0), 2.0 * z[i], 1.0
        for _ in range(16):
            y -= rint(y)
            t = fma(where(fabs(y) > 0.25, 0.25, fabs(y)), weight, t)
            y *= 4.0
            weight *= 0.25
        product *= fma(t, i + 1.0, 1.0)
    return (exp(log(product) * (10.0 / n**1.2)) - 1.0) * (10.0 / (n * n))


@base
def happycat(z: Vector, n: int) -> Lanes:
    r, t = _moments(z, n)
    return sqrt(sqrt(fabs(r - n))) + (0.5 * r + t) / n + 0.5


@base
def hgbat(z: Vector, n: int) -> Lanes:
    r, t = _moments(z, n)
    return sqrt(fabs(r * r - t * t)) + (0.5 * r + t) / n + 0.5


@base
def grie_rosen(z: Vector, n: int) -> Lanes:
    total, previous = full(0.0), z[n - 1]
    for i in range(n):
        r = _valley(previous, z[i])
        total += fma(r * r, 1 / 4000, 2.0 * sin_squared(r * _TURNS))
        previous = z[i]
    return total


@base
def scaffer6(z: Vector, n: int) -> Lanes:
    total, previous = full(0.0), z[n - 1]
    for i in range(n):
        q = fma(previous, previous, z[i] * z[i])
        damping = fma(q, 0.001, 1.0)
        total += 0.5 + (sin_squared(sqrt(q) * _HALF_TURNS) - 0.5) / (damping * damping)
        previous = z[i]
    return total


@base
def schaffer7(z: Vector, n: int) -> Lanes:
    total = full(0.0)
    for i in range(n - 1):
        tenth_root = exp(0.05 * log(fma(z[i], z[i], z[i + 1] * z[i + 1])))  # of q, the pair's length
        fifth_root = tenth_root * tenth_root
        root = fifth_root * fifth_root * tenth_root
        total = fma(root, 1.0 + sin_squared(fifth_root * (50.0 * _HALF_TURNS)), total)
    mean = total / (n - 1)
    return mean * mean


@base
def levy(z: Vector, n: int) -> Lanes:
    return _levy(z, n, 1.0)


@base
def centred_levy(z: Vector, n: int) -> Lanes:
    return _levy(z, n, 0.0)


@base
def lunacek(z: Vector, n: int) -> Lanes:
    """The first half of ``z`` places the two funnels; the second half, its rotation, gives the ripple."""
    half = n // 2
    depth = 1.0 - 1.0 / (2.0 * math.sqrt(half + 20.0) - 8.2)
    distance = 2.5 + math.sqrt(5.25 / depth)
    near = far = ripple = full(0.0)
    for i in range(half):
        near = fma(z[i], z[i], near)
        far = fma(z[i] + distance, z[i] + distance, far)
        ripple += sin_squared(z[half + i])
    far = half + depth * far
    return where(far < near, far, near) + 20.0 * ripple


# What shrinks the box [-100, 100] to each function's own range. It is 1 for those not listed.
SCALES = {
    "rosenbrock": 0.02048,
    "weierstrass": 0.005,
    "griewank": 6.0,
    "rastrigin": 0.0512,
    "schwefel": 10.0,
    "katsuura": 0.05,
    "happycat": 0.05,
    "hgbat": 0.05,
    "grie_rosen": 0.05,
    "lunacek": 0.2,
}
