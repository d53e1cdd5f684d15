"""Random numbers inside kernels.

Handing a NumPy generator to Numba costs more than a generation's mutation, so kernels draw from a
*stream*: an array of one counter, seeded from the owner's generator and hashed with SplitMix64
(Steele, Lea and Flood 2014). Draws that depend only on a counter also vectorise.
"""

import math

import numpy as np
from numpy.typing import NDArray

from mlcc_ray._support.jit import inner

Stream = NDArray[np.uint64]
STEP = np.uint64(0x9E3779B97F4A7C15)


def new_stream(rng: np.random.Generator) -> Stream:
    return rng.integers(2**64, size=1, dtype=np.uint64)


@inner
def scramble(counter: np.uint64) -> np.uint64:
    bits = (counter ^ (counter >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@inner
def uniform(stream: Stream) -> float:
    """A draw from [0, 1)."""
    stream[0] += STEP
    return float(np.int64(scramble(stream[0]) >> np.uint64(11))) * 2.0**-53


@inner
def below(stream: Stream, count: int) -> int:
    """A draw from 0, 1, ..., count - 1."""
    return int(uniform(stream) * count)


@inner
def _in_disc(stream: Stream) -> tuple[float, float]:
    while True:
        a, b = 2.0 * uniform(stream) - 1.0, 2.0 * uniform(stream) - 1.0
        if a * a + b * b < 1.0 and b != 0.0:
            return a, b


@inner
def normal(stream: Stream, mean: float, deviation: float) -> float:
    """Marsaglia's polar method."""
    a, b = _in_disc(stream)
    square = a * a + b * b
    return mean + deviation * a * math.sqrt(-2.0 * math.log(square) / square)


@inner
def cauchy(stream: Stream, centre: float, scale: float) -> float:
    """The tangent of a uniform angle, as the slope of a point in the unit disc."""
    a, b = _in_disc(stream)
    return centre + scale * a / b
